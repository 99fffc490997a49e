"""A tank that is filled at a fixed rate, so that its level has a closed form."""

import math
from pathlib import Path

BASE = Path(__file__).parents[1] / "data" / "inp_cases" / "base.inp"
# The tank's area in m2, and the flows in m3/h: a valve holds the pump at 40 L/s.
AREA, INFLOW, DEMAND = math.pi * 10**2, 144.0, 72.0
CONTROLS = """[CONTROLS]
LINK P1 OPEN IF NODE T1 BELOW 2
LINK P1 CLOSED IF NODE T1 ABOVE 4
"""
RULES = """[RULES]
RULE low
IF TANK T1 LEVEL BELOW 2
THEN PUMP P1 STATUS IS OPEN
RULE high
IF NODE T1 HEAD ABOVE 54
THEN PUMP P1 STATUS IS CLOSED
"""
_TOWN = """[JUNCTIONS]
J0 10 0
J1 10 0
J2 {elevation} 20
[RESERVOIRS]
R1 10
[TANKS]
T1 50 3 0 6 20 0
[PIPES]
L1 J1 T1 10 500 120 0 Open
L2 T1 J2 10 500 120 0 Open
[PUMPS]
P1 R1 J0 HEAD HC
[VALVES]
V1 J0 J1 300 FCV 40 0
[CURVES]
HC 40 60
[PATTERNS]
TOU 1 1 1 1 1 1 1 1 1 1 1 1 3 3 3 3 3 3 3 3 3 3 3 3
[ENERGY]
Global Efficiency 75
Global Price 0.1
Global Pattern TOU
{controls}[TIMES]
Duration 24:00
Hydraulic Timestep 1:00
Pattern Timestep 1:00
[OPTIONS]
Units LPS
[END]
"""
# The pump's kW at 40 L/s and 60 m.
POWER = 9.80 * 0.04 * 60 / 0.75


def town(folder, controls=CONTROLS, elevation=20):
    path = folder / "town.inp"
    path.write_text(_TOWN.format(controls=controls, elevation=elevation))
    return path


def timers(folder, name, *runs):
    path = folder / f"{name}.csv"
    path.write_text("start,end,link\n" + "".join(f"{a},{b},P1\n" for a, b in runs))
    return path


def set_points(folder, on, off):
    path = folder / "levels.csv"
    path.write_text(f"link,tank,from,to,on_level_m,off_level_m\nP1,T1,00:00,24:00,{on},{off}\n")
    return path


def without_times(result):
    return {key: value for key, value in result.to_dict().items() if key != "seconds"}
