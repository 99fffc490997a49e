"""Where a network stands when a later horizon begins: as estimated, and then as measured."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hydro_opt.network.graph import Link, Network, Pipe, Pump, Tank, Valve
from hydro_opt.network.operation import DAY
from hydro_opt.problem.components import Decision
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import LONG_AGO, SwitchingHistory
from hydro_opt.study import baseline_controls
from hydro_opt.study.clock import show_clock
from hydro_opt.study.decisions import DIMENSIONS
from hydro_opt.study.faults import Key, StudyError, listed
from hydro_opt.study.horizon import ReplanTime, seconds_of_day
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.state import LinkState, ReportedState
from hydro_opt.study.values import FASTEST


@dataclass(frozen=True)
class InitialConditions:
    """The horizon begins `elapsed` seconds after the model's own start.

    `levels` has every tank's, in metres. `links` has every pump, and every other link that a
    control, a rule or the schedule switches; `settings` has the speed or setting, in SI, of those
    that have one. The user gave the `measured` tanks and the `reported` links. The rest are taken
    from `estimate`, which names a run in a few words, such as "the previous schedule". `drawn` is
    what each source with a daily limit has given today. Unless it `has_past`, what the links did
    before is not known, and the horizon repeats.
    """

    elapsed: int
    levels: Mapping[str, float]
    links: Mapping[str, SwitchingHistory]
    settings: Mapping[str, float]
    measured: frozenset[str] = frozenset()
    reported: frozenset[str] = frozenset()
    estimate: str = ""
    out_of_service: tuple[str, ...] = ()
    drawn: Mapping[str, float] = field(default_factory=dict)
    has_past: bool = False


def situated(problem: Problem, situation: InitialConditions) -> Problem:
    """Give a problem's decisions their pasts and outages, and its sources what they have left."""
    sources = problem.sources
    if situation.elapsed % DAY + problem.duration <= DAY:
        sources = tuple(
            replace(each, daily_limit=max(0.0, each.daily_limit - situation.drawn[each.reservoir]))
            if each.daily_limit is not None and each.reservoir in situation.drawn
            else each
            for each in sources
        )
    decisions = tuple(_begun(each, situation, problem.duration) for each in problem.decisions)
    return replace(problem, decisions=decisions, sources=sources)


def _begun(decision: Decision, situation: InitialConditions, duration: int) -> Decision:
    if decision.link in situation.out_of_service:
        decision = replace(decision, unavailable=((0, duration),))
    if not situation.has_past:
        return decision
    past = situation.links[decision.link]
    if past.on and any(start + past.seconds < decision.min_on for start, _ in decision.unavailable):
        past = replace(past, seconds=LONG_AGO)  # an outage cuts this run short, whatever we plan
    return replace(decision, past=past)


def as_state(situation: InitialConditions, network: Network, clock: int) -> dict[str, Any]:
    """Return the keys of a state file for a situation at a time of day, in the model's units."""
    units = network.units
    keys: dict[str, Any] = {
        "time": show_clock(clock),
        "levels": {tank: level / units.length.size for tank, level in situation.levels.items()},
    }
    for link, past in situation.links.items() if situation.has_past else ():
        own: dict[str, Any] = {"on": past.on, "starts": past.starts}
        if past.seconds < DAY:
            own["since"] = show_clock((clock - past.seconds) % DAY)
        element = network.link(link)
        if link in situation.settings:
            own["setting"] = situation.settings[link] / network.setting_unit(link).size
        elif past.on and not isinstance(element, Pipe):
            own["setting"] = 1.0 if isinstance(element, Pump) else "open"
        keys.setdefault("pumps" if isinstance(element, Pump) else "links", {})[link] = own
    if situation.out_of_service:
        keys["out_of_service"] = list(situation.out_of_service)
    if situation.drawn:
        keys["drawn"] = {node: v / units.volume.size for node, v in situation.drawn.items()}
    return keys


# A gauge may read this share of a tank's range beyond its floor or its top.
_GAUGE_ERROR = 0.05
# A switch that is stamped up to this many seconds after the state's time has just happened.
_CLOCK_ERROR = 900


def with_readings(
    estimate: InitialConditions, state: ReportedState, moment: ReplanTime, network: Network
) -> tuple[InitialConditions, list[str]]:
    """Return the situation and notes on it, or raise `StudyError` with every fault."""
    findings = Resolver(network)
    tanks = {tank.id: tank for tank in network.tanks}
    levels = {
        tank: level
        for tank, given in state.levels.items()
        if findings.exists(("levels", tank), tank, "tank", tanks)
        and (level := _level(tanks[tank], given, findings)) is not None
    }
    pumps = [pump.id for pump in network.pumps]
    others = dict.fromkeys(link.id for link in network.links if not isinstance(link, Pump))
    links, reported = dict(estimate.links), set()
    settings: dict[str, float | None] = dict(estimate.settings)
    clock = (network.times.start_clock + moment.elapsed - moment.early) % DAY
    for table, kind, known in (("pumps", "pump", pumps), ("links", "valve or pipe", others)):
        for name, keys in getattr(state, table).items():
            if findings.exists((table, name), name, kind, known):
                link = network.link(name)
                guess = links.get(name, SwitchingHistory(link.initially_open))
                links[name] = _past(keys, guess, _ago(keys, state, clock), moment)
                reported.add(name)
                if keys.setting is not None or not (guess.on and name in estimate.links):
                    settings[name] = _setting(link, keys, (table, name), findings)
                if isinstance(link, Pipe) and link.check_valve:
                    findings.refuse(
                        (table, name), "has a check valve, which EPANET operates itself."
                    )
    out_of_service = state.out_of_service or ()
    if not state.gives("out_of_service"):
        running = {pump for pump, keys in state.pumps.items() if keys.on}
        out_of_service = tuple(pump for pump in estimate.out_of_service if pump not in running)
        if out_of_service:
            findings.notes.append(
                f"As for the previous schedule, {listed(out_of_service)} cannot run. If that is "
                "mended, give --out-of-service none."
            )
    for pump in out_of_service:
        if findings.exists(("out_of_service",), pump, "pump", pumps):
            if state.pumps.get(pump, LinkState()).on:
                findings.refuse(("pumps", pump), "is running, and also out of service.")
            links[pump] = replace(links[pump], on=False, seconds=LONG_AGO)
    drawn = {
        source: volume
        for source, given in state.drawn.items()
        if findings.exists(("drawn", source), source, "source with a daily limit", estimate.drawn)
        and (volume := findings.amount(("drawn", source), given, "daily volume")) is not None
    }
    if isinstance(state.time, datetime.datetime) and state.time.utcoffset() == datetime.timedelta():
        findings.notes.append(f"{state.time:%H:%M} UTC is taken as the time on the model's clock.")
    if findings.faults:
        raise StudyError(findings.faults)
    situation = replace(
        estimate,
        levels={**estimate.levels, **levels},
        links=links,
        settings={link: x for link, x in settings.items() if x is not None and links[link].on},
        measured=frozenset(levels),
        reported=frozenset(reported),
        out_of_service=tuple(dict.fromkeys(out_of_service)),
        has_past=estimate.has_past or bool(reported),
        drawn={**estimate.drawn, **drawn},
    )
    return situation, findings.notes


def _level(tank: Tank, given: float | str | None, findings: Resolver) -> float | None:
    level, length = findings.si(("levels", tank.id), given, "length"), findings.network.units.length
    if level is None:
        return None
    within = min(max(level, tank.min_level), tank.max_level)
    extent = f"{length.show(tank.min_level)} to {length.show(tank.max_level)}"
    if abs(level - within) > _GAUGE_ERROR * (tank.max_level - tank.min_level):
        a_head = tank.min_level <= level - tank.elevation <= tank.max_level
        advice = " It looks like a head: give the depth above the tank's bottom." * a_head
        cause = f"{length.show(level)} is outside the tank's levels, {extent}.{advice}"
        findings.refuse(("levels", tank.id), cause)
    elif abs(level - within) > 1e-6:
        findings.notes.append(
            f"Tank {tank.id} reads {length.show(level)}, just outside its levels of {extent}. It "
            f"is taken to be at {length.show(within)}."
        )
    return within


def _ago(keys: LinkState, state: ReportedState, clock: int) -> int | None:
    """Return how long before the state's time a link last switched, if that is given."""
    since, time = keys.since, state.time
    if since is None:
        return None
    if isinstance(since, datetime.datetime) and isinstance(time, datetime.datetime):
        if not (since.tzinfo and time.tzinfo):
            since, time = since.replace(tzinfo=None), time.replace(tzinfo=None)
        return max(0, int((time - since).total_seconds()))
    return max(0, (clock - seconds_of_day(since) + _CLOCK_ERROR) % DAY - _CLOCK_ERROR)


def _past(
    keys: LinkState, guess: SwitchingHistory, ago: int | None, moment: ReplanTime
) -> SwitchingHistory:
    """Where a report contradicts the estimate, it is a run or a rest that was not planned."""
    on, into_day = guess.on if keys.on is None else keys.on, moment.elapsed % DAY
    seconds = guess.seconds if on == guess.on else LONG_AGO
    began_today = on and not guess.on and into_day > 0
    if ago is not None:
        seconds = ago + moment.early
        began_today = on and seconds <= into_day
    starts = max(guess.starts + (began_today and not guess.on), int(began_today))
    if keys.starts is not None and moment.early <= into_day:  # else they are yesterday's
        starts = keys.starts
    return SwitchingHistory(on, seconds, starts, into_day)


def _setting(link: Link, keys: LinkState, key: Key, findings: Resolver) -> float | None:
    """Return the setting that is given, or else the usual one. None is fully open."""
    if keys.setting == "open":
        return None
    if keys.setting is None:
        operation = baseline_controls.operation_of(findings.network)
        if isinstance(link, Pump):
            return None if (usual := baseline_controls.usual_speed(link, operation)) == 1 else usual
        return baseline_controls.setting_of(link, operation)
    key = (*key, "setting")
    if isinstance(link, Pump):
        speed = findings.si(key, keys.setting, "number")
        if speed is not None and not 0 < speed <= FASTEST:
            findings.refuse(key, f"must be a relative speed above 0 and at most {FASTEST:g}.")
        return None if speed == 1 else speed
    if isinstance(link, Valve) and link.kind in DIMENSIONS:
        return findings.amount(key, keys.setting, DIMENSIONS[link.kind])
    findings.refuse(key, f"{link.id} has no setting. It is either open or closed.")
    return None
