"""Linear programs in matrix form, solved by HiGHS.

A search builds and solves hundreds of these a second, which a modelling language cannot do.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hydro_opt.network.arrays import Floats

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class LinearSolution:
    """An optimum. A row's dual is what raising its binding bound by one adds to the objective."""

    objective: float
    values: Floats
    duals: Floats


class LinearProgram:
    """A minimisation that can be changed and solved again from where it stood."""

    def __init__(self, *, presolve: bool = True) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._valid = True
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.setOptionValue("presolve", "on" if presolve else "off")

    def add_columns(self, costs: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """Add variables, and return their indices in the shape that the arguments broadcast to."""
        shape = np.broadcast(costs, lower, upper).shape
        first, count, none = self._highs.getNumCol(), int(np.prod(shape)), np.empty(0, np.int32)
        costs, lower, upper = (_flat(vector, shape) for vector in (costs, lower, upper))
        self._highs.addCols(count, costs, lower, upper, 0, none, none, np.empty(0))
        return np.arange(first, first + count).reshape(shape)

    def add_rows(
        self, columns: ArrayLike, weights: ArrayLike, lower: ArrayLike, upper: ArrayLike
    ) -> Indices:
        """Add rows that each bound a weighted sum over the last axis of `columns` and `weights`.

        Terms of zero weight are dropped, so rows may differ in length. Returns the rows' indices.
        """
        columns, weights = np.broadcast_arrays(columns, weights)
        shape = columns.shape[:-1]
        first, count = self._highs.getNumRow(), int(np.prod(shape))
        kept = weights != 0
        lengths = kept.sum(-1).ravel()
        starts = (np.cumsum(lengths) - lengths).astype(np.int32)
        indices, values = columns[kept].astype(np.int32), weights[kept].astype(np.float64)
        lower, upper = _flat(lower, shape), _flat(upper, shape)
        status = self._highs.addRows(count, lower, upper, len(values), starts, indices, values)
        self._valid &= status != highspy.HighsStatus.kError
        return np.arange(first, first + count).reshape(shape)

    def add_column_to_rows(self, cost: float, upper: float, weights: Floats) -> int:
        """Add a variable from 0 to `upper` that has these weights in the first rows."""
        rows = np.flatnonzero(weights).astype(np.int32)
        self._highs.addCol(cost, 0.0, upper, len(rows), rows, weights[rows])
        return self._highs.getNumCol() - 1

    def bound_column(self, column: int, lower: float, upper: float) -> None:
        """Change a variable's bounds."""
        self._highs.changeColBounds(column, lower, upper)

    def bound_row(self, row: int, lower: float, upper: float) -> None:
        """Change a row's bounds."""
        self._highs.changeRowBounds(row, lower, upper)

    def solve(self) -> LinearSolution | None:
        """Return the optimum, or None if there is none or HiGHS cannot take the numbers."""
        if not self._valid:
            return None
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = self._highs.getSolution()
        objective = self._highs.getObjectiveValue()
        return LinearSolution(objective, np.array(found.col_value), np.array(found.row_dual))


def _flat(vector: ArrayLike, shape: tuple[int, ...]) -> Floats:
    flat = np.empty(shape)
    flat[...] = vector
    return flat.ravel()
