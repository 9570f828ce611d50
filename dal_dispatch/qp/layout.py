"""The rows of one QP (eq. 11) as arrays, in multiples of the case's scale.

    minimise  x'Px / 2 + linear'x    subject to  Ax = rhs,  lower <= x <= upper

x holds variable after variable, each with one value a step. A's rows are ordered likewise.
P is diagonal, but for one dense block a step on the *coupled* variables.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.case.scale import Scale
from dal_dispatch.units.rows import ByStep, DenseCost, Rows


class Layout:
    """Arrays are by variable, equation or term, and by step."""

    def __init__(self, rows: Rows, horizon: int, scale: Scale) -> None:
        self.horizon = horizon
        lower, upper, linear, quadratic, _ = zip(*rows.variables, strict=True)
        table = self._table([*lower, *upper, *linear, *quadratic]).reshape(4, -1, horizon)
        self.lower, self.upper = table[:2] / scale.power_kw
        self.linear = table[2] / scale.price
        self.diagonal = table[3] * (2 * scale.power_kw / scale.price)
        self.rhs = self._table([row.constant for row in rows.equations]) / -scale.power_kw
        self._terms = [
            (number, variable, lag)
            for number, row in enumerate(rows.equations)
            for variable, lag, _ in row.terms
        ]
        self.weights = self._table([weight for row in rows.equations for *_, weight in row.terms])
        if terms := rows.dense_terms:
            self._terms += itertools.product(terms.equations, terms.variables, [0])
            self.weights = np.concatenate([self.weights, terms.weights.reshape(horizon, -1).T])

        cost = rows.dense_cost or DenseCost([], np.empty((horizon, 0, 0)), np.empty((0, horizon)))
        self.coupled, self.hessian = cost.variables, cost.hessian * (scale.power_kw / scale.price)
        self._coupled_linear = cost.linear / scale.price
        self.linear[self.coupled] += self._coupled_linear

    @property
    def structure(self) -> object:
        """Equal for two layouts whose entries have the same places."""
        return self._terms, self.coupled, self.rhs.shape, self.lower.shape

    def places(self) -> tuple[Indices, Indices, Indices]:
        """The entries of A: their rows, their columns, and their places in `weights`."""
        equation, variable, lag = np.array(self._terms, dtype=int).reshape(-1, 3).T[..., None]
        steps = np.arange(self.horizon)
        used = np.flatnonzero(steps >= lag)
        rows, columns = equation * self.horizon + steps, variable * self.horizon + steps - lag
        return rows.ravel()[used], columns.ravel()[used], used

    def places_of_hessian(self) -> tuple[Indices, Indices]:
        """The rows and the columns in P of the entries of `hessian`."""
        index = np.array(self.coupled, dtype=int) * self.horizon + np.arange(self.horizon)[:, None]
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        return rows.ravel(), columns.ravel()

    def coupled_gradient(self, x: Array) -> Array:
        """The gradient of the dense cost alone, by coupled variable and step."""
        return self._coupled_linear + (self.hessian @ x[self.coupled].T[..., None])[..., 0].T

    def _table(self, values: Sequence[ByStep]) -> Array:
        table = np.empty((len(values), self.horizon))
        for number, value in enumerate(values):
            table[number] = value
        return table
