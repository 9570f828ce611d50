"""The limits of the network, moved by what measurements have shown the model to miss.

A *bias* is a sensor's reading, less what the model gives for the measured powers. A model of the
lines holds its own values plus the bias against each limit.
"""

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Bus, Case
from dal_dispatch.state import State
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.unit import Unit


def voltage_band(case: Case, bus: Bus, state: State, phase: str = "") -> tuple[float, float]:
    """The least and the most voltage that the model may give at a bus, or at one of its phases.

    A phase takes its own bias. Without one it takes the worst of the bus, and is never let further
    out than its band by what was measured on another phase.
    """
    least, most = case.voltage_band(bus)
    if not (biases := state.voltage_bias_pu.get(bus.id)):
        return least, most
    if phase in biases:
        low, high = biases[phase]
    else:
        low = min(bias for bias, _ in biases.values())
        high = max(bias for _, bias in biases.values())
        if phase:
            low, high = min(low, 0.0), max(high, 0.0)
    least, most = least - low, most - high
    middle = (least + most) / 2
    return min(least, middle), max(most, middle)


def line_kva(state: State, number: int) -> complex:
    """What a line carries beyond the model's from-to flow. `number` is its place in the case."""
    key = str(number)
    return complex(state.line_bias_kw.get(key, 0.0), state.line_bias_kvar.get(key, 0.0))


def unit_kva(state: State, unit: str) -> complex:
    """What a grid connection supplies beyond the model's power."""
    return complex(state.grid_bias_kw.get(unit, 0.0), state.grid_bias_kvar.get(unit, 0.0))


def delivered_kw(unit: Unit, ahead: Horizon) -> tuple[Array, Array]:
    """By step, the least and the most power of a unit that does not follow its set points."""
    least, most = (np.full(ahead.steps, kw) for kw in ahead.state.kw_range[unit.id])
    if isinstance(unit, Solar):  # it cannot give more than the sun does
        least, most = np.minimum([least, most], unit.offer_kw(ahead))
    return least, most
