"""The simulator's side of plant.py: a circuit that takes set points and gives measurements.

Loads and sun follow the circuit's own shapes, and its regulators and capacitors move as its
controls say. The case tells which elements are units, and which subsystem each belongs to.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from dal_dispatch.importers.network import Notes
from dal_dispatch.importers.opendss.script import Script

# The classes in which each kind of unit is sought.
CLASSES = {
    "solar": ("pvsystem", "generator"),
    "storage": ("storage",),
    "generator": ("generator",),
    "flexible_load": ("load",),
}


class Feeder:
    def __init__(self, path: Path, case) -> None:
        # Script runs the file as `import` does, so that Show, Export and the like do nothing.
        self.dss, self.case = Script(path, Notes()).engine, case
        self.owner = {bus: name for name, buses in case.subsystems.items() for bus in buses}
        self.kv = {bus.id: bus.base_kv or case.base_kv for bus in case.buses}
        names = {name.lower() for name in self.dss.Circuit.AllElementNames()}
        self.units = {self._element_of(x, names): x for x in case.units if x.kind != "grid"}
        self.loads = {}  # by element: its bus, and its kW and kvar before any shape
        for load in self.dss.Loads:
            element, bus = f"load.{load.Name()}", self.dss.CktElement.BusNames()[0].split(".")[0]
            if element not in self.units and bus.lower() in self.owner:
                factor = self.dss.Solution.LoadMult() if load.Status() == 0 else 1
                self.loads[element] = bus.lower(), factor * complex(load.kW(), load.kvar())
        self.shapes = {element: self._shape_of(element) for element in (*self.loads, *self.units)}
        self.irradiance = {}
        for element in self.units:  # From now on, each does what it is told at any voltage.
            self.dss(f"Edit {element} model=1 vminpu=0.5 vmaxpu=1.5")
            if element.startswith("pvsystem."):
                self.dss(f"Edit {element} %cutin=0 %cutout=0 WattPriority=yes")
                self.irradiance[element] = self._number(element, "irradiance")
            elif element.startswith("storage."):
                self.dss(f"Edit {element} DispMode=external")
        # In this mode OpenDSS applies no shapes itself, but moves each battery's charge on.
        self.dss(f"Set LoadMult=1 GenMult=1 mode=time stepsize={case.step_minutes}m number=1")
        self.taken_kwh = {unit.id: 0.0 for unit in case.flexible_loads}
        self.sensors: dict[str, dict] = defaultdict(dict)  # by bus and phase, after the last step

    def measure(self, step: int) -> dict[str, dict]:
        """What each subsystem's meters show at the start of a step."""
        measured = {name: defaultdict(dict) for name in self.case.subsystems}
        for bus, kw in self._bus_load_kw(step).items():
            measured[self.owner[bus]]["load_kw"][bus] = kw
        for bus, phases in self.sensors.items():
            measured[self.owner[bus]]["phase_voltage_pu"][bus] = phases
        for element, unit in self.units.items():
            own = measured[self.owner[unit.bus]]
            if unit.kind == "solar":
                own["available_kw"][unit.id] = self._shaped(element, unit.peak_kw, step).real
            elif unit.kind == "storage":
                own["soc"][unit.id] = min(self._number(element, "%stored") / 100, 1)
            elif unit.kind == "flexible_load":
                own["energy_kwh"][unit.id] = self.taken_kwh[unit.id]
        return measured

    def apply(self, step: int, kw: dict, kvar: dict, shed_kw: dict) -> None:
        """Run one step at the controllers' set points. The grid supplies whatever is left."""
        bus_kw = self._bus_load_kw(step)
        for element, (bus, kva) in self.loads.items():  # A bus sheds one share of all its loads.
            served = 1 - shed_kw.get(bus, 0) / bus_kw[bus] if bus_kw[bus] > 0 else 1
            drawn = served * self._shaped(element, kva, step)
            self.dss(f"Edit {element} kW={drawn.real} kvar={drawn.imag}")
        for element, unit in self.units.items():
            p, q = kw[unit.id], kvar.get(unit.id, 0.0)
            if element in self.irradiance:
                sun = self._shaped(element, self.irradiance[element], step).real
                share = 100 * p / self._number(element, "pmpp")
                self.dss(f"Edit {element} irradiance={sun} %Pmpp={share} kvar={q}")
            elif unit.kind == "flexible_load":  # A set point is positive into the network.
                self.dss(f"Edit {element} kW={-p} kvar={-q}")
                self._count_energy(unit, step, -p)
            else:
                self.dss(f"Edit {element} kW={p} kvar={q}")
        try:
            self.dss.Solution.Solve()
        except self.dss.DSSException as error:
            print(f"In step {step}, OpenDSS says: {error}", file=sys.stderr)
        if not self.dss.Solution.Converged():
            sys.exit(f"OpenDSS found no power flow in step {step}.")
        for bus in {*bus_kw, *(unit.bus for unit in self.units.values())}:
            self.sensors[bus] = self.phase_voltages_pu(bus)

    def phase_voltages_pu(self, bus: str) -> dict[str, float]:
        """The voltage of each live phase of a bus."""
        if self.dss.Circuit.SetActiveBus(bus) < 0:
            return {}
        sizes = np.array(self.dss.Bus.VMagAngle()[::2]) * np.sqrt(3) / 1000 / self.kv[bus]
        nodes = zip(self.dss.Bus.Nodes(), sizes.tolist(), strict=True)
        return {"abc"[node - 1]: pu for node, pu in nodes if node <= 3 and pu > 0.1}

    def taps(self) -> list[int]:
        return [control.TapNumber() for control in self.dss.RegControls]

    def _element_of(self, unit, names: set[str]) -> str:
        for kind in CLASSES.get(unit.kind, ()):
            for name in (unit.id, unit.id.removeprefix(f"{kind}_")):
                if f"{kind}.{name}".lower() in names:
                    return f"{kind}.{name}".lower()
        sys.exit(f"The circuit has no element for {unit.label}. Is the case imported from it?")

    def _text(self, element: str, name: str) -> str:
        self.dss.Circuit.SetActiveElement(element)
        return self.dss.Properties.Value(name)

    def _number(self, element: str, name: str) -> float:
        return float(self._text(element, name))

    def _shape_of(self, element: str) -> str:
        if element.startswith("load.") and self._text(element, "status").lower() == "fixed":
            return ""
        return next(filter(None, (self._text(element, x) for x in ("daily", "yearly", "duty"))), "")

    def _shaped(self, element: str, size: complex, step: int) -> complex:
        """A size times the element's shape in a step, or the shape itself if that is in kW."""
        if not self.shapes[element]:
            return complex(size)
        shape = self.dss.LoadShape
        shape.Name(self.shapes[element])
        count, hour = shape.Npts(), (step + 0.5) * self.case.step_hours
        active, reactive = np.array(shape.PMult()), np.array(shape.QMult())
        has_reactive = len(reactive) == count and reactive.any()
        values = active + 1j * (reactive if has_reactive else active)
        if shape.HrInterval():
            value = values[int(hour / shape.HrInterval()) % count]
        else:
            hours = shape.TimeArray()
            value = np.interp(hour % hours[-1] + self.case.step_hours / 2, hours, values)
        if not shape.UseActual():
            return complex(size.real * value.real, size.imag * value.imag)
        return complex(value) if has_reactive or not size.real else value.real * size / size.real

    def _bus_load_kw(self, step: int) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for element, (bus, kva) in self.loads.items():
            totals[bus] += float(self._shaped(element, kva, step).real)
        return totals

    def _count_energy(self, unit, step: int, kw: float) -> None:
        """Add to what a flexible load has taken, and start anew when its window closes."""
        hours, minutes = map(int, unit.closes.split(":")[:2])
        since_closed = ((step + 1) * self.case.step_minutes - 60 * hours - minutes) % 1440
        self.taken_kwh[unit.id] += kw * self.case.step_hours
        if since_closed < self.case.step_minutes:
            self.taken_kwh[unit.id] = 0.0
