"""The figures of one run, kept as JSON so that tables and plots can be drawn again."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

Solver = Literal["ours", "baseline"]


@dataclass(frozen=True)
class Figures:
    """One run of one solver. Costs are on the case's scale; `cost` is None unless accepted.

    `history` has the seconds since the process began, and the cost, of each improvement.
    """

    case: str
    solver: Solver
    seed: int
    time_limit: float
    workers: int
    cost: float | None
    today: float | None
    history: list[tuple[float, float]]
    seconds: float
    peak_megabytes: float
    evaluations: int | None = None

    def seconds_to_reach(self, cost: float) -> float | None:
        """Return when the run first had a schedule at least this cheap, if it ever did."""
        slack = 1e-6 * abs(cost)  # two builds of EPANET may round one schedule's cost apart
        return next((when for when, reached in self.history if reached <= cost + slack), None)

    def save(self, folder: Path) -> None:
        """Keep the figures, in place of any earlier ones for this case, solver and seed."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{self.case}.{self.solver}.{self.seed}.json"
        path.write_text(json.dumps(asdict(self)) + "\n", encoding="utf-8")


def load(folder: Path, case: str, solver: Solver) -> list[Figures]:
    """Return every kept run of a solver on a case."""
    runs = []
    for path in sorted(folder.glob(f"{case}.{solver}.*.json")):
        fields = json.loads(path.read_text(encoding="utf-8"))
        runs.append(Figures(**fields | {"history": [tuple(point) for point in fields["history"]]}))
    return runs
