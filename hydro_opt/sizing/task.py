"""What a search for sizes is given, and what it sends back."""

from dataclasses import dataclass
from typing import Literal

from hydro_opt.files.inp.diameters import with_sizes
from hydro_opt.files.inp.document import Document
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.problem import Problem
from hydro_opt.sizing.choices import Choices

# The last two come of running the designs one by one, from the cheapest up.
Ending = Literal["out of budget", "settled", "cheapest", "all fail"]


@dataclass(frozen=True)
class SizingTask:
    """It ends at `deadline`, on `time.monotonic`'s clock, or after `work_limit` solves."""

    problem: Problem
    document: Document
    choices: Choices
    seed: tuple[int, int]
    deadline: float | None
    work_limit: int | None

    def file_of(self, design: Floats) -> bytes:
        """Return the model with a design written in."""
        return with_sizes(self.document, self.problem.network, self.choices.chosen(design))


@dataclass(frozen=True)
class Find:
    """A design, and by how many metres in all it misses the limits."""

    design: Floats
    cost: float
    miss: float

    @property
    def rank(self) -> tuple[float, float]:
        """A key by which the better of two finds sorts first."""
        return self.miss, self.cost
