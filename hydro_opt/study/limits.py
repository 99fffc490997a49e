"""A study's limits on tank levels and pressures, by element and in SI."""

from hydro_opt.network.graph import Tank
from hydro_opt.study.findings import Findings, key_of
from hydro_opt.study.problem import LEVEL_TOLERANCE, TankLimits
from hydro_opt.study.tables import Pressure, PressureKeys, TankKeys, Tanks


def tank_limits(table: Tanks, findings: Findings) -> tuple[dict[str, TankLimits], frozenset[str]]:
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


def _final(tank: Tank, keys: TankKeys, own: TankKeys, findings: Findings) -> float | None:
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
    table: Pressure, findings: Findings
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
    return lowest, highest


def _bounds(
    keys: PressureKeys, name: str, own: PressureKeys, findings: Findings, has_min: bool = True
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
