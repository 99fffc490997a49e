"""The toolkit's numeric codes, under the names of its header file."""

# Node properties
ELEVATION = 0
PATTERN = 2
EMITTER = 3
TANKLEVEL = 8
DEMAND = 9
HEAD = 10
PRESSURE = 11
TANKDIAM = 17
MINVOLUME = 18
VOLCURVE = 19
MINLEVEL = 20
MAXLEVEL = 21
TANKVOLUME = 24
CANOVERFLOW = 26
DEMANDDEFICIT = 27
EMITTERFLOW = 29
FULLDEMAND = 32

# Link properties
DIAMETER = 0
LENGTH = 1
ROUGHNESS = 2
MINORLOSS = 3
INITSTATUS = 4
INITSETTING = 5
FLOW = 8
STATUS = 11
SETTING = 12
ENERGY = 13
LINKPATTERN = 15
PUMP_STATE = 16
PUMP_POWER = 18
PUMP_HCURVE = 19
PUMP_ECURVE = 20
PUMP_ECOST = 21
PUMP_EPAT = 22
GPV_CURVE = 24
PCV_CURVE = 25
LEAK_AREA = 26
LEAK_EXPAN = 27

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
EMITEXPON = 3
DEMANDMULT = 4
HEADLOSSFORM = 7
GLOBALEFFIC = 8
GLOBALPRICE = 9
GLOBALPATTERN = 10
DEMANDCHARGE = 11
SP_GRAVITY = 12
SP_VISCOS = 13
UNBALANCED = 14
DEMANDPATTERN = 23
PRESS_UNITS = 25

# Statistics
ITERATIONS = 0
RELATIVEERROR = 1

# Kinds of object
LINK = 1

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

# Kinds of node and link. The valves follow the pump.
JUNCTION = 0
RESERVOIR = 1
CVPIPE = 0
PUMP = 2

# A link's initial status
CLOSED = 0
ACTIVE = 2

# The status in a rule's action
R_IS_OPEN = 1
R_IS_CLOSED = 2
R_IS_ACTIVE = 3

# Names, in the order of their codes
FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD", "CMS")
PRESSURE_UNITS = ("psi", "kPa", "m", "bar", "ft")
