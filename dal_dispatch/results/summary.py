"""The running totals of a run, which become summary.json."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.configure import as_plain
from dal_dispatch.plant.violations import is_outside_band, is_overloaded, line_name
from dal_dispatch.results.bills import add_to_totals
from dal_dispatch.results.sensors import measured_violation, model_error
from dal_dispatch.results.tables import Row, columns_of
from dal_dispatch.settings import Settings
from dal_dispatch.state import SensorValue

FORMAT = 1
_ENERGIES = ("shed", "curtailed", "spill", "losses", "uncovered")
_COUNTED_STEPS = ("unconverged", "unmeasured", "unchecked", "missing", "unrecorded", "dropped")


class Summary:
    """Adds up steps in constant memory. `sites` recorded them, out of all the `subsystems`.

    The steps of sites have no power flow, unless `has_flow` says so.
    """

    def __init__(
        self,
        case: Case,
        settings: Settings,
        sites: Sequence[str] = (),
        subsystems: Sequence[str] = (),
        *,
        has_flow: bool = False,
    ) -> None:
        self._case = case
        self._began = time.monotonic()
        self.columns = columns_of(case, settings, is_site=bool(sites) and not has_flow)
        plain = as_plain(settings)
        totals: dict[str, Any] = {
            "status": "running",
            "steps": 0,
            "first_step": None,
            "last_step": None,
            "total_cost": 0.0,
            "central_cost": None,
            "bills": {},
            **{f"{name}_kwh": 0.0 for name in (*_ENERGIES, "unbalanced")},
            "mean_iterations": 0.0,
            "max_iterations": 0,
            **{f"{name}_steps": 0 for name in _COUNTED_STEPS},
            "voltage_violations": {},
            "overloaded_lines": {},
            "measured_violations": {},
            "model_errors": {},
            "faults": 0,
            "messages": 0,
            "bytes": 0,
            "wall_seconds": 0.0,
        }
        self._totals = list(totals)
        self.values: dict[str, Any] = {"format": FORMAT, "case": case.name}
        self.values |= {"algorithm": settings.algorithm} | totals
        if sites:
            missing = [name for name in subsystems if name not in sites]
            self.values |= {"sites": list(sites), "missing_sites": missing}
        self.values |= {"steps_planned": plain.pop("steps")} | plain

    @property
    def totals(self) -> dict[str, Any]:
        """What has been added up, without what the case and the settings say."""
        return {name: self.values[name] for name in self._totals}

    def restore(self, totals: Mapping[str, Any]) -> None:
        """Go on from earlier totals."""
        self.values |= {**totals, "status": "running"}
        self._began = time.monotonic() - totals["wall_seconds"]

    def add(self, rows: Mapping[str, list[Row]]) -> None:
        """Add the rows of one step."""
        (step,) = self._named(rows, "steps")
        totals = self.values
        hours = self._case.step_hours
        rounds = round(totals["mean_iterations"] * totals["steps"]) + step["iterations"]
        if not totals["steps"]:
            totals["first_step"] = step["step"]
        totals["steps"] += 1
        totals["last_step"] = step["step"]
        totals["missing_steps"] = step["step"] + 1 - totals["first_step"] - totals["steps"]
        totals["total_cost"] += step["cost"]
        for name in _ENERGIES:
            totals[f"{name}_kwh"] += (step[f"{name}_kw"] or 0.0) * hours
        totals["mean_iterations"] = rounds / totals["steps"]
        totals["max_iterations"] = max(totals["max_iterations"], step["iterations"])
        if not step["converged"]:
            totals["unconverged_steps"] += 1
            totals["unbalanced_kwh"] += abs(step["system_imbalance_kw"] or 0.0) * hours
        totals["unmeasured_steps"] += any(u["power_kw"] is None for u in self._named(rows, "units"))
        totals["faults"] += sum(row["count"] for row in self._named(rows, "faults"))
        totals["messages"] += step["messages"]
        totals["bytes"] += step["bytes"]
        totals["wall_seconds"] = time.monotonic() - self._began
        add_to_totals(totals["bills"], self._named(rows, "bills"), self._named(rows, "trades"))
        self._add_sensors(rows)
        if "loading" in self.columns["lines"]:
            self._add_power_flow(rows, is_solved=step["losses_kw"] is not None)

    def _add_sensors(self, rows: Mapping[str, list[Row]]) -> None:
        """Keep the worst amount of each measured violation, and each sensor's worst model error."""
        violations = self.values["measured_violations"]
        errors = self.values["model_errors"]
        for row in self._named(rows, "faults"):
            if found := measured_violation(row["fault"]):
                worst = measured_violation(f"{found.fault} {violations.get(found.fault)}")
                if worst is None or found.size > worst.size:
                    violations[found.fault] = found.amount
        for row in self._named(rows, "sensors"):
            value = SensorValue(**{name: cell for name, cell in row.items() if name != "step"})
            of_quantity = errors.get(value.quantity, {})
            if abs(error := model_error(value)) > abs(of_quantity.get(value.place, 0.0)):
                errors[value.quantity] = of_quantity | {value.place: error}

    def _add_power_flow(self, rows: Mapping[str, list[Row]], *, is_solved: bool) -> None:
        case = self._case
        totals = self.values
        if not is_solved:
            totals["unchecked_steps"] += 1
            return
        buses = self._named(rows, "buses")
        if case.network == "ac" and any(math.isnan(bus["voltage_pu"]) for bus in buses):
            totals["unchecked_steps"] += 1  # an island in which nothing holds the voltage
        for bus in buses:
            if is_outside_band(case, outside_pu := bus["outside_band_pu"]):
                worst = totals["voltage_violations"].get(bus["bus"], 0.0)
                totals["voltage_violations"][bus["bus"]] = max(worst, outside_pu, key=abs)
        for line in self._named(rows, "lines"):
            if is_overloaded(line["loading"]):
                name = line_name(case, line["line"])
                overloaded = totals["overloaded_lines"]
                overloaded[name] = max(overloaded.get(name, 0.0), line["loading"])

    def _named(self, rows: Mapping[str, list[Row]], table: str) -> list[dict[str, Any]]:
        return [dict(zip(self.columns[table], row, strict=False)) for row in rows[table]]


def cost_gap(summary: Mapping[str, Any]) -> float | None:
    """How far a run's cost lies above the central optimum, as a share of it."""
    central = summary["central_cost"]
    return (summary["total_cost"] - central) / abs(central) if central else None
