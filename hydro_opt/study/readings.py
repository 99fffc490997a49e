"""Laying what the user measured and reported over an estimate of the situation."""

import datetime
from dataclasses import replace

from hydro_opt.network.graph import Link, Network, Pipe, Pump, Tank, Valve
from hydro_opt.network.operation import DAY
from hydro_opt.study.decisions import DIMENSIONS
from hydro_opt.study.faults import Key, StudyError
from hydro_opt.study.findings import Findings
from hydro_opt.study.moment import Moment, seconds_of_day
from hydro_opt.study.past import LONG_AGO, Past
from hydro_opt.study.situation import Situation
from hydro_opt.study.state import LinkState, State
from hydro_opt.study.values import FASTEST

# A gauge may read this share of a tank's range beyond its floor or its top.
_GAUGE_ERROR = 0.05


def with_readings(
    estimate: Situation, state: State, moment: Moment, network: Network
) -> tuple[Situation, list[str]]:
    """Return the situation and notes on it, or raise `StudyError` with every fault."""
    findings = Findings(network)
    tanks = {tank.id: tank for tank in network.tanks}
    levels = {
        tank: level
        for tank, given in state.levels.items()
        if findings.exists(("levels", tank), tank, "tank", tanks)
        and (level := _level(tanks[tank], given, findings)) is not None
    }
    pumps = [pump.id for pump in network.pumps]
    others = dict.fromkeys(link.id for link in network.links if not isinstance(link, Pump))
    links, settings, reported = dict(estimate.links), dict(estimate.settings), set()
    clock = (network.times.start_clock + moment.elapsed - moment.early) % DAY
    for table, kind, known in (("pumps", "pump", pumps), ("links", "valve or pipe", others)):
        for name, keys in getattr(state, table).items():
            if findings.exists((table, name), name, kind, known):
                link = network.link(name)
                guess = links.get(name, Past(link.initially_open))
                links[name] = _past(keys, guess, _ago(keys, state, clock), moment)
                reported.add(name)
                if (setting := _setting(link, keys, (table, name), findings)) is not None:
                    settings[name] = setting
    for pump in state.out_of_service:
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
    if findings.faults:
        raise StudyError(findings.faults)
    situation = replace(
        estimate,
        levels={**estimate.levels, **levels},
        links=links,
        settings={link: setting for link, setting in settings.items() if links[link].on},
        measured=frozenset(levels),
        reported=frozenset(reported),
        out_of_service=tuple(dict.fromkeys(state.out_of_service)),
        drawn={**estimate.drawn, **drawn},
    )
    return situation, findings.notes


def _level(tank: Tank, given: float | str | None, findings: Findings) -> float | None:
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


def _ago(keys: LinkState, state: State, clock: int) -> int | None:
    """Return how long before the state's time a link last switched, if that is given."""
    if isinstance(keys.since, datetime.datetime) and isinstance(state.time, datetime.datetime):
        return max(0, int((state.time - keys.since).total_seconds()))
    return None if keys.since is None else (clock - seconds_of_day(keys.since)) % DAY


def _past(keys: LinkState, guess: Past, ago: int | None, moment: Moment) -> Past:
    """Where a report contradicts the estimate, it is a run or a rest that was not planned."""
    on, into_day = guess.on if keys.on is None else keys.on, moment.elapsed % DAY
    seconds = guess.seconds if on == guess.on else LONG_AGO
    began_today = on and not guess.on and into_day > 0
    if ago is not None:
        seconds = ago + moment.early
        began_today = on and seconds <= into_day
    starts = max(guess.starts + (began_today and not guess.on), int(began_today))
    return Past(on, seconds, starts if keys.starts is None else keys.starts, into_day)


def _setting(link: Link, keys: LinkState, key: Key, findings: Findings) -> float | None:
    if isinstance(link, Pipe) and link.check_valve:
        findings.refuse(key, f"pipe {link.id} has a check valve, whose status EPANET finds itself.")
    if keys.setting is None:
        return None
    key = (*key, "setting")
    if isinstance(link, Pump):
        speed = findings.si(key, keys.setting, "number")
        if speed is not None and not 0 < speed <= FASTEST:
            findings.refuse(key, f"must be a relative speed above 0 and at most {FASTEST:g}.")
        return speed
    if isinstance(link, Valve) and link.kind in DIMENSIONS:
        return findings.amount(key, keys.setting, DIMENSIONS[link.kind])
    findings.refuse(key, f"{link.id} has no setting. It is either open or closed.")
    return None
