"""The toolkit's numeric codes, under the names of its header file."""

# Node properties
ELEVATION = 0
TANKLEVEL = 8
DEMAND = 9
HEAD = 10
PRESSURE = 11
TANKVOLUME = 24
DEMANDDEFICIT = 27
FULLDEMAND = 32

# Link properties
FLOW = 8
STATUS = 11
SETTING = 12
ENERGY = 13
PUMP_STATE = 16

# Values of PUMP_STATE. Any link is STATE_CLOSED when told to be, not when held shut for one solve.
STATE_LIFT_TOO_HIGH = 0
STATE_CLOSED = 2
STATE_FLOW_TOO_HIGH = 5

# Time parameters
DURATION = 0
HYDSTEP = 1
PATTERNSTEP = 3
PATTERNSTART = 4
REPORTSTEP = 5
RULESTEP = 7
STARTTIME = 10
HTIME = 11

# Options
TRIALS = 0
ACCURACY = 1
UNBALANCED = 14

# Statistics
ITERATIONS = 0
RELATIVEERROR = 1

# Counts
NODECOUNT = 0
LINKCOUNT = 2
CONTROLCOUNT = 5
RULECOUNT = 6

# Controls
TIMER = 2
SET_CLOSED = -1e10
SET_OPEN = 1e10

# Flags of initH
KEEP_FLOWS = 0
RESET_FLOWS = 10

# A valve's states while it holds its setting, and while it is open because it cannot.
VALVE_ACTIVE, FLOW_SHORT, PRESSURE_SHORT = 4, 6, 7

# Warnings of runH
NOT_CONVERGED = 1
UNSTABLE = 2
VALVE_SHORT = 5

# A code from runH above this one is an error; up to it, a warning.
LAST_WARNING = 100
