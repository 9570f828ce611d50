"""Simulates how units answer their set points and what meters show, with their failures."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.messages import Readings
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.plant.sensors import balanced_grid_kw, sensor_values
from dal_dispatch.settings import Failure, Settings
from dal_dispatch.state import LINE_TABLES, State
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.thermal_load import ThermalLoad

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState

_WITHOUT_KVAR = ("ignores_kvar", "idle", "unreachable")
# What a unit aims for when it ignores its set points. Other kinds stay at their last power.
_UNCONTROLLED_KW = {Solar: math.inf, FlexibleLoad: -math.inf, ThermalLoad: -math.inf}


class SimulatedDevices:
    """The units and meters of the case `true`, which the controllers believe to be `case`.

    Every unit has a meter, and so has every bus at which `case` has load. Each shows its voltage.
    """

    def __init__(self, case: Case, true: Case, settings: Settings) -> None:
        self.true = true
        self._settings = settings
        self._metered = [bus for bus, kw in case.nominal_load_kw.items() if kw]
        self._sensed = {*self._metered, *(unit.bus for unit in case.units)}
        self._lines = {
            str(number)
            for number, line in enumerate(case.lines)
            if settings.line_meters and min(line.max_kw, line.max_kva, line.max_amps) < math.inf
        }
        self._fallback_kw = {
            unit.id: unit.fallback_kw for unit in case.solar if unit.fallback_kw is not None
        }
        self._random = np.random.default_rng([settings.seed, 1, 1])
        self._last = Targets()
        self._shown: dict[str, dict[str, Any]] = defaultdict(dict)  # by table

    def failures(self, step: int, elapsed_s: float = math.inf) -> list[Failure]:
        """Return the failures that are in force some time into a step."""
        return [item for item in self._settings.failures if item.covers(step, elapsed_s)]

    def as_metered(self, state: State) -> State:
        """Return a true state without the load that no meter shows."""
        return replace(state, load_kw={bus: state.load_kw[bus] for bus in self._metered})

    def respond(self, targets: Targets, state: State, failures: Collection[Failure]) -> Targets:
        """Return the powers that the units deliver for set points within their limits."""
        ahead = self.true.ahead(state)
        kw, kvar = dict(targets.kw), dict(targets.kvar)
        kinds = {(failure.of, failure.kind) for failure in failures}
        for unit in self.true.units:
            name = unit.id
            if (name, "ignores_kw") in kinds:
                last_kw = self._last.kw.get(name, 0.0)
                kw[name] = unit.limit_kw(ahead, _UNCONTROLLED_KW.get(type(unit), last_kw))
            if (name, "unreachable") in kinds:
                limit_kw = self._fallback_kw.get(name, math.inf) if isinstance(unit, Solar) else 0.0
                kw[name] = unit.limit_kw(ahead, limit_kw)
            if (name, "idle") in kinds:
                kw[name] = 0.0
            if name in kvar:
                ignores_kvar = any((name, kind) in kinds for kind in _WITHOUT_KVAR)
                allowed = unit.reactive_range(ahead, kw[name])
                kvar[name] = 0.0 if ignores_kvar else clamp(kvar[name], *allowed)
        self._last = Targets(kw, kvar, targets.shed_kw)
        if self.true.network != "ac":
            kw.update(balanced_grid_kw(self.true, state, self._last))
        return self._last

    def read(
        self, state: State, powers: Targets, ac: "AcState | None", failures: Collection[Failure]
    ) -> Readings:
        """Return what all meters show while the units deliver these powers."""
        exact = self._exact_values(state, powers, ac)
        tables: dict[str, Any] = {name: self._noisy(table) for name, table in exact.items()}
        self._hold_stuck(tables, failures)

        voltage_pu: dict[str, float] = {}
        phase_voltage_pu: dict[str, dict[str, float]] = defaultdict(dict)
        for (bus, phase), pu in tables.pop("voltages").items():
            if phase:
                phase_voltage_pu[bus][phase] = pu
            else:
                voltage_pu[bus] = pu
        unreachable = [failure.of for failure in failures if failure.kind == "unreachable"]

        def reached(table: Mapping[str, Any]) -> dict[str, Any]:
            return {unit: value for unit, value in table.items() if unit not in unreachable}

        tables |= {name: reached(tables[name]) for name in ("power_kw", "power_kvar")}
        return Readings(
            subsystem="",
            **tables,
            voltage_pu=voltage_pu,
            phase_voltage_pu=phase_voltage_pu,
            soc=reached(state.soc),
            unit_state=reached(state.unit_state),
            available_kw=reached(state.available_kw),
            offline=sorted({*state.offline, *unreachable}),
            unreachable=unreachable,
            fallback_kw=self._fallback_kw,
        )

    def _exact_values(self, state: State, powers: Targets, ac: "AcState | None") -> dict[str, Any]:
        """Return the true values at the meters, by table of `Readings`.

        The voltages are in one table, `voltages`, by bus and phase.
        """
        tables: dict[str, Any] = defaultdict(dict)
        grids = {unit.id for unit in self.true.grid} if self.true.network == "ac" else set()
        tables["power_kw"] = {unit: kw for unit, kw in powers.kw.items() if unit not in grids}
        tables["power_kvar"] = {unit: q for unit, q in powers.kvar.items() if unit not in grids}
        tables["load_kw"] = dict(self.as_metered(state).load_kw)
        voltages = {}
        flow_values = sensor_values(self.true, ac) if ac else {}
        for sensor, value in flow_values.items():
            if sensor.quantity == "voltage_pu":
                if sensor.place in self._sensed and bool(sensor.phase) == self.true.is_unbalanced:
                    voltages[sensor.place, sensor.phase] = value
            elif sensor.quantity in LINE_TABLES:
                if sensor.place in self._lines and sensor.quantity.startswith("from"):
                    tables[sensor.quantity][sensor.place] = value
            elif sensor.place in grids:
                tables[sensor.quantity][sensor.place] = value
        return {**tables, "voltages": voltages}

    def _noisy(self, table: Mapping[Any, float]) -> dict[Any, float]:
        factors = self._random.normal(1, self._settings.sensor_noise, len(table)).tolist()
        return {key: value * x for (key, value), x in zip(table.items(), factors, strict=True)}

    def _hold_stuck(self, tables: dict[str, Any], failures: Collection[Failure]) -> None:
        """Make each stuck sensor show its given value, or else the one that it showed last."""
        for failure in failures:
            if failure.kind != "stuck":
                continue
            places = [("voltages", key) for key in tables["voltages"] if key[0] == failure.of]
            if any(unit.id == failure.of for unit in self.true.grid):
                places = [("power_kw", failure.of), ("power_kvar", failure.of)]
            for name, key in places:
                if failure.value is not None and name != "power_kvar":
                    tables[name][key] = failure.value
                elif key in self._shown[name]:
                    tables[name][key] = self._shown[name][key]
        self._shown.update(tables)
