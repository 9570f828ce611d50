"""Writes the dense equations of a linearised model into a QP."""

from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.units.rows import Sum


class Moves:
    """How far some sums of the QP's variables, without lags, move from the values `start`."""

    def __init__(self, sums: Sequence[Sum], start: Array) -> None:
        self._numbers = sorted({number for total in sums for number, _, _ in total.terms})
        column = {number: place for place, number in enumerate(self._numbers)}
        self._weights = np.zeros((start.shape[1], len(sums), len(column)))
        self._has_term = np.zeros(self._weights.shape[1:], dtype=bool)
        self._constants = -start
        for row, total in enumerate(sums):
            self._constants[row] += total.constant
            for number, _, weight in total.terms:
                self._weights[:, row, column[number]] += weight
                self._has_term[row, column[number]] = True

    def values(self, x: Array) -> Array:
        """By sum and step."""
        return self._constants + (self._weights @ x[self._numbers].T[..., None])[..., 0].T

    def times(self, matrices: Array, *, is_triangular: bool = False) -> list[Sum]:
        """One sum for each row of the matrices, which are by step. Triangular ones are upper."""
        weights = np.ascontiguousarray((matrices @ self._weights).transpose(1, 2, 0))
        constants = (matrices @ self._constants.T[..., None])[..., 0].T
        is_used = np.ones(weights.shape[:2], dtype=bool)
        if is_triangular:
            is_used = np.logical_or.accumulate(self._has_term[::-1])[::-1]
        sums = []
        for row, used, constant in zip(weights, is_used.tolist(), constants, strict=True):
            terms = zip(self._numbers, row, used, strict=True)
            sums.append(Sum(tuple((n, 0, weight) for n, weight, kept in terms if kept), constant))
        return sums
