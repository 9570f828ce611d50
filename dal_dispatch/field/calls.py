"""Negotiations that any site may start in the middle of a step: their numbers, and their rate."""

import math

_SLOTS = 200  # in a step; a call has the number of the slot in which it is made
_BURST = 6  # tokens in a full bucket
_RESERVE = 3  # of those, for urgent calls


class Calls:
    """Numbers the calls for a new negotiation within a step, and bounds their rate.

    A site joins whichever call has the highest number. The step's own agreement is number 0.

    The rate is bounded by a token bucket. Every site takes a token for each call, whoever made it,
    so the bound holds for the whole network. Some tokens are kept for urgent calls.
    """

    def __init__(self, period_s: float, per_step: int, least_gap_s: float) -> None:
        self._period_s = period_s
        self._per_s = per_step / period_s
        self._least_gap_s = least_gap_s
        self.number = 0
        self._tokens = float(_BURST)
        self._called_at = -math.inf

    @property
    def begins(self) -> float:
        """The share of the step that was over at the newest call. It is the same at every site."""
        return self.number / _SLOTS

    def allows(self, now: float, *, is_urgent: bool) -> bool:
        needed = 1 if is_urgent else 1 + _RESERVE
        return now >= self._called_at + self._least_gap_s and self._tokens_at(now) >= needed

    def is_newer(self, number: int) -> bool:
        """Whether a neighbour's call is to be joined. No site counts as far as twice the slots."""
        return self.number < number < 2 * _SLOTS

    def next_number(self, elapsed_s: float) -> int:
        """Return a new call's number. It follows the clock, so a restarted site can call too."""
        return max(self.number + 1, int(_SLOTS * elapsed_s / self._period_s))

    def join(self, number: int, now: float, *, is_new: bool) -> None:
        """Go on with that call. One that only overtakes an unfinished call costs no token."""
        self.number = number
        if is_new:
            self._tokens = max(self._tokens_at(now) - 1, 0.0)
            self._called_at = now

    def _tokens_at(self, now: float) -> float:
        return min(self._tokens + self._per_s * (now - self._called_at), _BURST)
