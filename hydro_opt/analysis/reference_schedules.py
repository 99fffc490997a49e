"""The two schedules that need no search: what the links do today, and all of them open."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Run, Schedule, Span, gaps_between, join_spans
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult


def schedule_in(run: SimulationResult, problem: Problem) -> Schedule | None:
    """Return what the decisions' links do in a run, to the second, if it reaches its end."""
    if run.ending != "finished":
        return None
    found = run.schedule_of(tuple(decision.link for decision in problem.decisions))
    runs = (replace(each, end=min(each.end, problem.duration)) for each in found.runs)
    return Schedule(found.links, tuple(runs))


def all_pumps_on(problem: Problem) -> Schedule:
    """Return the schedule in which every scheduled pump runs all the time.

    The valves that bring water into the network or into a tower are wide open too.
    """
    links = {pump.id for pump in problem.network.pumps}
    links |= {source.valve for source in problem.sources if source.valve}
    buying = (d for d in problem.deliveries if d.max_flow is not None and d.max_flow <= 0)
    links |= {delivery.valve for delivery in buying if delivery.valve}
    return always_open(problem, links | {tower.inlet for tower in problem.towers})


def always_open(problem: Problem, links: Collection[str]) -> Schedule:
    """Return the schedule in which some decisions are as open as they may be, all the time."""
    decisions = [decision for decision in problem.decisions if decision.link in links]
    tops = {d.link: d.setting_range[1] if d.setting_range else d.setting for d in decisions}
    tops |= {s.valve: max(s.rates) for s in problem.sources if s.valve and s.rates}
    runs = (
        Run(d.link, start, end, tops[d.link])
        for d in decisions
        for start, end in _available(d, problem)
    )
    return Schedule(tuple(decision.link for decision in decisions), tuple(runs))


def _available(decision: Decision, problem: Problem) -> list[Span]:
    """Return when a link may be open: with periods, only for whole ones."""
    spans = gaps_between(decision.unavailable, problem.duration)
    if not problem.periods:
        return spans
    periods = pairwise((*problem.periods, problem.duration))
    return join_spans([(a, b) for a, b in periods if any(c <= a and b <= d for c, d in spans)])
