"""Limits on apparent power, p^2 + q^2 <= s^2, in a QP.

The QP holds the square around the circle that touches it in the direction of the last solution,
and the circle's curvature as a cost on moving sideways.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, shifted
from dal_dispatch.case.scale import Scale
from dal_dispatch.units.rows import ByStep, Rows, Sum

_LEAST_PRICE = 1e-3  # of the typical one


class _Tangent(NamedTuple):
    angle: ByStep = 0.0
    price: ByStep = 0.0  # the limit's multiplier, or more while solutions keep leaving the circle
    excess_kva: ByStep = 0.0


class _Square(NamedTuple):
    key: Hashable
    p: Sum
    q: Sum
    outwards: Sum  # the power in the direction of the last solution
    kva: float
    equation: int  # that defines `outwards`


class Circles:
    """The last direction of each limit, from step to step."""

    def __init__(self) -> None:
        self.tangents: dict[Hashable, _Tangent] = {}

    def begin(self, shift: int | None) -> None:
        self.tangents = {
            key: _Tangent(*shifted(np.array(tangent), shift))
            for key, tangent in self.tangents.items()
            if shift is not None
        }

    def aim(self, key: Hashable, p: Array, q: Array) -> None:
        """Start a limit that is new to the QP in the direction of this flow."""
        self.tangents[key] = _Tangent(np.arctan2(q, p), np.zeros_like(p), np.zeros_like(p))


class Squares:
    """The limits in one QP."""

    def __init__(self, circles: Circles, rows: Rows) -> None:
        self._circles, self._rows = circles, rows
        self._added: list[_Square] = []

    def add(self, key: Hashable, p: Sum, q: Sum, kva: float, price: float | None = None) -> None:
        """Hold p and q within `kva`. With a `price`, the limit may be exceeded at that cost."""
        rows, last = self._rows, self._circles.tangents.get(key, _Tangent())
        cosine, sine = np.cos(last.angle), np.sin(last.angle)
        curvature = last.price / (2 * kva or 1)
        outwards = rows.variable(-kva, kva)
        if price is None:
            sideways = rows.variable(-kva, kva, quadratic=curvature)
        else:
            outwards, sideways = outwards + rows.beyond(price), rows.variable(quadratic=curvature)
        rows.equal(sideways, cosine * q - sine * p)
        equation = rows.equal(cosine * p + sine * q, outwards)
        self._added.append(_Square(key, p, q, outwards, kva, equation))

    def review(self, x: Array, multipliers: Array, scale: Scale) -> float:
        """Turn each square towards a solution. Returns the largest error of the QP, in kW."""
        error_kw, tangents = 0.0, self._circles.tangents
        for key, p, q, outwards, kva, equation in self._added:
            last, kw, kvar = tangents.get(key, _Tangent()), p.value(x), q.value(x)
            angle, price = np.arctan2(kvar, kw), np.abs(multipliers[equation])
            allowed_kva = np.maximum(np.abs(outwards.value(x)), kva)
            excess_kva = np.maximum(np.hypot(kw, kvar) - allowed_kva, 0)

            # Where nothing else cares, solutions would hop from corner to corner of the squares.
            is_hopping = (excess_kva > last.excess_kva / 2) & (excess_kva > 1e-4 * kva)
            raised = 3 * last.price + _LEAST_PRICE * scale.price
            least = np.minimum(np.where(is_hopping, raised, last.price / 3), scale.price)
            tangents[key] = _Tangent(angle, np.maximum(price, least), excess_kva)

            # A small limit's excess counts for more, and so does a move that only the QP priced.
            weight = max(scale.power_kw / (5 * kva or 1), 1)
            pull = np.abs((last.price - price) * np.sin(angle - last.angle))
            pull_kw = pull / np.maximum(price, scale.price) * scale.power_kw
            error_kw = max(error_kw, float((weight * excess_kva + pull_kw).max()))
        return error_kw
