"""Reads a run folder back: finished, cut short, still being written, or saved by a spreadsheet."""

import dataclasses
import json
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case, load_part
from dal_dispatch.documents.text import read_text
from dal_dispatch.documents.versions import check_format
from dal_dispatch.errors import InputError
from dal_dispatch.results.bills import TOTALS
from dal_dispatch.results.clock import Clock, clock_of
from dal_dispatch.results.folder import CASE, SUMMARY
from dal_dispatch.results.saved_table import MAX_MB, SavedTable
from dal_dispatch.results.sensors import measured_violation
from dal_dispatch.results.summary import FORMAT
from dal_dispatch.settings import Settings
from dal_dispatch.state import SensorValue

_STEP_NUMBERS = (
    "iterations cost load_kw shed_kw transfer_kw coupled_imbalance_kw local_imbalance_kw"
    " system_imbalance_kw profile_step? losses_kw?"
)
_UNIT_NUMBERS = "power_kw soc power_kvar?"
_LINE_NUMBERS = "flow_kw price_per_kwh ac_flow_kw? loss_kw? loading?"
_BUS_NUMBERS = "shed_kw voltage_pu voltage_a_pu? voltage_b_pu? voltage_c_pu? unbalance?"
_LINK_NUMBERS = "sent received"
GRIDS = (
    " ".join([_UNIT_NUMBERS, _LINE_NUMBERS, _BUS_NUMBERS, _LINK_NUMBERS]).replace("?", "").split()
)
_SUMMARY_TEXTS = "case algorithm status"
_SUMMARY_NUMBERS = (
    "steps steps_planned total_cost shed_kwh curtailed_kwh spill_kwh mean_iterations "
    "max_iterations unconverged_steps faults wall_seconds tolerance voltage_band"
)
# What format 1 gained after its first release, with the value that stands in where it is absent.
_SUMMARY_LATER: dict[str, Any] = {"sites": [], "missing_sites": [], "uncovered_kwh": 0.0}
_SUMMARY_LATER |= dict.fromkeys(("unchecked_steps", "unrecorded_steps", "dropped_steps"), 0)


class Fault(NamedTuple):
    step: int
    source: str
    fault: str
    times: int


class Event(NamedTuple):
    step: int
    source: str
    kind: str
    text: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A run's finished steps. Every array has one row a step, and NaN where nothing is known."""

    folder: Path
    summary: Mapping[str, Any]
    case: Case
    clock: Clock
    steps: Mapping[str, NDArray[Any]]  # by column of steps.csv
    power_kw: Array  # one column for each of `case.units`
    soc: Array
    power_kvar: Array
    states: Sequence[tuple[int, str]]  # a place in `case.units`, and the name of a state variable
    state_values: Array  # one column for each of `states`, after the step
    flow_kw: Array  # one column for each of `case.lines`
    price_per_kwh: Array
    ac_flow_kw: Array
    loss_kw: Array
    loading: Array  # from the power flow if there is one, and otherwise from the plan
    shed_kw: Array  # one column for each of `case.buses`
    voltage_pu: Array  # the mean of a bus's phases
    voltage_a_pu: Array
    voltage_b_pu: Array
    voltage_c_pu: Array
    unbalance: Array
    links: Sequence[tuple[str, str]]  # sender and receiver
    sent: Array  # one column for each of `links`
    received: Array
    convergence: Array  # rows of step, round and gap in kW
    faults: Sequence[Fault]
    events: Sequence[Event]
    sensors: Sequence[SensorValue]  # each at its value that came nearest to a limit
    measured: Array  # one column for each of `sensors`
    modelled: Array
    bills: Array  # the total of each step, with one column for each of `case.subsystems`

    @cached_property
    def phase_voltage_pu(self) -> Array:
        """By step, bus and phase. A balanced run has one phase."""
        phases = np.stack([self.voltage_a_pu, self.voltage_b_pu, self.voltage_c_pu], axis=2)
        return phases if np.isfinite(phases).any() else self.voltage_pu[:, :, None]

    @cached_property
    def worst_voltage_pu(self) -> Array:
        """By step and bus: the phase that is furthest outside the band, or nearest to its edge."""
        least, most = self._bands
        lowest = np.fmin.reduce(self.phase_voltage_pu, axis=2)
        highest = np.fmax.reduce(self.phase_voltage_pu, axis=2)
        return np.array(np.where(highest - most >= least - lowest, highest, lowest))

    @property
    def outside_band_pu(self) -> Array:
        """By step and bus, for its worst phase: negative under the band, and 0 inside it."""
        return self.worst_voltage_pu - np.clip(self.worst_voltage_pu, *self._bands)

    @property
    def _bands(self) -> Array:
        return np.array([self.case.voltage_band(bus) for bus in self.case.buses], dtype=float).T

    @property
    def gaps(self) -> list[range]:
        """The steps between the first and the last that have no record."""
        steps = self.steps["step"].astype(int)
        return [range(steps[k] + 1, steps[k + 1]) for k in np.flatnonzero(np.diff(steps) > 1)]

    def during(self, steps: range) -> "Run":
        """A part of the run. The summary, the faults and the events stay those of the whole."""
        kept = (self.steps["step"] >= steps.start) & (self.steps["step"] < steps.stop)
        return dataclasses.replace(
            self,
            steps={name: column[kept] for name, column in self.steps.items()},
            state_values=self.state_values[kept],
            **{
                name: getattr(self, name)[kept]
                for name in (*GRIDS, "measured", "modelled", "bills")
            },
        )


def read_summary(folder: Path) -> dict[str, Any]:
    """summary.json, checked for what a reader relies on."""
    path = folder / SUMMARY
    if not path.is_file():
        raise InputError(
            f"{folder}: there is no {SUMMARY} here. Name the folder that a run or `merge` wrote."
        )
    again = "Restore the file, or repeat the run."
    try:
        summary = json.loads(read_text(path, max_mb=MAX_MB))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: this is not JSON: {error.msg}. {again}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: there is no format number, so this is no run. Check the path.")
    check_format(path, "run", summary["format"], FORMAT)
    kinds: dict[str, Any] = dict.fromkeys(("first_step", "last_step"), int | None)
    kinds = {name: kind for name, kind in kinds.items() if name in summary}
    kinds |= {"central_cost": int | float | None}
    for name in _SUMMARY_LATER.keys() & summary.keys():
        kinds[name] = list if name.endswith("sites") else int | float
    kinds |= dict.fromkeys(_SUMMARY_TEXTS.split(), str)
    kinds |= dict.fromkeys(_SUMMARY_NUMBERS.split(), int | float)
    if broken := [k for k in kinds if k not in summary or not isinstance(summary[k], kinds[k])]:
        raise InputError(f"{path}: missing or of the wrong type: {', '.join(broken)}. {again}")
    if not _are_bills(summary.get("bills", {})):
        raise InputError(f"{path}: missing or of the wrong type: a total in bills. {again}")
    return summary


def _are_bills(bills: Any) -> bool:
    return isinstance(bills, dict) and all(
        isinstance(bill, dict) and all(isinstance(bill.get(key), int | float) for key in TOTALS)
        for bill in bills.values()
    )


def span_of(summary: Mapping[str, Any]) -> range:
    """From the first recorded step to the last."""
    first, last = summary.get("first_step", 0), summary.get("last_step", summary["steps"] - 1)
    return range(0) if first is None or last is None else range(first, int(last) + 1)


def read_run(folder: Path) -> Run:
    """The steps that summary.json counts. It is written last, so they are whole in every table."""
    summary = _SUMMARY_LATER | read_summary(folder)
    case = load_part((folder / CASE).parent) if summary["sites"] else load_case(folder / CASE)
    if (band := summary["voltage_band"]) != Settings.voltage_band:
        case = dataclasses.replace(case, voltage_min_pu=1 - band, voltage_max_pu=1 + band)

    span = span_of(summary)

    def table(name: str, numbers: str, texts: str = "", steps: range = span) -> SavedTable:
        columns, is_whole = (numbers.split(), texts.split()), summary["status"] == "finished"
        return SavedTable(folder / f"{name}.csv", steps, *columns, is_whole=is_whole)

    steps = table("steps", _STEP_NUMBERS, "outcome time?")
    steps.expect(summary["steps"])
    order = np.argsort(steps["step"])
    by_step = {
        name: steps[name][order] if name in steps else np.full(len(order), np.nan)
        for name in ("step", *_plain(_STEP_NUMBERS))
    }
    by_step["outcome"] = np.array([text.strip() for text in steps["outcome"][order]], dtype=object)

    def recorded(name: str, numbers: str, texts: str) -> SavedTable:
        (rows := table(name, numbers, texts)).keep(by_step["step"])
        return rows

    def grids(rows: SavedTable, places: NDArray[Any], width: int, columns: str) -> dict[str, Array]:
        found = dict.fromkeys(_plain(columns), np.broadcast_to(np.nan, (len(order), width)))
        cells = np.searchsorted(by_step["step"], rows["step"]), places
        for name in filter(rows.__contains__, found):
            found[name] = found[name].copy()
            found[name][cells] = rows[name]
        return found

    units = recorded("units", _UNIT_NUMBERS, "unit")
    lines = recorded("lines", _LINE_NUMBERS, "line")
    buses = recorded("buses", _BUS_NUMBERS, "bus")
    links = recorded("links", _LINK_NUMBERS, "from to")
    gaps = table("convergence", "round gap_kw")
    faults = table("faults", "count", "source fault", range(span.start, sys.maxsize))
    names = list(dict.fromkeys([*case.subsystems, *summary["missing_sites"]]))
    ends = links.places("from", names) * len(names) + links.places("to", names)
    pairs, link_places = np.unique(ends, return_inverse=True)
    unit_places = units.places("unit", [unit.id for unit in case.units])
    line_places = lines.places("line", [str(number) for number in range(len(case.lines))])
    bus_places = buses.places("bus", [bus.id for bus in case.buses])
    units.expect(len(order) * len(case.units), unit_places)
    lines.expect(len(order) * len(case.lines), line_places)
    by_line = grids(lines, line_places, len(case.lines), _LINE_NUMBERS)
    if np.isnan(by_line["ac_flow_kw"]).all():
        limits = np.array([line.max_kw for line in case.lines])
        planned = np.abs(by_line["flow_kw"]) / np.where(limits > 0, limits, 1.0)
        by_line["loading"] = np.where(np.isfinite(limits), planned, np.nan)
    rounds = np.column_stack([gaps["step"], gaps["round"], gaps["gap_kw"]])
    states: list[tuple[int, str]] = []
    state_values = np.empty((len(order), 0))
    if (folder / "states.csv").exists():
        rows = recorded("states", "value", "unit name")
        owners = rows.places("unit", [unit.id for unit in case.units]).tolist()
        keys = list(zip(owners, map(_text, rows["name"]), strict=True))
        column_of = {key: column for column, key in enumerate(dict.fromkeys(keys))}
        states, columns = list(column_of), np.array([column_of[key] for key in keys], dtype=int)
        state_values = grids(rows, columns, len(states), "value")["value"]
    sensors: list[SensorValue] = []
    measured = modelled = np.empty((len(order), 0))
    if (folder / "sensors.csv").exists():
        rows = recorded("sensors", "measured modelled least most", "quantity place")
        sensors, columns = _sensors(rows)
        by_sensor = grids(rows, columns, len(sensors), "measured modelled")
        measured, modelled = by_sensor["measured"], by_sensor["modelled"]
    bills = np.full((len(order), len(case.subsystems)), np.nan)
    if (folder / "bills.csv").exists():
        rows = recorded("bills", "total", "subsystem")
        payers = rows.places("subsystem", list(case.subsystems))
        bills = grids(rows, payers, len(case.subsystems), "total")["total"]
    has_events = (folder / "events.csv").exists()
    return Run(
        folder=folder,
        summary=summary,
        case=case,
        clock=clock_of(case, summary, by_step, steps["time"][order] if "time" in steps else []),
        steps=by_step,
        **grids(units, unit_places, len(case.units), _UNIT_NUMBERS),
        states=states,
        state_values=state_values,
        **by_line,
        **grids(buses, bus_places, len(case.buses), _BUS_NUMBERS),
        **grids(links, link_places, len(pairs), _LINK_NUMBERS),
        links=[(names[pair // len(names)], names[pair % len(names)]) for pair in pairs],
        convergence=rounds[np.lexsort((gaps["round"], gaps["step"]))],
        faults=_faults(faults, span),
        sensors=sensors,
        measured=measured,
        modelled=modelled,
        bills=bills,
        events=_events(table("events", "", "source kind text")) if has_events else [],
    )


def _faults(rows: SavedTable, span: range) -> list[Fault]:
    """The faults of these steps, and the measured violations of a step that is still running."""
    cells = zip(*(rows[name] for name in ("step", "source", "fault", "count")), strict=True)
    return sorted(
        Fault(int(step), _text(source), _text(fault), int(times))
        for step, source, fault, times in cells
        if int(step) in span or measured_violation(_text(fault))
    )


def _sensors(rows: SavedTable) -> tuple[list[SensorValue], NDArray[Any]]:
    """Each sensor at its value that came nearest to a limit, and the sensor of each row."""
    by_sensor = defaultdict(list)
    for row, (quantity, place) in enumerate(zip(rows["quantity"], rows["place"], strict=True)):
        by_sensor[_text(quantity), _text(place)].append(row)
    sensors, columns = [], np.zeros(len(rows["step"]), dtype=int)
    for column, own in enumerate(by_sensor.values()):
        columns[own], measured = column, rows["measured"][own]
        for row in np.array(own)[np.isnan(measured)][:1]:
            raise InputError(
                f"{rows.path}:{rows['file_line'][row]}: measured has no number. Restore it."
            )
        extremes = [_sensor_value(rows, own[k]) for k in (measured.argmin(), measured.argmax())]
        sensors.append(max(extremes, key=lambda value: value.use_of_limit))
    return sensors, columns


def _sensor_value(rows: SavedTable, row: int) -> SensorValue:
    numbers = {name: float(rows[name][row]) for name in ("measured", "modelled", "least", "most")}
    return SensorValue(
        quantity=_text(rows["quantity"][row]),
        place=_text(rows["place"][row]),
        **{name: number for name, number in numbers.items() if not np.isnan(number)},
    )


def _events(rows: SavedTable) -> list[Event]:
    cells = zip(*(rows[name] for name in Event._fields), strict=True)
    return sorted(
        (Event(int(step), *map(_text, rest)) for step, *rest in cells), key=lambda e: e.step
    )


def _plain(columns: str) -> list[str]:
    return columns.replace("?", "").split()


def _text(cell: str) -> str:
    return cell.strip().removeprefix("'")
