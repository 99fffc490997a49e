"""What the genetic algorithm's process is given, and what it gives back."""

from dataclasses import dataclass

from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem

# The files in the folder through which they pass.
JOB, MODEL, FINDINGS = "job.pickle", "model.inp", "findings.pickle"


@dataclass(frozen=True)
class Job:
    """A problem to search from `started` to `deadline`, on `time.time`'s clock."""

    problem: Problem
    seed: int
    workers: int
    started: float
    deadline: float


@dataclass(frozen=True)
class Improvement:
    """A schedule that kept the limits, and was cheaper than any before it."""

    seconds: float
    cost: float
    schedule: Schedule


@dataclass(frozen=True)
class Findings:
    """The improvements in order, and how many schedules were run in all."""

    improvements: list[Improvement]
    evaluations: int
