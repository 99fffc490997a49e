"""Resolving a study against its network."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import timedelta

from hydro_opt.network.graph import Network, Pipe, Pump, Valve
from hydro_opt.problem.components import Decision, TankLimits
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, RESERVE
from hydro_opt.problem.objective.charges import CHARGES
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import AT_FINE_STEP
from hydro_opt.study.code_pages import with_model_ids
from hydro_opt.study.decisions import decisions_of
from hydro_opt.study.faults import StudyError
from hydro_opt.study.horizon import ReplanTime, period_starts, switching_grid
from hydro_opt.study.initial_conditions import InitialConditions
from hydro_opt.study.limits import pressure_limits, tank_limits, velocity_limits
from hydro_opt.study.pricing import FileReader, billing_of, further_terms
from hydro_opt.study.profiles import ProfileReader, Profiles
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.supply import SeriesLinks, deliveries_of, sources_of, towers_of, water_prices
from hydro_opt.study.tables import Sizing, Valves
from hydro_opt.study.tariff import ResolvedTariff


@dataclass(frozen=True)
class LoadedStudy:
    """A problem, with the study behind it and what the user should be told of it.

    `notes` are warnings, and `tariff_echo` is the tariff as understood, in one or more lines.
    The tanks in `baseline_finals` have their initial level as their final one; it is to be lowered
    to where the baseline ends, if that is lower. `sized_pipes` are those open to sizing.
    `schedule` is one that the user gave, to be judged or to start from. `first_weekday` is that of
    the horizon's first day, from 0 for Monday, which is assumed if there is no date.
    """

    problem: Problem
    study: Study
    moment: ReplanTime
    notes: tuple[str, ...]
    tariff_echo: str
    baseline_finals: frozenset[str]
    sized_pipes: tuple[str, ...] = ()
    checksums: tuple[Checksum, ...] = ()
    situation: InitialConditions | None = None
    schedule: Schedule | None = None
    first_weekday: int = 0


def resolve(
    study: Study,
    network: Network,
    moment: ReplanTime,
    overall: ResolvedTariff | None,
    read: FileReader,
    read_profile: ProfileReader,
    design: bool = False,
) -> LoadedStudy:
    """Turn a study into a problem that begins at a moment, or raise `StudyError` with every fault.

    `overall` replaces the study's prices for all pumps; `read` reads the tariff files it names,
    and `read_profile` its other files of values over time.
    For a `design`, only the stated limits on pumps and tanks apply.
    """
    study, period = with_model_ids(study, network), moment.period(network.times)
    if moment.elapsed:
        network = replace(network, times=network.times.later(moment.elapsed))
    findings = Resolver(network)
    findings.state("horizon", "", study.horizon, "switch_every", "periods")
    series = SeriesLinks(network)
    sources = sources_of(study, series, findings)
    deliveries = deliveries_of(study, series, findings)
    towers = towers_of(study, series, findings)
    water = list(water_prices(sources, deliveries, network))
    further = further_terms(study, Profiles(period, read_profile, findings.refuse), findings)
    billing, tariff_echo = billing_of(study, overall, period, read, water, further, findings)
    decisions = decisions_of(study, period, findings)
    if design:
        findings.notes.clear()  # they are on prices and on what is scheduled
    tanks, baseline_finals = tank_limits(study.tanks, findings)
    min_pressure, max_pressure = pressure_limits(study.pressure, deliveries, findings)
    max_velocity = velocity_limits(study.velocity, findings)
    pipes = sized_pipes(study.sizing, findings)
    check_valve_sites(study.valves, findings)
    if findings.faults:
        raise StudyError(findings.faults)
    problem = Problem(
        network=network,
        duration=period.duration,
        switch_every=switching_grid(study.horizon, moment),
        decisions=decisions,
        tanks=tanks,
        min_pressure=min_pressure,
        max_pressure=max_pressure,
        billing=billing,
        stated=frozenset(findings.stated),
        periods=period_starts(study.horizon, moment),
        sources=sources,
        deliveries=deliveries,
        towers=towers,
        max_velocity=max_velocity,
        constraints=CONSTRAINTS,
        cost_terms=(*CHARGES, *(each.term for each in further)),
        scenarios=(AT_FINE_STEP,) if study.replay.require_fine_step else (),
    )
    if design:
        problem = without_defaults(problem)
        findings.notes += horizon_notes(problem)
        if study.demand.model_fields_set:
            findings.notes.append("The study's [demand] is for schedules, and has no effect here.")
    notes = tuple(dict.fromkeys(findings.notes))
    return LoadedStudy(problem, study, moment, notes, tariff_echo, baseline_finals, pipes)


_LARGEST_EXPONENT = 3


def with_model_horizon(study: Study, network: Network) -> Study:
    """Give a study that states no horizon the model's duration, which may be one steady state."""
    if study.horizon.gives("duration") or study.horizon.periods:
        return study
    duration = timedelta(seconds=network.times.duration)
    horizon = study.horizon.model_copy(update={"duration": duration})
    return study.model_copy(update={"horizon": horizon})


def horizon_notes(problem: Problem) -> list[str]:
    """Warn if a design is for one steady state although the demands vary."""
    patterns = {d.pattern for node in problem.network.junctions for d in node.demands if d.base}
    if problem.duration or not any(p and len(set(p.multipliers)) > 1 for p in patterns):
        return []
    return [
        "The model's duration is 0, so the design is for the first demands of its patterns alone. "
        'To cover a day, set horizon.duration = "24h".'
    ]


def without_defaults(problem: Problem) -> Problem:
    """Drop the limits on pumps and tanks that the user did not state."""
    tanks = {
        tank.id: TankLimits(
            limits.lowest if (RESERVE.kind, tank.id) in problem.stated else tank.min_level,
            limits.final if (FINAL_LEVEL.kind, tank.id) in problem.stated else None,
            limits.may_fill,
        )
        for tank in problem.network.tanks
        for limits in [problem.tanks[tank.id]]
    }
    decisions = (_as_stated(decision, problem) for decision in problem.decisions)
    return replace(problem, tanks=tanks, decisions=tuple(filter(None, decisions)))


def sized_pipes(table: Sizing, findings: Resolver) -> tuple[str, ...]:
    """Return the pipes that are open to sizing, in the network's order."""
    pipes = dict.fromkeys(link.id for link in findings.network.links if isinstance(link, Pipe))
    for key in ("pipes", "exclude"):
        for name in dict.fromkeys(getattr(table, key) or ()):
            findings.exists(("sizing", key), name, "pipe", pipes)
    chosen = set(pipes if table.pipes is None else table.pipes) - set(table.exclude)
    return tuple(pipe for pipe in pipes if pipe in chosen)


def check_valve_sites(table: Valves, findings: Resolver) -> None:
    """Refuse sites that the model lacks, or that cannot take a PRV."""
    links = findings.network.link_index
    for name in dict.fromkeys(table.exclude):
        findings.exists(("valves", "exclude"), name, "link", links)
    for name, times in Counter(table.sites).items():
        if not findings.exists(key := ("valves", "sites"), name, "link", links):
            continue
        link = findings.network.link(name)
        if isinstance(link, Pump) or (isinstance(link, Valve) and link.kind not in ("TCV", "PRV")):
            kind = link.kind if isinstance(link, Valve) else "pump"
            findings.refuse(key, f"{name!r} is a {kind}. A site is a pipe, a TCV or a PRV.")
        elif times > 1 or name in table.exclude:
            findings.refuse(key, f"{name!r} is {'listed twice' if times > 1 else 'excluded too'}.")
    if table.leakage_exponent > _LARGEST_EXPONENT:
        cause = f"it can be at most {_LARGEST_EXPONENT}. Most zones have 0.5 to 1.5."
        findings.refuse(("valves", "leakage_exponent"), cause)


def _as_stated(decision: Decision, problem: Problem) -> Decision | None:
    """Keep a link's stated limits, against which its own controls are then checked."""

    def stated(key: str) -> bool:
        return (f"pumps.{key}", decision.link) in problem.stated

    kept = replace(
        decision,
        max_starts=decision.max_starts if stated("max_starts") else None,
        min_on=decision.min_on if stated("min_on") else 0,
        min_off=decision.min_off if stated("min_off") else 0,
        bypasses=(),
    )
    limited = kept != Decision(decision.link, decision.setting)
    return kept if limited and problem.duration else None
