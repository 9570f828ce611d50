"""The primitive admittance matrix of each part of a network.

Voltages are per unit, and power is in kVA. So an admittance is the kVA that it draws at 1 p.u.,
and the power into a node is V conj(Y V). The one node of a balanced bus carries all phases' power.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.elements import Line, Triangle
from dal_dispatch.units.connection import NEUTRAL, Leg
from dal_dispatch.units.grid import Grid

# A line below this impedance, per unit on 1 MVA, is a closed switch or an ideal transformer.
SWITCH_PU = 1e-7
# The share of a transformer's rating that ties each ungrounded winding to the ground, as a
# reactance. Without it, the voltages to ground behind a delta winding would have no value.
_ANTI_FLOAT = 1e-6
# Checks, slices and power flows each make the circuit of the same lines. They share the matrices,
# so nobody may change one.
remembered = functools.lru_cache(maxsize=2**14)


def base_ohm(kv: float, *, is_unbalanced: bool) -> float:
    """The impedance that draws 1 kVA from a node at 1 p.u., for a line-to-line voltage."""
    return 1000 * kv**2 / (3 if is_unbalanced else 1)


def rated_pu(legs: Sequence[Leg], rated_kv: float | None, bus_kv: float) -> float:
    """The rated voltage across each of some legs, per unit of a phase's voltage to ground.

    As on a nameplate, `rated_kv` is line-to-line for several phases, and else across the leg.
    """
    is_wye = legs[0][1] in (None, NEUTRAL)
    if rated_kv is None:
        return 1.0 if is_wye else math.sqrt(3)
    is_line_to_line = is_wye and (len(legs) > 1 or not legs[0][0])
    return rated_kv / bus_kv * (1.0 if is_line_to_line else math.sqrt(3))


def incidence(legs: Sequence[Leg], conductors: Sequence[str]) -> Array:
    """The matrix that gives the voltage across each leg from those of the conductors."""
    matrix = np.zeros((len(legs), len(conductors)))
    for row, (one, other) in enumerate(legs):
        matrix[row, conductors.index(one)] = 1
        if other is not None:
            matrix[row, conductors.index(other)] = -1
    return matrix


def series_ohm(line: Line, count: int | None) -> Complex:
    """The impedance matrix of a line with `count` conductors, or of a balanced one for None."""
    if line.r_matrix_ohm:
        return _symmetric(line.r_matrix_ohm) + 1j * _symmetric(line.x_matrix_ohm)
    return _sequence_ohm(line, count)


@remembered
def is_switch(line: Line, kv: float) -> bool:
    """Whether a line has no impedance to speak of, at a line-to-line voltage."""
    if line.windings or not line.has_impedance:
        return False
    return bool(
        np.abs(series_ohm(line, 3 if line.names_phases else None)).max() < SWITCH_PU * kv**2
    )


@remembered
def line_admittance(line: Line, kv: float, *, is_unbalanced: bool) -> Complex:
    """The matrix of a line without windings, for its from conductors and then its to conductors."""
    count = len(line.conductors[0]) if is_unbalanced else None
    ohm = series_ohm(line, count)
    base = base_ohm(kv, is_unbalanced=is_unbalanced)
    if np.abs(ohm).max() < SWITCH_PU * kv**2:
        # A switch gets the least reactance that counts. So it has a flow of its own, and no loss.
        ohm = 1j * SWITCH_PU * kv**2 * np.eye(len(ohm))
    if line.b_matrix_microsiemens:
        charging = _symmetric(line.b_matrix_microsiemens)
    else:
        zero = line.b_microsiemens if line.b0_microsiemens is None else line.b0_microsiemens
        charging = _from_sequences(line.b_microsiemens, zero, count).real
    series = np.linalg.inv(ohm / base)
    own = series + 0.5e-6j * charging * base
    tap = cmath.rect(line.ratio, math.radians(line.shift_deg))
    from_rows = np.hstack([own / abs(tap) ** 2, -series / tap.conjugate()])
    return np.vstack([from_rows, np.hstack([-series / tap, own])])


@remembered
def transformer_admittance(line: Line, from_kv: float, to_kv: float) -> Complex:
    """The matrix of a line with windings. Each leg is a transformer on a core of its own."""
    assert line.rating_kva is not None
    start, end = line.conductors
    size = len(start) + len(end)
    leg_count = len(line.windings[0].legs)
    # By winding and leg: the voltage across it, per unit of its tapped rating.
    across = np.zeros((len(line.windings), leg_count, size))
    to_ground = np.zeros(size)
    sixths = round((line.lag_deg - line.winding_lag_deg) / 60)
    for number, winding in enumerate(line.windings):
        conductors, kv = (end, to_kv) if number else (start, from_kv)
        columns = slice(len(start), size) if number else slice(len(start))
        legs = incidence(winding.legs, conductors)
        if number:  # The reverse of the leg before lags by 60 degrees.
            legs = (-1) ** sixths * np.roll(legs, -sixths, axis=0)
        turns = rated_pu(winding.legs, winding.kv, kv) * winding.tap
        across[number, :, columns] = (-legs if winding.reversed else legs) / turns
        if winding.legs[0][1] is not None:
            to_ground[columns] += _ANTI_FLOAT / 2 * np.abs(legs).sum(axis=0) / turns**2
    matrix = np.einsum("vli,vw,wlj->ij", across, _between_windings(line), across)
    if (line.r0_percent, line.x0_percent) != (None, None):
        zero = replace(
            line,
            r_percent=line.r_percent if line.r0_percent is None else line.r0_percent,
            x_percent=line.x_percent if line.x0_percent is None else line.x0_percent,
        )
        common = across.sum(axis=1)  # what the three legs have in common is their zero sequence
        matrix += common.T @ (_between_windings(zero) - _between_windings(line)) @ common / 3
    return (matrix - 1j * np.diag(to_ground)) * line.rating_kva / leg_count


def source_ohm(grid: Grid, count: int | None) -> Complex | None:
    """The impedance matrix behind a grid connection, or None if it holds its bus's voltage."""
    ohm = _sequence_ohm(grid, count)
    return ohm if ohm.any() else None


def short_circuit_pu(line: Line) -> Complex:
    """The impedance matrix of a transformer's later windings, with the first one shorted."""
    assert line.rating_kva is not None
    count = len(line.windings)
    pairs = list(itertools.combinations(range(count), 2))
    percent = np.broadcast_to(np.array(line.r_percent) + 1j * np.array(line.x_percent), len(pairs))
    least = SWITCH_PU * line.rating_kva / 1000
    short = np.zeros((count, count), dtype=complex)
    for (one, other), value in zip(pairs, percent / 100, strict=True):
        short[one, other] = short[other, one] = value if abs(value) > least else 1j * least
    return (short[1:, :1] + short[:1, 1:] - short[1:, 1:]) / 2


def _between_windings(line: Line) -> Complex:
    """The admittances between the windings of one leg, per unit of its rating."""
    count = len(line.windings)
    drops = np.hstack([np.ones((count - 1, 1)), -np.eye(count - 1)])
    matrix = drops.T @ np.linalg.inv(short_circuit_pu(line)) @ drops
    matrix[1, 1] += complex(line.no_load_percent, -line.magnetising_percent) / 100
    return matrix


def _sequence_ohm(entry: Line | Grid, count: int | None) -> Complex:
    positive = complex(entry.r_ohm or 0, entry.x_ohm or 0)
    zero = complex(
        positive.real if entry.r0_ohm is None else entry.r0_ohm,
        positive.imag if entry.x0_ohm is None else entry.x0_ohm,
    )
    return _from_sequences(positive, zero, count)


def _from_sequences(positive: complex, zero: complex, count: int | None) -> Complex:
    """The matrix of `count` phases of a transposed three-phase line."""
    if count is None:
        return np.array([[positive]], dtype=complex)
    return np.eye(count, dtype=complex) * positive + (zero - positive) / 3


def _symmetric(rows: Triangle) -> Array:
    size = range(len(rows))
    return np.array([[rows[max(i, j)][min(i, j)] for j in size] for i in size], dtype=float)
