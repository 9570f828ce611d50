"""The two terms of the branch flow equations that are not linear, around the last solution.

They are a line's squared current l = (P^2 + Q^2) / u' and the angle across it. A QP holds both to
first order, and the curvature of l, times its multiplier, as a cost on moving P and Q. That is
sequential quadratic programming: a solution that repeats itself satisfies the true equations.
"""

from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, shifted
from dal_dispatch.case.scale import Scale

_LEAST_LOSS_PRICE = 0.05  # of the typical price: where losses are free, it still damps the solution
_UNDAMPED_SOLVES = 10  # most steps are over by then, and early moves answer the neighbours
_MOST_DAMPING = 1e3


class Point(NamedTuple):
    """Arrays are by line and step."""

    p: Array
    q: Array
    u: Array  # the squared voltage behind the tap
    loss_price: Array  # the multiplier of l


class Linearisation:
    """`r` and `x` are columns, in p.u. on 1 kW. `per_kw` is the voltage that counts as 1 kW."""

    def __init__(self, r: Array, x: Array, scale: Scale, per_kw: float) -> None:
        self.r, self.x, self._z = r, x, np.hypot(r, x)
        self._scale, self._per_kw = scale, per_kw
        self._last_move: Array | None = None

    def begin(self, steps: int, shift: int | None) -> None:
        self._damping, self._solves = np.ones(steps), 0
        if shift is None or self._last_move is None:
            flat = np.zeros((len(self.r), steps))
            self._move_to(Point(flat, flat, flat + 1, flat + self.r * self._scale.price))
        else:
            self._move_to(Point(*(shifted(values, shift) for values in self.point)))

    def update(self, new: Point, has_angles: bool) -> float:
        """Move to a solution. Returns by how much it misses the true problem, in kW."""
        (p, q, u, loss_price), old, z, scale = new, self.point, self._z, self._scale
        # Far from the agreement, a solution can be one that no feeder carries. The next point
        # must lie well short of voltage collapse, or the solutions would settle beyond it.
        within, sane_u = 1 / np.maximum(3 * z * np.hypot(p, q), 1), np.clip(u, 0.25, 2.25)

        by_p, by_q, by_u = self.current_slopes
        missed = np.abs((p**2 + q**2) / sane_u - (by_p * p + by_q * q + by_u * u))
        error_kw = missed * np.maximum(z, np.abs(loss_price) / scale.price)
        error_kw += missed * z**2 / self._per_kw  # a weak line's voltage feels more of it
        if has_angles:
            (by_sine, by_cosine, angle), (sine, cosine) = self.angle_slopes, self._phasor(new)
            turned = np.arctan2(sine, cosine) - (by_sine * sine + by_cosine * cosine + angle)
            error_kw += np.abs(turned) / self._per_kw / 10
        # The price that the QP put on a flow's move, less the one that the true losses put on it.
        pull = 2 * (self.curvature - loss_price / sane_u) * np.hypot(p - old.p, q - old.q)
        price = np.maximum(np.abs(loss_price) / np.maximum(z, 1e-300), scale.price)
        error_kw += np.abs(pull) / price * scale.power_kw

        self._damp(np.vstack(np.sqrt(z) * [p * within - old.p, q * within - old.q]))
        self._move_to(Point(p * within, q * within, sane_u, loss_price))
        return float(error_kw.sum(axis=0).max())

    def _move_to(self, point: Point) -> None:
        p, q, u, loss_price = self.point = point
        least_price = _LEAST_LOSS_PRICE * self._scale.price * self._z
        self.curvature: Array = np.maximum(np.abs(loss_price), least_price) / u * self._damping
        # l is homogeneous, so to first order it is these times P, Q and u', with no constant.
        self.current_slopes: tuple[Array, ...] = 2 * p / u, 2 * q / u, -(p**2 + q**2) / u**2
        # The angle is the first two times the parts of `_phasor`, plus the third.
        sine, cosine = self._phasor(point)
        square = np.maximum(sine**2 + cosine**2, 0.01)
        self.angle_slopes: tuple[Array, ...] = (
            cosine / square,
            -sine / square,
            np.arctan2(sine, cosine),
        )

    def _phasor(self, point: Point) -> tuple[Array, Array]:
        """The product of the two ends' voltages, times the sine and the cosine of their angle."""
        p, q, u, _ = point
        return self.x * p - self.r * q, u - self.r * p - self.x * q

    def _damp(self, move: Array) -> None:
        """Where the curvature that is left out matters, each solution overshoots the last one.

        The ratio of two successive moves tells by how much, and the next QP takes that much more.
        """
        last, self._last_move = self._last_move, move
        self._solves += 1
        if last is not None and self._solves > _UNDAMPED_SOLVES:
            ratio = (move * last).sum(axis=0) / ((last**2).sum(axis=0) + 1e-18)
            self._damping = np.clip(self._damping * np.clip(1 - ratio, 0.5, 2), 1, _MOST_DAMPING)
