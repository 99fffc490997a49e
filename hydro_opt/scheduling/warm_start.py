"""Fitting a schedule that the user gave to the decisions of a problem."""

from dataclasses import replace

from hydro_opt.problem.policies.schedule import Schedule, gaps_between
from hydro_opt.problem.problem import Problem


def fitted(given: Schedule, today: Schedule | None, problem: Problem) -> Schedule:
    """Return a schedule of just the decisions, closed wherever one is unavailable.

    A link that the given one leaves out does what it does today.
    """
    runs = []
    for decision in problem.decisions:
        source = given if decision.link in given.links or today is None else today
        runs += [
            replace(run, start=max(run.start, start), end=min(run.end, end))
            for run in source.runs_of(decision.link)
            for start, end in gaps_between(decision.unavailable, problem.duration)
            if max(run.start, start) < min(run.end, end)
        ]
    return Schedule(tuple(decision.link for decision in problem.decisions), tuple(runs))
