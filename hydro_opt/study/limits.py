"""A study's limits on tank levels, pressures and velocities, by element and in SI."""

from collections.abc import Sequence

from hydro_opt.network.graph import Pump, Tank
from hydro_opt.problem.components import Delivery, TankLimits
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.problem.constraints.tanks import LEVEL_TOLERANCE
from hydro_opt.problem.constraints.velocity import MAX_VELOCITY
from hydro_opt.study.resolver import Resolver, key_of
from hydro_opt.study.tables import Pressure, PressureKeys, TankKeys, Tanks, Velocity, VelocityKeys

_NO_VELOCITY = VelocityKeys()


def tank_limits(table: Tanks, findings: Resolver) -> tuple[dict[str, TankLimits], frozenset[str]]:
    """Return each tank's limits, and the tanks whose final level follows the baseline."""
    tanks = {tank.id: tank for tank in findings.network.tanks}
    by_id = findings.by_id("tanks", table.id, "tank", tanks)
    length = findings.network.units.length
    limits, baseline_finals = {}, set()
    for tank in tanks.values():
        own = by_id.get(tank.id, TankKeys())
        keys = own.over(table)
        findings.state("tanks", tank.id, keys, "reserve", "final", "may_fill")
        lowest = tank.min_level + keys.reserve * (tank.max_level - tank.min_level)
        limits[tank.id] = TankLimits(lowest, _final(tank, keys, own, findings), keys.may_fill)
        if keys.final == "baseline":
            baseline_finals.add(tank.id)
        if keys.gives("reserve") and tank.initial_level < lowest - LEVEL_TOLERANCE * length.size:
            findings.notes.append(
                f"Tank {tank.id} starts at {length.show(tank.initial_level)}, below the "
                f"{length.show(lowest)} that tanks.reserve asks for."
            )
    return limits, frozenset(baseline_finals)


def _final(tank: Tank, keys: TankKeys, own: TankKeys, findings: Resolver) -> float | None:
    if keys.final == "free":
        return None
    if keys.final in ("initial", "baseline"):
        return tank.initial_level
    key = key_of("tanks", tank.id, own, "final")
    level = findings.si(key, keys.final, "length")
    length = findings.network.units.length
    if level is not None and not 0 <= level <= tank.max_level + LEVEL_TOLERANCE * length.size:
        findings.refuse(
            key,
            f"{length.show(level)} is {'below the bottom' if level < 0 else 'above the top'} of "
            f"tank {tank.id}, whose levels go from {length.show(tank.min_level)} to "
            f"{length.show(tank.max_level)}.",
        )
    return level


def pressure_limits(
    table: Pressure, deliveries: Sequence[Delivery], findings: Resolver
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the lowest and the highest pressure of each junction that has such a limit."""
    junctions = {junction.id: junction for junction in findings.network.junctions}
    by_id = findings.by_id("pressure", table.id, "junction", junctions)
    overall = _bounds(table, "", PressureKeys(), findings)
    lowest, highest = {}, {}
    for name, junction in junctions.items():
        keys: PressureKeys = table
        low, high = overall
        if name in by_id:
            # Without demand, a junction has only the limits that are written for it.
            keys = by_id[name].over(table) if junction.has_demand else by_id[name]
            floor = keys.min if junction.has_demand or keys.gives("min") else None
            low, high = _bounds(keys, name, by_id[name], findings, has_min=floor is not None)
        elif not junction.has_demand:
            continue
        findings.state("pressure", name, keys, "min", "max")
        if low is not None:
            lowest[name] = low
        if high is not None:
            highest[name] = high
    lowest |= _border_limits("min", table, deliveries, findings)
    highest |= _border_limits("max", table, deliveries, findings)
    for delivery in deliveries:
        _check_border(delivery, lowest, highest, findings)
    return lowest, highest


def velocity_limits(table: Velocity, findings: Resolver) -> dict[str, float]:
    """Return the highest velocity of each pipe and valve that has such a limit."""
    links = dict.fromkeys(link.id for link in findings.network.links if not isinstance(link, Pump))
    by_id = findings.by_id("velocity", table.id, "valve or pipe", links)
    overall = findings.amount(("velocity", "max"), table.max, "velocity")
    limits = {}
    for link in links:
        own, most = by_id.get(link, _NO_VELOCITY), overall
        if own.gives("max"):
            most = findings.amount(("velocity", "id", link, "max"), own.max, "velocity")
        if most is not None:
            limits[link] = most
            findings.stated.add((MAX_VELOCITY.kind, link))
    return limits


def _border_limits(
    side: str, table: Pressure, deliveries: Sequence[Delivery], findings: Resolver
) -> dict[str, float]:
    """Turn bounds on head into pressures. Like a junction's own keys, they beat [pressure]."""
    network, tighter = findings.network, max if side == "min" else min
    limits: dict[str, float] = {}
    for delivery in deliveries:
        border, head = delivery.border, delivery.min_head if side == "min" else delivery.max_head
        if border is None or head is None:
            continue
        if table.id.get(border, PressureKeys()).gives(side):
            cause = f"deliveries.id.{delivery.node}.head already sets this limit. Keep one."
            findings.refuse(("pressure", "id", border, side), cause)
        pressure = head - network.junctions[network.node_index[border]].elevation
        limits[border] = tighter(pressure, limits.get(border, pressure))
        findings.stated.add((f"pressure.{side}", border))
    return limits


def _check_border(
    delivery: Delivery, lowest: dict[str, float], highest: dict[str, float], findings: Resolver
) -> None:
    """Refuse a bound on head that leaves no pressure. A default minimum gives way to it."""
    border, low, high = delivery.border or "", delivery.min_head, delivery.max_head
    if border not in lowest or border not in highest or lowest[border] <= highest[border]:
        return
    if (MIN_PRESSURE.kind, border) not in findings.stated:
        del lowest[border]
    elif (low, high) != (None, None) and (low is None or high is None or low <= high):
        show = findings.network.units.pressure.show
        findings.refuse(
            ("deliveries", "id", delivery.node, "head"),
            f"junction {border} would need a pressure of at least {show(lowest[border])} and at "
            f"most {show(highest[border])}.",
        )


def _bounds(
    keys: PressureKeys, name: str, own: PressureKeys, findings: Resolver, has_min: bool = True
) -> tuple[float | None, float | None]:
    low_key, high_key = (key_of("pressure", name, own, bound) for bound in ("min", "max"))
    low = findings.si(low_key, keys.min, "pressure") if has_min else None
    high = findings.si(high_key, keys.max, "pressure")
    if low is not None and high is not None and low > high:
        unit = findings.network.units.pressure
        findings.refuse(
            low_key if own.gives("min") else high_key,
            f"the {'' if keys.gives('min') else 'default '}minimum, {unit.show(low)}, "
            f"is above the maximum, {unit.show(high)}.",
        )
    return low, high
