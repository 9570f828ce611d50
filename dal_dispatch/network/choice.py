"""Which of many candidates, such as loads to shed or lines to watch, get variables in the QP."""

import numpy as np

from dal_dispatch.arrays import Array


class Choice:
    """Chooses candidates by their *urgency*, which is above 1 if a solution is wrong without them.

    Those above `near` are taken in ahead of need, as long as there are no more than `few`.
    """

    def __init__(self, count: int, *, near: float, few: int) -> None:
        self.is_chosen, self._urgency = np.zeros(count, dtype=bool), np.zeros(count)
        self._near, self._few = near, few

    def begin(self, *, is_warm: bool) -> None:
        """Let go of those that were far from needed in the last step."""
        self.is_chosen &= is_warm & (self._urgency > self._near)

    def review(self, urgency: Array) -> Array:
        """Take in the most urgent ones. Returns by how much each missing one was above 1."""
        self._urgency, count = urgency, int(self.is_chosen.sum())
        missing = np.where(self.is_chosen, 0.0, urgency)
        needed, near = int((missing > 1).sum()), int((missing > self._near).sum())
        of_needed = min(needed, max(count, self._few))  # so their number at most doubles
        of_near = min(near, self._few - count)
        if (taken := max(of_needed, of_near)) > 0:
            self.is_chosen[np.argsort(-missing, kind="stable")[:taken]] = True
        return np.maximum(missing - 1, 0.0)
