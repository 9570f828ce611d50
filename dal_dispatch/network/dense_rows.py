"""Writes the dense equations and the cost of a linearised model into a QP."""

from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array, transposed
from dal_dispatch.units.rows import DenseCost, DenseTerms, Rows, Sum


class Moves:
    """How far some sums of the QP's variables, without lags, move from the values `start`.

    Matrices are by step, and vectors have the step as their last axis.
    """

    def __init__(self, sums: Sequence[Sum], start: Array) -> None:
        self._numbers = sorted({number for total in sums for number, _, _ in total.terms})
        column = {number: place for place, number in enumerate(self._numbers)}
        self._weights = np.zeros((start.shape[1], len(sums), len(column)))
        self._constants = -start
        for row, total in enumerate(sums):
            self._constants[row] += total.constant
            for number, _, weight in total.terms:
                self._weights[:, row, column[number]] += weight

    def values(self, x: Array) -> Array:
        """By sum and step."""
        return self._constants + (self._weights @ x[self._numbers].T[..., None])[..., 0].T

    def add_equations(
        self, rows: Rows, slopes: Array, values: Array, totals: Sequence[Sum]
    ) -> list[int]:
        """Require values + slopes @ moves = totals. Returns the equations' numbers."""
        constants = values + (slopes @ self._constants.T[..., None])[..., 0].T
        numbers = [
            rows.equal(Sum((), constant), total)
            for constant, total in zip(constants, totals, strict=True)
        ]
        rows.dense_terms = DenseTerms(numbers, self._numbers, slopes @ self._weights)
        return numbers

    def add_cost(self, rows: Rows, hessian: Array) -> None:
        """Let the moves cost moves' @ hessian @ moves / 2."""
        on_moves = transposed(self._weights) @ hessian
        linear = (on_moves @ self._constants.T[..., None])[..., 0].T
        rows.dense_cost = DenseCost(self._numbers, on_moves @ self._weights, linear)
