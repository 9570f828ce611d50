"""A matrix whose entries keep their places while their values change."""

import math
from typing import Any

import numpy as np

from dal_dispatch.arrays import Array, Indices


class Matrix:
    """Values for one place add up, and those for a negative row or column are dropped."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.shape, self._size = shape, math.prod(shape)
        self._places = np.where((rows < 0) | (columns < 0), self._size, columns * shape[0] + rows)
        self._sparse: Any = None
        self.fill(np.zeros(len(rows)))

    def fill(self, values: Array) -> "Matrix":
        self.values, self._is_compressed = values, False
        self._dense: Array | None = None
        return self

    @property
    def dense(self) -> Array:
        if self._dense is None:
            total = np.bincount(self._places, self.values, self._size + 1)
            self._dense = total[: self._size].reshape(self.shape[::-1]).T
        return self._dense

    @property
    def sparse(self) -> Any:
        """In compressed columns, with zeros kept as entries."""
        if self._sparse is None:
            from scipy.sparse import csc_matrix  # slow to import, and small problems do without

            places, self._slots = np.unique(self._places, return_inverse=True)
            places, (rows, columns) = places[places < self._size], self.shape
            starts = np.searchsorted(places, np.arange(columns + 1) * rows)
            self._sparse = csc_matrix((np.zeros(len(places)), places % rows, starts), self.shape)
        if not self._is_compressed:
            self._sparse.data[:] = np.bincount(self._slots, self.values)[: self._sparse.nnz]
            self._is_compressed = True
        return self._sparse
