"""The power flow that joins emulated machines, and gives them their voltages and flows."""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dal_dispatch.arrays import Complex
from dal_dispatch.case.model import Case
from dal_dispatch.devices.emulation.machine import Machine, Meter
from dal_dispatch.devices.meters import LineEnd, line_ends, matching_ends
from dal_dispatch.devices.model import Device
from dal_dispatch.errors import RunError
from dal_dispatch.state import State
from dal_dispatch.units.connection import PHASES

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState


class EmulatedNetwork:
    """A case's network under the power of its machines. `flow` is None if it has no solution.

    `units` has a machine for each unit, and `machines` one for each device by its name.
    """

    def __init__(
        self,
        case: Case,
        devices: Sequence[Device],
        units: Mapping[str, Machine],
        machines: Mapping[str, Machine],
    ) -> None:
        # Imported late, since every node imports this module, and few need SciPy.
        from dal_dispatch.plant.power_flow import AcNetwork

        self._case = case
        self._network = AcNetwork(case)
        self._units = units
        self._machines = machines
        self._devices = devices
        ends = line_ends(case)
        self._ends = {one.name: matching_ends(one, ends)[0] for one in devices if one.line}
        self._bus_number = {bus.id: number for number, bus in enumerate(case.buses)}
        self._unit_number = {unit.id: number for number, unit in enumerate(case.units)}
        self._solved_for: tuple[int, list[complex]] | None = None
        self.flow: AcState | None = None

    def update(self, profile_step: int) -> None:
        """Solve the flow if a power has changed, and show it to the devices."""
        powers = [
            complex(machine.power_kw, machine.power_kvar) if machine else 0j
            for machine in map(self._units.get, self._unit_number)
        ]
        if (profile_step, powers) == self._solved_for:
            return
        self._solved_for = profile_step, powers
        self.flow = self._solve(State(profile_step=profile_step), np.array(powers))
        for device in self._devices:
            machine = self._machines[device.name]
            machine.volts = self._volts(device, machine)
            if isinstance(machine, Meter):
                machine.flow_kva = self._flow_kva(device)

    def _solve(self, state: State, powers: Complex) -> "AcState | None":
        case = self._case
        ahead = self._case.ahead(state)
        try:
            return self._network.solve(
                case.loads_kw(ahead)[:, 0],
                powers.real,
                load_kvar=case.loads_kvar(ahead)[:, 0],
                unit_kvar=powers.imag,
                state=state,
            )
        except RunError:
            return None

    def _volts(self, device: Device, machine: Machine) -> tuple[float, ...]:
        """The voltage to ground of each phase that a device is connected to."""
        if self.flow is None:
            return ()
        number = self._bus_number[device.bus_in(self._case) or ""]
        nominal = 1e3 * self._case.bus_kv(self._case.buses[number]) / math.sqrt(3)
        per_unit = dict(zip(PHASES, self.flow.phase_voltage_pu[number].tolist(), strict=True))
        phases = (machine.unit and machine.unit.phase) or PHASES
        values = (per_unit.get(phase, math.nan) for phase in phases)
        return tuple(nominal * pu for pu in values if math.isfinite(pu))

    def _flow_kva(self, device: Device) -> complex | None:
        """What a grid connection imports, or what leaves a meter's bus on its line."""
        if (flow := self.flow) is None:
            return None
        if device.unit:
            number = self._unit_number[device.unit]
            kva = complex(flow.unit_kw[number], flow.unit_kvar[number])
        else:
            kva = _leaving_kva(flow, self._ends[device.name])
        return kva if cmath.isfinite(kva) else None


def _leaving_kva(flow: "AcState", end: LineEnd) -> complex:
    if end.is_from_end:
        return complex(flow.from_kw[end.number], flow.from_kvar[end.number])
    return -complex(flow.to_kw[end.number], flow.to_kvar[end.number])
