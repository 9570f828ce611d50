"""Reads a run folder back: finished, cut short, still being written, or saved by a spreadsheet."""

import dataclasses
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case, load_part
from dal_dispatch.errors import InputError
from dal_dispatch.results.clock import clock_of
from dal_dispatch.results.folder import CASE
from dal_dispatch.results.run import Event, Fault, Run
from dal_dispatch.results.saved_summary import DEFAULTS, read_summary, span_of
from dal_dispatch.results.saved_table import SavedTable
from dal_dispatch.results.sensors import measured_violation
from dal_dispatch.settings import Settings
from dal_dispatch.state import SensorValue

_STEP_NUMBERS = (
    "iterations cost load_kw shed_kw transfer_kw coupled_imbalance_kw local_imbalance_kw"
    " system_imbalance_kw profile_step losses_kw"
)


def read_run(folder: Path) -> Run:
    """Read the steps that summary.json counts. It is written last, so every table has them."""
    summary = DEFAULTS | read_summary(folder)
    case = load_part((folder / CASE).parent) if summary["sites"] else load_case(folder / CASE)
    if (band := summary["voltage_band"]) != Settings.voltage_band:
        case = dataclasses.replace(case, voltage_min_pu=1 - band, voltage_max_pu=1 + band)
    tables = _Tables(folder, summary)
    return Run(
        folder=folder,
        summary=summary,
        case=case,
        clock=clock_of(case, summary, tables.steps, tables.times),
        steps=tables.steps,
        **_units(tables, case),
        **_states(tables, case),
        **_lines(tables, case),
        **_buses(tables, case),
        **_links(tables, [*case.subsystems, *summary["missing_sites"]]),
        **_sensors(tables),
        bills=_bills(tables, case),
        convergence=_convergence(tables),
        faults=_faults(tables),
        events=_events(tables),
    )


class _Tables:
    """Opens the tables of one folder, and lines their rows up with those of steps.csv.

    Columns are named in one string, with spaces between them.
    """

    def __init__(self, folder: Path, summary: Mapping[str, Any]) -> None:
        self._folder = folder
        self._is_whole = summary["status"] == "finished"
        self.span = span_of(summary)

        rows = self.read("steps", _STEP_NUMBERS, "outcome time", self.span)
        rows.expect(summary["steps"])
        order = np.argsort(rows["step"])
        self.count = len(order)
        self.steps = {
            name: rows[name][order] if name in rows else np.full(self.count, np.nan)
            for name in ("step", *_STEP_NUMBERS.split())
        }
        outcomes = [text.strip() for text in rows["outcome"][order]]
        self.steps["outcome"] = np.array(outcomes, dtype=object)
        self.times: Iterable[str] = rows["time"][order] if "time" in rows else []

    def has(self, table: str) -> bool:
        """Whether a table is there. Earlier releases did not write all of them."""
        return (self._folder / f"{table}.csv").exists()

    def read(self, table: str, numbers: str, texts: str, span: range) -> SavedTable:
        path = self._folder / f"{table}.csv"
        return SavedTable(path, span, numbers.split(), texts.split(), is_whole=self._is_whole)

    def recorded(self, table: str, numbers: str, texts: str) -> SavedTable:
        """Read a table, without the rows of steps that steps.csv lacks."""
        rows = self.read(table, numbers, texts, self.span)
        rows.keep(self.steps["step"])
        return rows

    def unknown(self, width: int) -> Array:
        """An array of NaN with one row a step, which takes no memory."""
        return np.broadcast_to(np.nan, (self.count, width))

    def arrays(
        self, rows: SavedTable, numbers: str, places: NDArray[Any], width: int
    ) -> dict[str, Any]:
        """Make each of these columns an array by step and place, given the place of each row."""
        step_rows = np.searchsorted(self.steps["step"], rows["step"])
        arrays = {}
        for name in numbers.split():
            arrays[name] = self.unknown(width)
            if name in rows:
                arrays[name] = arrays[name].copy()
                arrays[name][step_rows, places] = rows[name]
        return arrays


# Those of the following functions that return a dictionary give fields of `Run` by name.


def _units(tables: _Tables, case: Case) -> dict[str, Any]:
    numbers = "power_kw soc power_kvar"
    rows = tables.recorded("units", numbers, "unit")
    places = rows.places("unit", [unit.id for unit in case.units])
    rows.expect(tables.count * len(case.units), places)
    return tables.arrays(rows, numbers, places, len(case.units))


def _states(tables: _Tables, case: Case) -> dict[str, Any]:
    if not tables.has("states"):
        return {"states": [], "state_values": tables.unknown(0)}
    rows = tables.recorded("states", "value", "unit name")
    units = rows.places("unit", [unit.id for unit in case.units]).tolist()
    keys = list(zip(units, map(_text, rows["name"]), strict=True))
    place_of = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    places = np.array([place_of[key] for key in keys], dtype=int)
    values = tables.arrays(rows, "value", places, len(place_of))["value"]
    return {"states": list(place_of), "state_values": values}


def _lines(tables: _Tables, case: Case) -> dict[str, Any]:
    numbers = "flow_kw price_per_kwh ac_flow_kw loss_kw loading"
    rows = tables.recorded("lines", numbers, "line")
    places = rows.places("line", [str(number) for number in range(len(case.lines))])
    rows.expect(tables.count * len(case.lines), places)
    arrays = tables.arrays(rows, numbers, places, len(case.lines))
    if np.isnan(arrays["ac_flow_kw"]).all():
        limits = np.array([line.max_kw for line in case.lines])
        planned = np.abs(arrays["flow_kw"]) / np.where(limits > 0, limits, 1.0)
        arrays["loading"] = np.where(np.isfinite(limits), planned, np.nan)
    return arrays


def _buses(tables: _Tables, case: Case) -> dict[str, Any]:
    numbers = "shed_kw voltage_pu voltage_a_pu voltage_b_pu voltage_c_pu unbalance"
    rows = tables.recorded("buses", numbers, "bus")
    places = rows.places("bus", [bus.id for bus in case.buses])
    return tables.arrays(rows, numbers, places, len(case.buses))


def _links(tables: _Tables, subsystems: Sequence[str]) -> dict[str, Any]:
    names = list(dict.fromkeys(subsystems))
    rows = tables.recorded("links", "sent received", "from to")
    shape = len(names), len(names)
    pairs = np.ravel_multi_index((rows.places("from", names), rows.places("to", names)), shape)
    used, places = np.unique(pairs, return_inverse=True)
    ends = zip(*np.unravel_index(used, shape), strict=True)
    links = [(names[sender], names[receiver]) for sender, receiver in ends]
    return {"links": links} | tables.arrays(rows, "sent received", places, len(links))


def _sensors(tables: _Tables) -> dict[str, Any]:
    if not tables.has("sensors"):
        return {"sensors": [], "measured": tables.unknown(0), "modelled": tables.unknown(0)}
    rows = tables.recorded("sensors", "measured modelled least most", "quantity place")
    if len(unmeasured := rows["file_line"][np.isnan(rows["measured"])]):
        raise InputError(f"{rows.path}:{unmeasured[0]}: measured has no number. Restore it.")
    by_sensor = defaultdict(list)
    for row, (quantity, place) in enumerate(zip(rows["quantity"], rows["place"], strict=True)):
        by_sensor[_text(quantity), _text(place)].append(row)
    sensors = []
    places = np.zeros(len(rows["step"]), dtype=int)
    for place, own_rows in enumerate(by_sensor.values()):
        places[own_rows] = place
        measured = rows["measured"][own_rows]
        lowest = _sensor_value(rows, own_rows[measured.argmin()])
        highest = _sensor_value(rows, own_rows[measured.argmax()])
        sensors.append(max(lowest, highest, key=lambda value: value.use_of_limit))
    return {"sensors": sensors} | tables.arrays(rows, "measured modelled", places, len(sensors))


def _sensor_value(rows: SavedTable, row: int) -> SensorValue:
    numbers = {name: float(rows[name][row]) for name in ("measured", "modelled", "least", "most")}
    return SensorValue(
        quantity=_text(rows["quantity"][row]),
        place=_text(rows["place"][row]),
        **{name: number for name, number in numbers.items() if not np.isnan(number)},
    )


def _bills(tables: _Tables, case: Case) -> Array:
    if not tables.has("bills"):
        return tables.unknown(len(case.subsystems))
    rows = tables.recorded("bills", "total", "subsystem")
    places = rows.places("subsystem", list(case.subsystems))
    totals: Array = tables.arrays(rows, "total", places, len(case.subsystems))["total"]
    return totals


def _convergence(tables: _Tables) -> Array:
    rows = tables.read("convergence", "round gap_kw", "", tables.span)
    order = np.lexsort((rows["round"], rows["step"]))
    return np.column_stack([rows["step"], rows["round"], rows["gap_kw"]])[order]


def _faults(tables: _Tables) -> list[Fault]:
    """The faults of the recorded steps, and the measured violations of one that still runs."""
    rows = tables.read("faults", "count", "source fault", range(tables.span.start, sys.maxsize))
    cells = zip(rows["step"], rows["source"], rows["fault"], rows["count"], strict=True)
    return sorted(
        Fault(int(step), _text(source), _text(fault), int(times))
        for step, source, fault, times in cells
        if int(step) in tables.span or measured_violation(_text(fault))
    )


def _events(tables: _Tables) -> list[Event]:
    if not tables.has("events"):
        return []
    rows = tables.read("events", "", "source kind text", tables.span)
    cells = zip(rows["step"], rows["source"], rows["kind"], rows["text"], strict=True)
    events = [Event(int(step), *map(_text, texts)) for step, *texts in cells]
    return sorted(events, key=lambda event: event.step)


def _text(cell: str) -> str:
    """A cell's text, without the apostrophe that keeps a spreadsheet from running it."""
    return cell.strip().removeprefix("'")
