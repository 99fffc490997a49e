"""A linear program with either-or conditions, which are settled one after another."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hydro_opt.models.linear import Floats, LinearProgram, Solution

# A column, and its new lower and upper bound.
Bound = tuple[int, float, float]

_ZERO = 1e-4
# This many conditions are tried both ways. Each of the others is settled the nearer way.
_MOST_TRIED = 40
_MOST_SWEEPS = 6


@dataclass
class Dive:
    """Of each of `pairs` one column is zero: by default the one that is less for its scale.

    A column in `gaps` is 0 or at least its value there, and of each of `rivals` only one is above 0.
    The columns in `whole` are whole numbers, and are settled in that order.
    """

    program: LinearProgram = field(default_factory=lambda: LinearProgram(presolve=False))
    pairs: list[tuple[int, int, float]] = field(default_factory=list)
    gaps: dict[int, float] = field(default_factory=dict)
    rivals: list[list[int]] = field(default_factory=list)
    whole: list[int] = field(default_factory=list)
    _bounds: dict[int, tuple[float, float]] = field(default_factory=dict)

    def column(self, cost: float, lower: float = 0.0, upper: float = np.inf) -> int:
        """Add a variable."""
        column = int(self.program.add_columns(cost, lower, upper))
        self._bounds[column] = lower, upper
        return column

    def row(self, weights: Floats, more: dict[int, float], lower: float, upper: float) -> None:
        """Bound a sum with `weights` on the first columns, and `more` on others."""
        columns = np.append(np.arange(len(weights)), list(more))
        self.program.add_rows(
            columns[None], np.append(weights, list(more.values()))[None], lower, upper
        )

    def solve(self) -> Floats | None:
        """Return values that keep the conditions, or all but some whole numbers and gaps."""
        solution = self.program.solve()
        if solution is None:
            return None
        for columns in self.rivals:
            winner = max(columns, key=solution.values.__getitem__)
            for column in columns:
                if column != winner or solution.values[column] < _ZERO:
                    self._narrow((column, 0.0, 0.0))
        solution, tried = self.program.solve() or solution, 0
        for _ in range(_MOST_TRIED + _MOST_SWEEPS):
            choices = list(self._choices(solution.values))
            if not choices:
                break
            if tried < _MOST_TRIED and len(choices) < 2 * _MOST_TRIED:
                settled, tried = self._better_of(*choices[0]), tried + 1
            else:
                for nearer, _ in choices:
                    self._narrow(nearer)
                settled = self.program.solve()
            if settled is None:
                break
            solution = settled
        return solution.values

    def _choices(self, values: Floats) -> Iterator[tuple[Bound, Bound]]:
        """Yield both ways to mend each broken condition, the nearer first. Whole numbers wait."""
        broken = False
        for one, other, scale in self.pairs:
            if min(values[one], values[other]) > _ZERO:
                less, more = (one, other) if values[one] <= scale * values[other] else (other, one)
                broken = True
                yield (less, 0.0, 0.0), (more, 0.0, 0.0)
        for column, least in self.gaps.items():
            if _ZERO < values[column] < least - _ZERO:
                none, enough, broken = (column, 0.0, 0.0), (column, least, np.inf), True
                yield (none, enough) if values[column] < least / 2 else (enough, none)
        for column in () if broken else self.whole:
            if abs(values[column] - (nearest := round(values[column]))) > _ZERO:
                other = nearest + (1 if values[column] > nearest else -1)
                yield (column, nearest, nearest), (column, other, other)

    def _better_of(self, *ways: Bound) -> Solution | None:
        found = []
        for way in ways:
            before = self._bounds[way[0]]
            self._narrow(way)
            found.append(self.program.solve())
            self._bounds[way[0]] = before
            self.program.bound_column(way[0], *before)
        best = int(np.argmin([each.objective if each else np.inf for each in found]))
        self._narrow(ways[best])
        return found[best]

    def _narrow(self, bound: Bound) -> None:
        column, lower, upper = bound
        self._bounds[column] = lower, min(upper, self._bounds[column][1])
        self.program.bound_column(column, *self._bounds[column])
