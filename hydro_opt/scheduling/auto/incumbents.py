"""The messages that pass between the search's processes."""

from dataclasses import dataclass

from hydro_opt.evaluation.encoding import EncodedSchedule


@dataclass(frozen=True)
class Incumbent:
    """A worker's best plan, with its evaluation's rank, and whether it keeps the limits."""

    rank: tuple[float, ...]
    plan: EncodedSchedule
    feasible: bool


@dataclass(frozen=True)
class IncumbentUpdate:
    """The best that any worker has found, and the plans that the replay has refused."""

    best: Incumbent | None
    refused: tuple[EncodedSchedule, ...]
