"""The two bounds on a link's slopes, which move when a step shows that they hold it up."""

from enum import Enum, auto

import numpy as np

from dal_dispatch.arrays import Array, clamp

CEILINGS = 2.0, 1e5
_LEAST_SHARE, _MOST_PROXIMAL = 0.01, 0.25  # the first is a share of the usual proximal weight
_FACTOR = 4.0  # by which a bound moves after two solves
_LEAST_COSINE, _LEAST_RATIO = 0.7, 0.5  # between two moves, for the second to go on with the first


class _Trend(Enum):
    GOES_ON = auto()
    TURNS = auto()
    FADES = auto()


class _Course:
    """Compares the last two moves of some values. A move spans two solves, since one may zigzag."""

    def __init__(self) -> None:
        self._values: list[Array] = []

    def trend(self, values: Array) -> _Trend | None:
        """Take in the values of a solve. Returns None unless they complete a further move."""
        self._values.append(values.flatten())
        if len(self._values) < 5:
            return None
        first, _, second, _, third = self._values
        del self._values[:2]
        earlier, later = second - first, third - second
        along, size = earlier @ later, np.linalg.norm(earlier)
        if along > size * max(_LEAST_RATIO * size, _LEAST_COSINE * np.linalg.norm(later)):
            return _Trend.GOES_ON
        return _Trend.TURNS if along < 0 else _Trend.FADES


class Tuning:
    """The bounds on one link's slopes, for one step on one boundary.

    The upper bound is the lower of `ceiling` and `early_ceiling`. `proximal_weight` sets the lower
    bound for a child.
    """

    def __init__(self, proximal_weight: float, ceiling: float, early_ceiling: float) -> None:
        self.proximal_weight = self._usual = proximal_weight
        self.ceiling = ceiling
        self.early_ceiling = self._first_ceiling = early_ceiling
        self._flows, self._prices = _Course(), _Course()

    def see_prices(self, prices: Array) -> None:
        """Raise the early ceiling while the prices keep moving one way, and lower it if they turn.

        Prices that drift have far to go, and steeper slopes take them there. Prices that swing are
        near their end, where steep slopes would overshoot from one limit to another.
        """
        if self._first_ceiling >= CEILINGS[1]:
            return
        trend = self._prices.trend(prices)
        if trend is _Trend.GOES_ON:
            self.early_ceiling = min(self.early_ceiling * _FACTOR, CEILINGS[1])
        elif trend is _Trend.TURNS:
            self.early_ceiling = max(self.early_ceiling / _FACTOR, self._first_ceiling)

    def see_gap(self, flows_agree: bool) -> None:
        """Lower the ceiling while the link's flows agree, and raise it otherwise.

        Between two rigid ends, the prices drift in each round by the weight times the difference
        in flow. If that difference is within the tolerance, a lower weight lets the prices agree
        too. If it is not, a higher one takes them quickly to where one end gives way.
        """
        self.ceiling = clamp(self.ceiling * (0.5 if flows_agree else 2.0), *CEILINGS)

    def see_flows(self, flows: Array, prices_agree: bool, dearness: float) -> None:
        """Lower the proximal weight while the flows keep moving one way, and raise it if they turn.

        Where costs are nearly flat, each solve moves a flow by only the difference in price over
        that weight. Once the prices agree, what is left are ties, and a higher weight settles
        those. It may rise further where prices are high, since flows must be closer there.
        """
        if (trend := self._flows.trend(flows)) is None:
            return
        weight = self.proximal_weight
        if prices_agree:
            weight *= _FACTOR
        elif trend is _Trend.GOES_ON:
            weight /= _FACTOR
        elif trend is _Trend.TURNS or weight > self._usual:
            weight = min(weight * _FACTOR, self._usual)
        self.proximal_weight = clamp(weight, _LEAST_SHARE * self._usual, _MOST_PROXIMAL * dearness)
