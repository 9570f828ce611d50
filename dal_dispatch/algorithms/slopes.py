"""The slope of a subsystem's own curve for each neighbour, worked out only where it has changed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.qp.curvature import Curvature
from dal_dispatch.qp.program import Solution
from dal_dispatch.qp.weights import Weight

SOFTENING = np.array([[0.5], [0.3]])  # the shares of the open flow and price gaps
LARGEST_WEIGHT = 5e8  # at any price. A neighbour refuses a value of 1e9 as absurd
_BINDING = 1e-5  # the multiplier from which a limit binds
_SMALL_GAP = 1e-3  # which softens the limits too little to matter
_GAP_FACTOR, _PRICE_FACTOR = 3.0, 1.5  # by which either may change while the slopes are kept


class _Conditions(NamedTuple):
    """What the slopes depend on in the subsystem itself."""

    binding: bytes
    gap: float
    dearness: Array

    def fit(self, now: "_Conditions") -> bool:
        """Whether slopes that were worked out under these conditions hold under those `now`."""
        ratios = now.dearness / self.dearness
        return (
            self.binding == now.binding
            and self.gap <= max(_GAP_FACTOR * now.gap, _SMALL_GAP)
            and max(ratios.max(), 1 / ratios.min()) < _PRICE_FACTOR
        )


class Slopes:
    """It lasts from step to step, for as long as the QP and its links keep their structure."""

    def __init__(self, solution: Solution) -> None:
        self._links = solution.boundary.links
        self._curvature = Curvature(solution.layout, [*self._links.values()])
        self._conditions: _Conditions | None = None
        self._weights: Mapping[str, Weight] = {}
        self._ranges: Mapping[str, tuple[float, float]] = {}
        self._slopes: dict[str, Weight] = {}

    def suit(self, solution: Solution) -> bool:
        return solution.boundary.links == self._links and self._curvature.suits(solution.layout)

    def forget(self) -> None:
        self._conditions = None

    def at(
        self,
        solution: Solution,
        moved: Array,
        weights: Mapping[str, Weight],
        ranges: Mapping[str, tuple[float, float]],
    ) -> Mapping[str, Weight]:
        """Return the slope for each neighbour, with its eigenvalues within that one's range.

        `moved` is how far the solution's flows and prices are from the neighbours' anchors.
        Raises LinAlgError if rounding defeats the algebra.
        """
        gaps = SOFTENING * moved.max(axis=1) + 1e-5
        binding = (np.abs(solution.push) > _BINDING) * np.sign(solution.push).astype(np.int8)
        now = _Conditions(binding.tobytes(), gaps.max(), dearness(solution.prices))
        last, self._conditions = self._conditions, None  # in case that the algebra fails
        if last and last.fit(now) and ranges == self._ranges:
            # A slope stands for all that lies behind a link, but not for that link's own weight.
            changed = {name for name in weights if not weights[name].equals(self._weights[name])}
            outdated = [name for name in weights if changed - {name}]
            conditions = last._replace(gap=max(last.gap, now.gap)) if outdated else last
        else:
            outdated, conditions = list(weights), now
        if outdated:
            self._curvature.update(solution, [*weights.values()], gaps)
        for link, (name, rows) in enumerate(self._links.items()):
            if name in outdated:
                (least, most), factors = ranges[name], now.dearness[rows]
                most = min(most, LARGEST_WEIGHT / factors.max())
                stiffness = self._curvature.stiffness(link)
                self._slopes[name] = weights[name].form.nearest(stiffness, least, most, factors)
        self._conditions, self._weights, self._ranges = conditions, weights, ranges
        return self._slopes

    def felt(self, neighbour: str, force: Array) -> Array:
        """Return what a neighbour would feel of a force on the boundary's variables."""
        return self._curvature.felt([*self._links].index(neighbour), force)


def dearness(prices: Array) -> Array:
    """Return the factor by which weights grow where prices are above the typical one."""
    return np.maximum(np.abs(prices), 1.0)
