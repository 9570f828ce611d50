"""The two bounds on a link's slopes, which move when a step shows that they hold it up."""

import numpy as np

from dal_dispatch.arrays import Array, clamp

CEILINGS = 2.0, 1e5
_LEAST_SHARE, _MOST_PROXIMAL = 0.01, 0.25  # the first is a share of the usual proximal weight
_PROXIMAL_FACTOR = 4.0
_LEAST_COSINE, _LEAST_RATIO = 0.7, 0.5  # between two moves, for the second to go on with the first


class Tuning:
    """It lasts for one step on one boundary.

    `ceiling` is the upper bound on the slopes. `proximal_weight` sets the lower one for a child.
    """

    def __init__(self, proximal_weight: float, ceiling: float) -> None:
        self.proximal_weight = self._usual = proximal_weight
        self.ceiling = ceiling
        self._flows: list[Array] = []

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
        those. It may rise further where prices are high, since flows must be closer there. Moves
        are taken over two solves, since successive ones may zigzag.
        """
        self._flows.append(flows.ravel())
        if len(self._flows) < 5:
            return
        first, _, second, _, third = self._flows
        del self._flows[:2]
        earlier, later = second - first, third - second
        along, size = earlier @ later, np.linalg.norm(earlier)
        weight = self.proximal_weight
        if prices_agree:
            weight *= _PROXIMAL_FACTOR
        elif along > size * max(_LEAST_RATIO * size, _LEAST_COSINE * np.linalg.norm(later)):
            weight /= _PROXIMAL_FACTOR
        elif along < 0 or weight > self._usual:
            weight = min(weight * _PROXIMAL_FACTOR, self._usual)
        self.proximal_weight = clamp(weight, _LEAST_SHARE * self._usual, _MOST_PROXIMAL * dearness)
