"""Resolving a study against its network."""

from dataclasses import dataclass, replace

from hydro_opt.network.graph import Network
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.objective.charges import CHARGES
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import AT_FINE_STEP
from hydro_opt.study.code_pages import with_model_ids
from hydro_opt.study.decisions import decisions_of
from hydro_opt.study.designing import (
    check_valve_sites,
    horizon_notes,
    sized_pipes,
    without_defaults,
)
from hydro_opt.study.faults import StudyError
from hydro_opt.study.initial_conditions import InitialConditions
from hydro_opt.study.limits import pressure_limits, tank_limits, velocity_limits
from hydro_opt.study.periods import period_starts, switching_grid
from hydro_opt.study.pricing import FileReader, billing_of, further_terms
from hydro_opt.study.profiles import ProfileReader, Profiles
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.replan_time import ReplanTime
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.series_links import SeriesLinks
from hydro_opt.study.supply import deliveries_of, sources_of, water_prices
from hydro_opt.study.tariff import ResolvedTariff
from hydro_opt.study.towers import towers_of


@dataclass(frozen=True)
class LoadedStudy:
    """A problem, with the study behind it and what the user should be told of it.

    `notes` are warnings, and `tariff_echo` is the tariff as understood, in one or more lines.
    The tanks in `baseline_finals` have their initial level as their final one; it is to be lowered
    to where the baseline ends, if that is lower. `sized_pipes` are those open to sizing.
    `schedule` is one that the user gave, to be judged or to start from.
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
