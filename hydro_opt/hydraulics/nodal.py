"""The linear system in the nodes' heads. Its pattern and its order are found once."""

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats

_DENSE_UP_TO = 100
# The matrix is diagonally dominant by columns, so it needs no pivoting.
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class NodalSystem:
    """Solves for the heads x at which the arcs, carrying a x[start] - b x[end], take given flows.

    Node `size` is the datum, whose x is zero.
    """

    def __init__(self, start: Indices, end: Indices, size: int) -> None:
        rows = np.concatenate([start, end, end, start, np.arange(size)])
        columns = np.concatenate([start, start, end, end, np.arange(size)])
        self._size = size
        self._kept = np.flatnonzero((rows < size) & (columns < size))
        rows, columns = rows[self._kept], columns[self._kept]
        if size <= _DENSE_UP_TO:
            self._slots, self._matrix = columns * size + rows, None
            return
        pattern = csc_array((np.where(rows == columns, 2.0, -1.0), (rows, columns)))
        self._place = splu(pattern, "MMD_AT_PLUS_A", **_NO_PIVOTING).perm_c.astype(np.intp)
        self._order = np.argsort(self._place)
        cells = self._place[columns] * size + self._place[rows]
        cells, self._slots = np.unique(cells, return_inverse=True)
        self._matrix = csc_array((np.ones(len(cells)), (cells % size, cells // size)))

    def solve(self, a: Floats, b: Floats, anchors: Indices, outflows: Floats) -> Floats | None:
        """Return x, or None if it is not determined. Anchors are tied to the datum as well."""
        size = self._size
        ties = np.bincount(anchors, minlength=size)
        entries = np.concatenate([a, -a, b, -b, ties])[self._kept]
        x = np.zeros(size + 1)
        if self._matrix is None:
            matrix = np.bincount(self._slots, entries, size**2).reshape(size, size).T
            _, _, x[:size], singular = dgesv(matrix, outflows[:size], overwrite_a=True)
            return None if singular else x
        self._matrix.data = np.bincount(self._slots, entries)
        try:
            factors = splu(self._matrix, "NATURAL", relax=1, panel_size=1, **_NO_PIVOTING)
        except RuntimeError:
            return None
        x[:size] = factors.solve(outflows[self._order])[self._place]
        return x
