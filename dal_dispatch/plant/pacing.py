"""When a step is over, on a clock that may jump."""


class Pacer:
    """Cuts a clock into periods. With a period of zero, every step is over at once."""

    def __init__(self, period_s: float, *, aligned: bool = False) -> None:
        self._period_s = period_s
        self._aligned = aligned
        self._began_s: float | None = None

    def begin(self, clock_s: float) -> None:
        """Start a period: where the last one ended, so that delays do not add up."""
        if (
            self._began_s is not None
            and 0 <= clock_s - self._began_s - self._period_s < self._period_s / 2
        ):
            self._began_s += self._period_s
        else:  # the first step, or one after a pause or a jump: nothing is caught up on
            self._began_s = clock_s - (clock_s % self._period_s if self._aligned else 0.0)

    def left_s(self, clock_s: float) -> float:
        """Return the time until the period ends. None is left on a clock that has jumped back."""
        if self._began_s is None or clock_s < self._began_s:
            return 0.0
        return max(self._period_s - (clock_s - self._began_s), 0.0)

    def is_over(self, clock_s: float) -> bool:
        return self.left_s(clock_s) == 0
