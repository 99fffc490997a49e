"""The kinds of limit. All that is known about one of them is in its own module."""

from hydro_opt.problem.constraints import (
    demand,
    hydraulics,
    power,
    pressure,
    supply,
    switching,
    tanks,
    velocity,
)
from hydro_opt.problem.problem import Constraint

# In the order in which they are checked and reported: the gravest first.
CONSTRAINTS: tuple[Constraint, ...] = (
    hydraulics.CHATTER,
    hydraulics.HALTED,
    hydraulics.OVERRAN,
    hydraulics.UNBALANCED,
    tanks.DRY_TANK,
    demand.CUT_OFF,
    demand.SHORTFALL,
    tanks.RESERVE,
    tanks.MAY_FILL,
    tanks.FINAL_LEVEL,
    pressure.MIN_PRESSURE,
    pressure.MAX_PRESSURE,
    supply.CAPACITY,
    supply.RATES,
    supply.DAILY_LIMIT,
    supply.MAX_CHANGE,
    supply.DELIVERY_FLOW,
    velocity.TOWER_INFLOW,
    velocity.TOWER_OUTFLOW,
    velocity.MAX_VELOCITY,
    *switching.ON_PUMPS,
    *switching.ON_LINKS,
    switching.SWITCH_GRID,
    switching.PERIODS,
    power.PUMP_POWER,
    power.STATION_POWER,
)
