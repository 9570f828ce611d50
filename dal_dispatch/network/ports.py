"""What two neighbours agree on at a boundary line, and how that maps to the line's phases.

Each phase has an active and a reactive power, a squared voltage and an angle. They are sent as the
total (or the mean) of the phases and two differences between them, so that the line's whole active
power comes first, as in every model.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.scale import Scale
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.network.model import ACTIVE_POWER, Quantity, Terminal
from dal_dispatch.units.rows import Sum

REACTIVE_POWER = Quantity("reactive power", is_flow=True, worth=0.1)
SQUARED_VOLTAGE = Quantity("squared voltage", is_flow=False, worth=0.1)
ANGLE = Quantity("angle", is_flow=False, worth=0.1)
_DIFFERENCES = (
    Quantity("difference in active power", is_flow=True, worth=0.1),
    Quantity("difference in reactive power", is_flow=True, worth=0.1),
    Quantity("difference in squared voltage", is_flow=False, worth=0.1),
    Quantity("difference in angle", is_flow=False, worth=0.1),
)
_MOST_LEGS = 3
# A voltage of 0.01 p.u. or an angle of 0.01 rad counts as much as the case's typical power.
_TYPICAL_PU = 0.01

# By the number of legs: orthonormal rows, of which the first weighs all legs alike.
_BASES = {
    1: np.ones((1, 1)),
    2: np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    3: np.array([[1, 1, 1], [1, -1, 0], [1, 1, -2]]) / np.sqrt([[3], [2], [6]]),
}


class LegValues(NamedTuple):
    """The state of one leg. Voltage and angle count from their nominal values, and are in kW."""

    p: Sum
    q: Sum
    u: Sum
    angle: Sum | None  # None where nothing depends on it


def quantities_of(part: Slice) -> tuple[Quantity, ...]:
    """Only a loop across a boundary needs the mean angle."""
    whole = (ACTIVE_POWER, REACTIVE_POWER, SQUARED_VOLTAGE, *([ANGLE] if part.is_meshed else []))
    return whole + _DIFFERENCES * (_MOST_LEGS - 1) if part.case.is_unbalanced else whole


def pu_per_kw(scale: Scale) -> float:
    """The voltage or angle that one kW of their variables stands for."""
    return _TYPICAL_PU / scale.power_kw


def incidence(port: Port) -> Array:
    """The voltage across each leg, from those of the line's conductors.

    A leg runs from a phase to the ground or, where there is none, to the line's last conductor.
    """
    conductors = np.eye(len(port.phases or "a"))
    return conductors if port.is_grounded else conductors[:-1] - conductors[-1]


def nominal_voltages(port: Port) -> Complex:
    """Across each leg."""
    return incidence(port) @ np.exp(1j * np.radians(port.no_load_deg or (0.0,)))


def by_leg(terminal: Terminal, mean_angle: Sum) -> list[LegValues]:
    """The state of each leg of a line. `mean_angle` stands in where that is not agreed.

    The two ends' variables add up to zero, so the to end turns the sign of voltages and angles.
    """
    values, legs = terminal.values, len(incidence(terminal.port))
    has_mean_angle = _has_mean_angle(len(values))
    if not has_mean_angle:
        values = [*values[:3], mean_angle, *values[3:]]
    sign, root = 1.0 if terminal.port.is_from_end else -1.0, math.sqrt(legs)
    states = []
    for weights in _BASES[legs].T.tolist():
        p, q, u, angle = (
            sum((w * x for w, x in zip(weights, values[kind::4], strict=False) if w), Sum())
            for kind in range(4)
        )
        turned = sign * root * angle if has_mean_angle or legs > 1 else None
        states.append(LegValues(p / root, q / root, sign * root * u, turned))
    return states


def unused(values: Sequence[Sum], legs: int) -> Sequence[Sum]:
    """The variables for differences that a line of fewer than three legs does not have."""
    spare = (_MOST_LEGS - legs) * len(_DIFFERENCES)
    return values[len(values) - spare :] if len(values) > len(_DIFFERENCES) else ()


def squared_voltages(terminal: Terminal, scale: Scale) -> dict[str, Sum]:
    """By phase, in p.u. Wires without ground give their mean instead, which has no name."""
    port = terminal.port
    squares = [2 * pu_per_kw(scale) * leg.u + 1.0 for leg in by_leg(terminal, Sum())]
    if port.phases and port.is_grounded:
        return dict(zip(port.phases, squares, strict=True))
    return {"": sum(squares, Sum()) / len(squares)}


def schedule_of(port: Port, series: Mapping[str, Array], last: Array, scale: Scale) -> Array:
    """A line's quantities by step, from the series of case/fallback.py and its last schedule."""

    def by_phase(name: str) -> Array:
        return np.array([series[f"{name}_{x}"] for x in port.phases or ""] or [series[name]])

    kva, voltage = by_phase("kw") + 1j * by_phase("kvar"), by_phase("voltage_pu") + 0j
    if port.phases:
        voltage *= np.exp(1j * np.radians(by_phase("angle_deg")))
    across, legs = incidence(port) @ voltage, len(incidence(port))
    if not port.is_grounded:
        kva = across * kva[:legs] / np.where(voltage[:legs] == 0, 1, voltage[:legs])
    relative = across / nominal_voltages(port)[:, None]
    flows = np.array([kva.real, kva.imag]) * math.sqrt(legs)
    potentials = np.array([(np.abs(relative) ** 2 - 1) / 2, np.angle(relative)])
    potentials /= pu_per_kw(scale) * math.sqrt(legs)
    by_kind = _BASES[legs] @ np.concatenate([flows, -potentials]) * (-1 if port.is_from_end else 1)
    values = by_kind.swapaxes(0, 1).reshape(-1, last.shape[1])
    if not _has_mean_angle(len(last)):
        values = np.delete(values, 3, axis=0)
    elif not port.phases:  # a balanced line's series have no angle
        values[3] = last[3]
    return np.vstack([values, np.zeros_like(last[len(values) :])])


def _has_mean_angle(quantities: int) -> bool:
    return quantities % len(_DIFFERENCES) == 0
