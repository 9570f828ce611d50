"""The bias of one sensor: its reading, less what the model gives for the measured powers.

A sensor may be wrong as well as the model. So a bias is bounded, it is trusted less where it would
relax a limit than where it tightens one, and it fades while its sensor is stuck, absurd or silent.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

from dal_dispatch.arrays import clamp

T = TypeVar("T")

_FADING = 0.7  # what is left of a bias after a step without a believable reading
# A plan that answers a bias changes it, and so overshoots. Letting go slowly damps that.
_RELAXING_GAIN = 0.6

# Voltages, in p.u.
_MOST_ABOVE = 0.08  # the model, that a sensor is corrected for
_MOST_BELOW = 0.05
_MOST_RELAXED = 0.02  # by which a bias may widen the band
_MOST_RAISE = 0.015  # asked of one plan, since raising a voltage may shed load
_RELAXED_AT_FIRST = 0.002  # before a sensor is proven
_RELAXED_AT_ONCE = 0.01  # by one reading
ABSURD_PU = 0.15
_NOISE_PU = 0.004
_STUCK_WITH_NOISE_PU = 0.012  # that the model may move while a reading stays within its noise

# Flows, as shares of the limit that the meter guards.
_MOST_FLOW = 0.5
_MOST_TRACKED_FLOW = 1.0  # of a meter that tracks the model, since most load may be unmetered
_FLOW_NOISE = 0.02
_MOST_RELAXED_FLOW = 0.15
_RELAXED_FLOW_AT_FIRST = 0.01  # before a meter is proven
ABSURD_FLOW = 3.0


class _Reading(NamedTuple):
    measured: complex
    modelled: complex


class Bias(ABC, Generic[T]):
    """Follows the bias of one sensor, and judges whether that sensor is to be believed.

    Call `learn` with each pair of values, and `end_step` after each step.
    """

    # In multiples of `size`: how far the model may move while a reading stays exactly the same,
    # and how far the difference may jump from one reading to the next.
    _STUCK_AFTER: float
    _JUMP: float

    def __init__(self, value: T, size: float) -> None:
        self.value = value
        self.size = size
        self.problem = ""
        self.is_believed = True
        self._unchanged_since: _Reading | None = None
        self._value_before = value  # the reading last changed
        self._difference = 0j
        self._has_learned = False

    def learn(self, measured: complex, modelled: complex) -> None:
        since = self._unchanged_since
        was_believed = self.is_believed
        has_moved = since is not None and measured != since.measured
        if since is None or has_moved:
            self._unchanged_since = since = _Reading(measured, modelled)
            self._value_before = self.value
            self.is_believed = True
        has_jumped = abs(measured - modelled - self._difference) > self._JUMP * self.size
        self._difference = measured - modelled

        doubt = self._doubt(measured, modelled)
        if not doubt and abs(modelled - since.modelled) > self._STUCK_AFTER * self.size:
            doubt = "is stuck"
        if doubt:
            if was_believed:
                self.value = self._faded(self._value_before, 1.0)
            self.is_believed = False
            self.problem = f"{doubt}: its correction fades"
        if self.is_believed:
            is_bounded = self._follow(measured, modelled, has_moved and not has_jumped)
            self.problem = (
                "is too far from the model to be fully corrected for" if is_bounded else ""
            )
            self._has_learned = True

    def end_step(self) -> None:
        if not self._has_learned:
            self.value = self._faded(self.value, _FADING)
        self._has_learned = False

    @abstractmethod
    def _doubt(self, measured: complex, modelled: complex) -> str:
        """Why a reading cannot be true, if it cannot."""

    @abstractmethod
    def _follow(self, measured: complex, modelled: complex, is_proven: bool) -> bool:
        """Move towards a new bias. Returns whether a bound holds it back.

        A sensor is proven if it has moved, and roughly as the model did. Only then may it relax a
        limit by more than a trace.
        """

    @abstractmethod
    def _faded(self, value: T, share: float) -> T:
        """A share of a value, without the part of it that relaxes a limit."""


class VoltageBias(Bias[tuple[float, float]]):
    """A voltage sensor's bias, in p.u.: one for the lower end of the band, one for the upper."""

    _STUCK_AFTER = 0.008  # twice the resolution of a sensor that counts whole volts
    _JUMP = 0.015

    def __init__(self, band: tuple[float, float]) -> None:
        super().__init__((0.0, 0.0), 1.0)
        self.band = band
        self._outside_since: _Reading | None = None
        self._is_stuck_outside = False

    def _doubt(self, measured: complex, modelled: complex) -> str:
        if abs(measured - modelled) > ABSURD_PU:
            return "gives an absurd value"
        # A stuck value may be noisy, so look for one that hardly moves while the model does. Only
        # look outside the band, since control may well hold a true voltage still at a limit.
        since = self._outside_since
        least, most = self.band
        if least - _NOISE_PU <= measured.real <= most + _NOISE_PU:
            self._outside_since = None
            self._is_stuck_outside = False
        elif since is None or abs(measured - since.measured) > _NOISE_PU:
            self._outside_since = _Reading(measured, modelled)
            self._is_stuck_outside = False
        elif abs(modelled - since.modelled) > _STUCK_WITH_NOISE_PU:
            self._is_stuck_outside = True
        return "is stuck" if self._is_stuck_outside else ""

    def _follow(self, measured: complex, modelled: complex, is_proven: bool) -> bool:
        bias = (measured - modelled).real
        low, high = self.value
        most_below = clamp(modelled.real + _MOST_RAISE - self.band[0], 0.0, _MOST_BELOW)
        # To hold a bus below 1 p.u., a plan may shed other load for the sake of drawing more here.
        most_above = _MOST_ABOVE if is_proven else clamp(self.band[1] - 1, high, _MOST_ABOVE)
        self.value = (
            -_tightening(-low, min(-bias, most_below), is_proven),
            _tightening(high, min(bias, most_above), is_proven),
        )
        return not -_MOST_BELOW <= bias <= most_above

    def _faded(self, value: tuple[float, float], share: float) -> tuple[float, float]:
        return share * min(value[0], 0.0), share * max(value[1], 0.0)


def _tightening(old_pu: float, new_pu: float, is_proven: bool) -> float:
    """How far to move a limit inwards, given how far it was and how far the newest reading asks."""
    if new_pu >= old_pu:
        return new_pu
    if is_proven:
        least_pu = max(min(old_pu, 0.0) - _RELAXED_AT_ONCE, -_MOST_RELAXED)
    else:
        least_pu = min(old_pu, -_RELAXED_AT_FIRST)
    return max(old_pu + _RELAXING_GAIN * (new_pu - old_pu), least_pu)


class FlowBias(Bias[complex]):
    """The bias of a power meter, in kW and kvar. `size` is the limit that the meter guards."""

    _STUCK_AFTER = 0.1
    _JUMP = 0.2

    def __init__(self, size: float) -> None:
        super().__init__(0j, size)
        self._modelled = 0j
        self._before_move: _Reading | None = None

    def _doubt(self, measured: complex, modelled: complex) -> str:
        self._modelled = modelled
        is_loaded = abs(modelled.real) > self.size / 2
        if is_loaded and abs((measured + modelled).real) < abs(modelled.real) / 4:
            return "seems to count the wrong way round"
        return "gives an absurd value" if abs(measured - modelled) > ABSURD_FLOW * self.size else ""

    def _follow(self, measured: complex, modelled: complex, is_proven: bool) -> bool:
        bias = measured - modelled
        has_tracked = self._has_tracked(_Reading(measured, modelled))
        most_kva = allowed_kva = _MOST_FLOW * self.size
        if not self._relaxes(bias):
            reached_kva = _MOST_TRACKED_FLOW * self.size if has_tracked else abs(self.value)
            most_kva = allowed_kva = max(most_kva, reached_kva)
        elif abs(modelled) > self.size / 2:
            most_kva = allowed_kva = _MOST_RELAXED_FLOW * self.size
            if not is_proven:
                so_far_kva = abs(self.value) if self._relaxes(self.value) else 0.0
                allowed_kva = clamp(so_far_kva, _RELAXED_FLOW_AT_FIRST * self.size, most_kva)
        self.value = bias * allowed_kva / abs(bias) if abs(bias) > allowed_kva else bias
        return abs(bias) > most_kva + _FLOW_NOISE * self.size

    def _has_tracked(self, reading: _Reading) -> bool:
        """Whether the model's value has just moved, and the reading by about as much."""
        before = self._before_move = self._before_move or reading
        move = reading.modelled - before.modelled
        if abs(move) < _FLOW_NOISE * self.size:
            return False
        self._before_move = reading
        return abs(reading.measured - before.measured - move) < abs(move) / 2

    def _faded(self, value: complex, share: float) -> complex:
        return 0j if self._relaxes(value) else share * value

    def _relaxes(self, bias: complex) -> bool:
        return abs(self._modelled + bias) < abs(self._modelled)
