"""The bias of one sensor: its reading, less what the model gives for the measured powers.

A sensor may be wrong as well as the model. So a bias is bounded, it is trusted less where it would
relax a limit than where it tightens one, and it fades while its sensor is stuck, absurd or silent.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dal_dispatch.arrays import clamp

_FADING = 0.7  # what is left of a bias after a step without a believable reading
# A plan that answers a bias changes it, and so overshoots. Letting go slowly damps that.
_RELAXING_GAIN = 0.6

# Voltages, in p.u.
_MOST_ABOVE, _MOST_BELOW, _MOST_RELAXED = 0.08, 0.05, 0.02
_MOST_RAISE = 0.015  # asked of one plan, since raising a voltage may shed load
_RELAXED_AT_FIRST, _RELAXED_AT_ONCE = 0.002, 0.01
_ABSURD_PU = 0.15

# Flows, as shares of the limit that the meter guards.
_MOST_FLOW, _MOST_RELAXED_FLOW = 0.5, 0.1


class _Reading(NamedTuple):
    measured: complex
    modelled: complex


class Bias(ABC):
    """Call `learn` with each pair of values, and `end_step` after each step."""

    # The model may move this far, in multiples of `size`, while a reading stays exactly the same.
    _STUCK_AFTER: float

    def __init__(self, size: float) -> None:
        self.size = size
        self.problem = ""
        self.is_believed = True
        self._unchanged_since: _Reading | None = None
        self._has_learned = False

    def learn(self, measured: complex, modelled: complex) -> None:
        before = self._unchanged_since
        has_moved = before is not None and measured != before.measured
        if before is None or has_moved:
            self._unchanged_since = before = _Reading(measured, modelled)
            self.is_believed = True
        if abs(modelled - before.modelled) > self._STUCK_AFTER * self.size:
            self._distrust("is stuck")
        elif doubt := self._doubt(measured, modelled):
            self._distrust(doubt)
        if self.is_believed:
            is_bounded = self._follow(measured, modelled, has_moved)
            self.problem = "is too far from the model to be fully corrected for" * is_bounded
            self._has_learned = True

    def end_step(self) -> None:
        if not self._has_learned:
            self._fade()
        self._has_learned = False

    def _distrust(self, cause: str) -> None:
        self.is_believed, self.problem = False, f"{cause}: its correction fades"

    @abstractmethod
    def _doubt(self, measured: complex, modelled: complex) -> str:
        """Why a reading cannot be true, if it cannot."""

    @abstractmethod
    def _follow(self, measured: complex, modelled: complex, has_moved: bool) -> bool:
        """Move towards a new bias. Returns whether a bound holds it back."""

    @abstractmethod
    def _fade(self) -> None: ...


class VoltageBias(Bias):
    """`low` moves the lower end of the band, and `high` the upper one."""

    _STUCK_AFTER = 0.008  # twice the resolution of a sensor that counts whole volts

    def __init__(self, band: tuple[float, float]) -> None:
        super().__init__(1.0)
        self.band = band
        self.low = self.high = 0.0
        self._outside_since: _Reading | None = None

    def _doubt(self, measured: complex, modelled: complex) -> str:
        if abs(measured - modelled) > _ABSURD_PU:
            return "gives an absurd value"
        # A stuck value may be noisy. Outside the band, it is no controller that holds it still.
        since, (least, most) = self._outside_since, self.band
        if least - 0.005 <= measured.real <= most + 0.005:
            self._outside_since = None
        elif since is None or abs(measured - since.measured) > 0.004:
            self._outside_since = _Reading(measured, modelled)
        elif abs(modelled - since.modelled) > 0.012:
            return "is stuck"
        return ""

    def _follow(self, measured: complex, modelled: complex, has_moved: bool) -> bool:
        bias = (measured - modelled).real
        most_below = clamp(modelled.real + _MOST_RAISE - self.band[0], 0.0, _MOST_BELOW)
        self.high = _tightening(self.high, min(bias, _MOST_ABOVE), has_moved)
        self.low = -_tightening(-self.low, min(-bias, most_below), has_moved)
        return not -_MOST_BELOW <= bias <= _MOST_ABOVE

    def _fade(self) -> None:
        self.low, self.high = _FADING * min(self.low, 0.0), _FADING * max(self.high, 0.0)


def _tightening(old_pu: float, new_pu: float, has_moved: bool) -> float:
    """How far to move a limit inwards. Only a sensor that is seen to move lets it far out."""
    if new_pu >= old_pu:
        return new_pu
    if has_moved:
        least_pu = max(min(old_pu, 0.0) - _RELAXED_AT_ONCE, -_MOST_RELAXED)
    else:
        least_pu = min(old_pu, -_RELAXED_AT_FIRST)
    return max(old_pu + _RELAXING_GAIN * (new_pu - old_pu), least_pu)


class FlowBias(Bias):
    """In kW and kvar. `size` is the limit that the meter guards."""

    _STUCK_AFTER = 0.1

    def __init__(self, size: float) -> None:
        super().__init__(size)
        self.kva = 0j

    def _doubt(self, measured: complex, modelled: complex) -> str:
        is_loaded = abs(modelled.real) > self.size / 2
        if is_loaded and abs((measured + modelled).real) < abs(modelled.real) / 4:
            return "seems to count the wrong way round"
        return "gives an absurd value" if abs(measured - modelled) > 3 * self.size else ""

    def _follow(self, measured: complex, modelled: complex, has_moved: bool) -> bool:
        bias = measured - modelled
        most_kva = _MOST_FLOW * self.size
        if abs(modelled) > self.size / 2 and abs(measured) < abs(modelled):
            most_kva = _MOST_RELAXED_FLOW * self.size
        is_bounded = abs(bias) > most_kva
        self.kva = bias * most_kva / abs(bias) if is_bounded else bias
        return is_bounded

    def _fade(self) -> None:
        self.kva *= _FADING
