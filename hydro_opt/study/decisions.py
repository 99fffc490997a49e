"""Which links a study schedules, and within what limits."""

from dataclasses import replace

from hydro_opt.network.graph import Pipe, Pump, Valve
from hydro_opt.problem.components import Decision
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study import baseline_controls
from hydro_opt.study.clock import every_day, parse_window
from hydro_opt.study.faults import Key, listed
from hydro_opt.study.quantities import Dimension
from hydro_opt.study.resolver import Resolver, key_of
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import LinkKeys, PumpKeys
from hydro_opt.study.tariff import CalendarPeriod

_RUN_LIMITS = ("max_starts", "min_on", "min_off")
DIMENSIONS: dict[str, Dimension] = {
    **dict.fromkeys(("PRV", "PSV", "PBV"), "pressure"),
    **dict.fromkeys(("TCV", "PCV"), "number"),
    "FCV": "flow",
}


def decisions_of(study: Study, period: CalendarPeriod, findings: Resolver) -> tuple[Decision, ...]:
    """Return a decision for each scheduled pump, then for each scheduled valve and pipe."""
    network = findings.network
    operation = baseline_controls.operation_of(network)
    pump_keys = findings.by_id("pumps", study.pumps.id, "pump", [p.id for p in network.pumps])
    others = {link.id: link for link in network.links if not isinstance(link, Pump)}
    link_keys = findings.by_id("links", study.links.id, "valve or pipe", others)
    for valve, most in findings.throttles.items():
        link_keys[valve] = _throttle_keys(valve, most, link_keys.get(valve, LinkKeys()), findings)
    found = [
        _pump_decision(pump, pump_keys.get(pump.id, PumpKeys()), study, period, operation, findings)
        for pump in network.pumps
    ]
    found += [
        _link_decision(link, link_keys[name], study, operation, findings)
        for name, link in others.items()
        if name in link_keys
    ]
    decisions = {decision.link: decision for decision in found if decision is not None}
    scheduled = [pump for pump in network.pumps if pump.id in decisions]
    for name, link in others.items():
        if name not in decisions and (name in link_keys or name in operation):
            pump = _bypassed(link, link_keys.get(name, LinkKeys()), scheduled, operation, findings)
            if pump is not None:
                bypasses = (*decisions[pump].bypasses, name)
                decisions[pump] = replace(decisions[pump], bypasses=bypasses)
    return tuple(decisions.values())


def _throttle_keys(valve: str, most: float, own: LinkKeys, findings: Resolver) -> LinkKeys:
    """Schedule the valve of a source, delivery or tower, up to a flow unless its keys give one."""
    if own.setting is not None:
        findings.state("links", valve, own, "setting")
    setting = own.setting or (0.0, max(0.0, most) / findings.network.units.flow.size)
    return own.model_copy(update={"scheduled": True, "setting": setting})


def _pump_decision(
    pump: Pump,
    own: PumpKeys,
    study: Study,
    period: CalendarPeriod,
    operation: baseline_controls.Operation,
    findings: Resolver,
) -> Decision | None:
    keys = own.over(study.pumps)
    if keys.speed is not None:
        findings.state("pumps", pump.id, keys, "speed")
    if not keys.scheduled:
        for key in filter(own.gives, (*_RUN_LIMITS, "speed", "unavailable")):
            cause = f"pump {pump.id} is not scheduled, so this cannot be kept. Remove one of them."
            findings.refuse(("pumps", "id", pump.id, key), cause)
        return None
    speeds, speed = (
        baseline_controls.speeds_of(pump, operation),
        baseline_controls.usual_speed(pump, operation),
    )
    if len(speeds) > 1 and keys.speed is None:
        findings.notes.append(
            f"Pump {pump.id} runs at speeds from {min(speeds):g} to {max(speeds):g} today, and is "
            "scheduled at speed 1. Give pumps.speed a range to let it vary."
        )
    windows = [span for window in keys.unavailable for span in parse_window(window) or ()]
    unavailable = every_day(windows, period.start_clock, period.duration)
    decision = _limited(Decision(pump.id, speed), "pumps", keys, own, study, findings)
    return replace(_within(decision, keys.speed), unavailable=tuple(unavailable))


def _link_decision(
    link: Pipe | Valve,
    keys: LinkKeys,
    study: Study,
    operation: baseline_controls.Operation,
    findings: Resolver,
) -> Decision | None:
    table = ("links", "id", link.id)
    if isinstance(link, Pipe) and link.check_valve and (keys.scheduled or keys.bypass_of):
        findings.refuse(table, f"pipe {link.id} has a check valve, which EPANET cannot control.")
        return None
    if not keys.scheduled:
        for key in filter(keys.gives, ("setting", *_RUN_LIMITS)):
            findings.refuse((*table, key), "applies to a scheduled link. Add scheduled = true.")
        return None
    if keys.bypass_of:
        findings.refuse((*table, "bypass_of"), "a bypass follows its pump, and is not scheduled.")
    decision = Decision(link.id, baseline_controls.setting_of(link, operation))
    decision = _limited(decision, "links", keys, keys, study, findings)
    return _within(decision, _setting_range(link, keys, (*table, "setting"), findings))


def _setting_range(
    link: Pipe | Valve, keys: LinkKeys, key: Key, findings: Resolver
) -> tuple[float, float] | None:
    if keys.setting is None:
        return None
    kind = link.kind if isinstance(link, Valve) else "pipe"
    if kind not in DIMENSIONS:
        findings.refuse(key, f"a {kind} has no setting. It is either open or closed.")
        return None
    low, high = findings.bounds(key, keys.setting, DIMENSIONS[kind])
    if low is None or high is None:
        return None
    if low <= high and (low < 0 or (kind == "PCV" and high > 100)):
        findings.refuse(key, f"must be from 0 {'to 100 % open' if kind == 'PCV' else 'up'}.")
    return low, high


def _within(decision: Decision, ends: tuple[float, float] | None) -> Decision:
    """Give a decision a range of settings, and as its setting the nearest one in that range."""
    if ends is None:
        return decision
    low, high = ends
    setting = high if decision.setting is None else min(max(decision.setting, low), high)
    return replace(decision, setting=setting, setting_range=ends if low < high else None)


def _limited(
    decision: Decision,
    table: str,
    keys: PumpKeys | LinkKeys,
    own: PumpKeys | LinkKeys,
    study: Study,
    findings: Resolver,
) -> Decision:
    """Give a decision its limits on starts, runs and rests."""
    findings.state("pumps", decision.link, keys, *_RUN_LIMITS)
    for key in ("min_on", "min_off"):
        if keys.gives(key) and getattr(keys, key) > study.horizon.length:
            findings.refuse(key_of(table, decision.link, own, key), "is longer than the horizon.")
    tanks = [tank.id for tank in findings.network.tanks]
    if keys.tank is not None:
        findings.exists(key_of(table, decision.link, own, "tank"), keys.tank, "tank", tanks)
    return replace(
        decision,
        tank=keys.tank,
        max_starts=keys.max_starts,
        min_on=int(keys.min_on.total_seconds()),
        min_off=int(keys.min_off.total_seconds()),
    )


def _bypassed(
    link: Pipe | Valve,
    keys: LinkKeys,
    scheduled: list[Pump],
    operation: baseline_controls.Operation,
    findings: Resolver,
) -> str | None:
    """Return the scheduled pump that a link bypasses, as declared or as its controls show."""
    name = f"{type(link).__name__} {link.id}"
    if keys.bypass_of:
        key = ("links", "id", link.id, "bypass_of")
        if keys.bypass_of in (pump.id for pump in scheduled):
            note = f"{name} is open exactly while pump {keys.bypass_of} is off."
            findings.notes.append(RoutineNote(note))
            return keys.bypass_of
        if findings.exists(key, keys.bypass_of, "pump", [p.id for p in findings.network.pumps]):
            findings.refuse(key, f"pump {keys.bypass_of} is not scheduled.")
        return None
    if keys.bypass_of is False or keys.gives("scheduled"):
        return None
    pumps = baseline_controls.pumps_bypassed(link, scheduled, operation)
    if len(pumps) == 1:
        findings.notes.append(
            f"{name} opens today exactly when pump {pumps[0]} stops, so it follows that pump as "
            f"its bypass. To keep its own controls, set links.id.{link.id}.bypass_of = false."
        )
        return pumps[0]
    if pumps:
        findings.notes.append(
            f"{name} opens today exactly when pumps {listed(pumps)} stop. It keeps its own "
            f"controls, unless links.id.{link.id}.bypass_of names the pump that it should follow."
        )
    return None
