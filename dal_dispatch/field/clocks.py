"""How far the neighbours' clocks are from a site's own."""

import math
from collections import deque

from dal_dispatch.documents.text import printable

# Offsets between clocks, as shares of a step.
HARMLESS = 0.11  # a tenth does no harm, and the rest allows for the error of measuring it
WORTH_WAITING = 0.25  # the longest wait for a neighbour's step, or for a jump to be undone

_SAMPLES = 5  # of each neighbour's clock


class Clocks:
    """Finds jumps of a site's own clock, and the offsets of its neighbours' clocks.

    Each clock is kept as its lead on the monotonic one, so a jump of ours shows at once. The site
    follows such a jump only once it has lasted for a quarter of a step.
    """

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._leads_s: dict[str, deque[float]] = {}
        self._heard_at: dict[str, float] = {}
        self._own_lead_s: float | None = None
        self._read_lead_s: float | None = None  # differs from the own one during a jump
        self._jumped_at = -math.inf

    def tick(self, now: float, utc_s: float) -> float:
        """Read the own clock. Returns by how much it has jumped, or 0 if by nothing of note."""
        lead_s = utc_s - now
        jump_s = 0.0 if self._read_lead_s is None else lead_s - self._read_lead_s
        self._read_lead_s = lead_s
        if self._is_harmless(jump_s):
            jump_s = 0.0
        elif not self._is_doubted(lead_s - jump_s):
            self._jumped_at = now
        if not self._is_doubted(lead_s) or now - self._jumped_at >= WORTH_WAITING * self._period_s:
            self._own_lead_s = lead_s
        return jump_s

    def believed(self, utc_s: float) -> float:
        """Return a reading of the site's clock, less any jump that it does not follow yet."""
        if self._own_lead_s is None or self._read_lead_s is None:
            return utc_s
        return utc_s + (self._own_lead_s - self._read_lead_s)

    def hear(self, neighbour: str, their_utc_s: float, now: float) -> None:
        self._leads_s.setdefault(neighbour, deque(maxlen=_SAMPLES)).append(their_utc_s - now)
        self._heard_at[neighbour] = now

    def behind_by(self, now: float, least_s: float = -math.inf) -> list[str]:
        """Return the living neighbours that are over `least_s` behind, yet worth waiting for."""
        patience_s = WORTH_WAITING * self._period_s
        offsets_s = self._offsets_s(now - patience_s)
        return [
            name
            for name, ahead_s in offsets_s.items()
            if max(least_s, -patience_s) < -ahead_s <= patience_s
        ]

    def ahead_by(self, now: float, least_s: float) -> list[str]:
        """Return the living neighbours that are over `least_s` ahead."""
        offsets_s = self._offsets_s(now - self._period_s)
        return [name for name, ahead_s in offsets_s.items() if ahead_s > least_s]

    def problems(self, now: float) -> dict[str, str]:
        return {
            f"the clock of {printable(name)}": f"is {abs(ahead_s):.2f} s"
            f" {'ahead of' if ahead_s > 0 else 'behind'} ours"
            for name, ahead_s in self._offsets_s(now - self._period_s).items()
            if not self._is_harmless(ahead_s)
        }

    def _is_harmless(self, offset_s: float) -> bool:
        return abs(offset_s) <= HARMLESS * self._period_s

    def _is_doubted(self, lead_s: float) -> bool:
        return self._own_lead_s is not None and not self._is_harmless(lead_s - self._own_lead_s)

    def _offsets_s(self, heard_since: float) -> dict[str, float]:
        # Delay only ever makes a clock look late, so the greatest lead is the truest.
        return {
            name: max(leads_s) - self._own_lead_s
            for name, leads_s in self._leads_s.items()
            if self._own_lead_s is not None and self._heard_at[name] >= heard_since
        }
