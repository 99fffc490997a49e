"""A linear program with either-or conditions, solved by a short depth-first search."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from hydro_opt.formulations.linear import LinearProgram, LinearSolution
from hydro_opt.network.arrays import Floats

# Some columns, each with a new lower and upper bound.
Way = list[tuple[int, float, float]]

_ZERO = 1e-4
# After so many solves, or while so many conditions are broken, many are settled the nearer way.
_MOST_SOLVES, _MOST_BROKEN = 120, 40
_DEEPEST, _FEW = 80, 4


@dataclass
class Dive:
    """Of each of `pairs` one column is zero: by default the first, or if they are alike the less.

    A column in `gaps` is 0 or at least its value there. Of each of `rivals` only one is above 0.
    The columns in `whole` are whole numbers, and are settled in that order.
    """

    pairs: list[tuple[int, int, bool]] = field(default_factory=list)
    gaps: dict[int, float] = field(default_factory=dict)
    rivals: list[list[int]] = field(default_factory=list)
    whole: list[int] = field(default_factory=list)
    _program: LinearProgram = field(default_factory=lambda: LinearProgram(presolve=False))
    _bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    _best: LinearSolution | None = None
    _solves: int = 0

    def column(self, cost: float, lower: float = 0.0, upper: float = np.inf) -> int:
        """Add a variable."""
        column = int(self._program.add_columns(cost, lower, upper))
        self._bounds[column] = lower, upper
        return column

    def row(self, weights: Floats, more: dict[int, float], lower: float, upper: float) -> None:
        """Bound a sum with `weights` on the first columns, and `more` on others."""
        columns = np.append(np.arange(len(weights)), list(more))
        weights = np.append(weights, list(more.values()))
        self._program.add_rows(columns[None], weights[None], lower, upper)

    def solve(self) -> Floats | None:
        """Return the best values found. If none keep every condition, those that came furthest."""
        root = self._solved([])
        last = root and self._search(root, 0)
        found = self._best or last
        return None if found is None else found.values

    def _search(self, solution: LinearSolution, depth: int) -> LinearSolution:
        """Search under a solution, and return the last one on the first way down."""
        choices = list(self._choices(solution.values))
        if not choices:
            self._best = min(self._best or solution, solution, key=lambda each: each.objective)
        if not choices or depth == _DEEPEST:
            return solution
        ways = list(choices[0])
        if self._solves >= _MOST_SOLVES or len(choices) > _MOST_BROKEN:
            half = choices[: 1 + len(choices) // 2]  # the rest can then make up for these
            ways = [[bound for nearer, _ in half for bound in nearer]]
        children = [(child, way) for way in ways if (child := self._solved(way))]
        ends: list[LinearSolution] = []
        for child, way in sorted(children, key=lambda pair: pair[0].objective):
            beaten = self._best and child.objective >= self._best.objective
            if not beaten and not (ends and self._solves >= _MOST_SOLVES):
                with self._narrowed(way):
                    ends.append(self._search(child, depth + 1))
        return ends[0] if ends else solution

    def _choices(self, values: Floats) -> Iterator[tuple[Way, Way]]:
        """Yield both ways to mend each broken condition, the nearer first. Whole numbers wait."""
        broken = list(self._either_or(values))
        yield from broken
        for column in () if broken else self.whole:
            if abs(values[column] - round(values[column])) > _ZERO:
                # Among many values, bounding a column only hands its fraction to and fro.
                floor, few = float(np.floor(values[column])), self._bounds[column][1] <= _FEW
                down = column, 0.0 if few else floor, floor
                up = column, floor + 1, np.inf if few else floor + 1
                yield ([down], [up]) if values[column] % 1 < 0.5 else ([up], [down])

    def _either_or(self, values: Floats) -> Iterator[tuple[Way, Way]]:
        contested = set()
        for columns in self.rivals:
            if (values[columns] > _ZERO).sum() > 1:
                contested.update(columns)
                winner = columns[int(values[columns].argmax())]
                yield [(c, 0.0, 0.0) for c in columns if c != winner], [(winner, 0.0, 0.0)]
        for one, other, alike in self.pairs:
            if min(values[one], values[other]) > _ZERO:
                less, more = (other, one) if alike and values[other] < values[one] else (one, other)
                yield [(less, 0.0, 0.0)], [(more, 0.0, 0.0)]
        for column, least in self.gaps.items():
            if _ZERO < values[column] < least - _ZERO and column not in contested:
                none, enough = [(column, 0.0, 0.0)], [(column, least, np.inf)]
                yield (none, enough) if values[column] < least / 2 else (enough, none)

    def _solved(self, way: Way) -> LinearSolution | None:
        self._solves += 1
        with self._narrowed(way):
            return self._program.solve()

    @contextmanager
    def _narrowed(self, way: Way) -> Iterator[None]:
        before = {column: self._bounds[column] for column, _, _ in way}
        for column, lower, upper in way:
            self._bound(column, max(lower, before[column][0]), min(upper, before[column][1]))
        yield
        for column, bounds in before.items():
            self._bound(column, *bounds)

    def _bound(self, column: int, lower: float, upper: float) -> None:
        self._bounds[column] = lower, upper
        self._program.bound_column(column, lower, upper)
