"""The messages that pass between the search's processes."""

from dataclasses import dataclass

from hydro_opt.evaluation.encoding import Plan


@dataclass(frozen=True)
class Find:
    """A peer's best plan, with its trial's rank, and whether it keeps the limits."""

    rank: tuple[float, ...]
    plan: Plan
    feasible: bool


@dataclass(frozen=True)
class News:
    """The best that any peer has found, and the plans that the replay has refused."""

    best: Find | None
    refused: tuple[Plan, ...]
