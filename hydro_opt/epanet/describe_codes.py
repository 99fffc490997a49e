"""The toolkit's codes for a model's fixed data, under the names of its header file."""

# Node properties
PATTERN = 2
EMITTER = 3
TANKDIAM = 17
VOLCURVE = 19
MINLEVEL = 20
MAXLEVEL = 21
CANOVERFLOW = 26

# Link properties
DIAMETER = 0
LENGTH = 1
ROUGHNESS = 2
MINORLOSS = 3
INITSTATUS = 4
INITSETTING = 5
LINKPATTERN = 15
PUMP_POWER = 18
PUMP_HCURVE = 19
PUMP_ECURVE = 20
PUMP_ECOST = 21
PUMP_EPAT = 22
GPV_CURVE = 24
PCV_CURVE = 25
LEAK_AREA = 26
LEAK_EXPAN = 27

# Options
EMITEXPON = 3
DEMANDMULT = 4
HEADLOSSFORM = 7
GLOBALEFFIC = 8
GLOBALPRICE = 9
GLOBALPATTERN = 10
DEMANDCHARGE = 11
SP_GRAVITY = 12
SP_VISCOS = 13
DEMANDPATTERN = 23
PRESS_UNITS = 25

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
