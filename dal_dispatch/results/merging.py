"""Joins the run folders of sites into one ordinary run folder, and marks what is missing."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.plant.meters import beside_limits
from dal_dispatch.plant.sensors import sensor_values
from dal_dispatch.plant.trades import Trade
from dal_dispatch.plant.violations import line_name, violations
from dal_dispatch.results.bills import Cells, bill_rows, trade_rows
from dal_dispatch.results.folder import claim_folder, clear_folder, write_summary
from dal_dispatch.results.site_folder import SiteFolder
from dal_dispatch.results.site_view import SiteView, joined
from dal_dispatch.results.summary import Summary
from dal_dispatch.results.table_files import TableFiles
from dal_dispatch.results.tables import (
    bus_cells,
    line_cells,
    line_totals,
    mean,
    parts_of,
    worst_outcome,
)
from dal_dispatch.state import State

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState

_Step = Mapping[str, Mapping[str, list[Cells]]]  # by site and table
_SUMMED = "cost shed_kw load_kw curtailed_kw spill_kw messages bytes replans"
_LARGEST = "iterations solve_seconds agree_seconds"
_STEPS_AT_ONCE = 100


def merge(
    paths: Sequence[Path], out: Path | None, *, overwrite: bool = False
) -> tuple[dict[str, Any], Path]:
    """Merge sites' folders into one, and return its summary and its path.

    Where two folders of one site have the same step, the later in `paths` counts.
    """
    folders = [SiteFolder(path) for path in paths]
    _check(folders, out)
    views = {folder.view.name: folder.view for folder in folders}
    case, line_numbers = joined(list(views.values()))
    merger = _Merger(views, case, line_numbers)
    first = folders[0]
    settings = replace(first.settings, power_flow=False, devices=None, forecast_file=None, rigs=())
    sites = [name for name in case.subsystems if name in views]
    summary = Summary(case, settings, sites, first.view.subsystems, has_flow=merger.has_flow)
    out = claim_folder(out, case, settings, overwrite=overwrite)
    tables = TableFiles(out, summary.columns)
    try:
        for count, (step, found) in enumerate(_in_step(folders), 1):
            named = merger.rows_of(step, found, summary.values["last_step"])
            rows = {
                table: [(step, *map(row.get, names[1:])) for row in named[table]]
                for table, names in summary.columns.items()
            }
            summary.add(rows)
            tables.add(rows)
            if count % _STEPS_AT_ONCE == 0:
                tables.flush()
        tables.flush()
    except BaseException:
        clear_folder(out, overwrite=True)
        raise
    seconds = max(folder.summary["wall_seconds"] for folder in folders)
    summary.values |= {"status": "finished", "wall_seconds": seconds}
    write_summary(out, summary.values)
    return summary.values, out


def _check(folders: Sequence[SiteFolder], out: Path | None) -> None:
    first = folders[0]
    for folder in folders:
        if out and out.resolve() == folder.path.resolve():
            raise InputError(f"{out}: this is one of the folders to merge. Name another for --out.")
        for what, own, theirs in (
            ("case", folder.view.fingerprint, first.view.fingerprint),
            ("speed", folder.settings.speed, first.settings.speed),
        ):
            if own != theirs:
                raise InputError(
                    f"{folder.path}: this ran with another {what} than {first.path}."
                    " Merge the sites of one split."
                )


def _in_step(folders: Sequence[SiteFolder]) -> Iterator[tuple[int, _Step]]:
    """Yield each step that any folder has, in order, with the rows of the sites that have it."""

    def named(folder: SiteFolder) -> Iterator[tuple[int, str, Any]]:
        return ((step, folder.view.name, rows) for step, rows in folder.steps())

    in_order = heapq.merge(*map(named, folders), key=lambda item: item[0])
    for step, items in itertools.groupby(in_order, lambda item: item[0]):
        yield step, {name: rows for _, name, rows in items}


class _Merger:
    """Makes one step's rows out of the sites' rows."""

    def __init__(self, views: Mapping[str, SiteView], case: Case, numbers: Sequence[int]) -> None:
        self.case = case
        self._views = views
        self._places = {number: place for place, number in enumerate(numbers)}
        self._is_whole = len(views) == len(next(iter(views.values())).subsystems)
        self.has_flow = self._is_whole and case.network == "ac"
        if self.has_flow:
            from dal_dispatch.plant.power_flow import AcNetwork

            self._network = AcNetwork(case)

    def rows_of(self, step: int, found: _Step, last: int | None) -> dict[str, list[Cells]]:
        case = self.case
        absent = [name for name in self._views if name not in found]
        rows = {
            table: [row for site in found.values() for row in site[table]]
            for table in next(iter(found.values()))
        }
        units = {row["unit"]: row for row in rows["units"]}
        rows["units"] = [
            units.get(u.id, {"unit": u.id, "kind": u.kind, "bus": u.bus}) for u in case.units
        ]
        rows["lines"], flows_kw = self._lines(found)
        rows["trades"] = self._trades(found, rows["faults"])
        own_costs = {name: site["steps"][0]["cost"] for name, site in found.items()}
        rows["bills"] = bill_rows(own_costs, rows["trades"])
        rows["links"] = _combined(rows["links"], ("from", "to"))
        rows["convergence"] = _combined(rows["convergence"], ("round",))
        events = [("missing", f"site {printable(name)} has no record") for name in absent]
        if last is not None and step > last + 1:
            events.append(("gap", f"no site has a record of steps {last + 1} to {step - 1}"))
        rows["events"] += [{"source": "merge", "kind": kind, "text": text} for kind, text in events]
        rows["steps"] = [self._totals(rows["steps"], flows_kw, is_complete=not absent)]
        if self.has_flow and not absent:
            self._add_power_flow(rows)
        return rows

    def _lines(self, found: _Step) -> tuple[list[Cells], list[list[float]]]:
        """Return the lines' rows, and the flows that each line's ends booked, from end first."""
        seen: list[list[Cells]] = [[] for _ in self.case.lines]
        for name, site in found.items():
            for number, row in zip(self._views[name].line_numbers, site["lines"], strict=True):
                ends = seen[self._places[number]]
                if row["from"] in self.case.subsystems[name]:
                    ends.insert(0, row)
                else:
                    ends.append(row)
        flows_kw = [_known(ends, "flow_kw") for ends in seen]
        rows = [
            {"from": line.from_bus, "to": line.to_bus, "line": place}
            | {name: mean(_known(seen[place], name)) for name in ("flow_kw", "price_per_kwh")}
            for place, line in enumerate(self.case.lines)
        ]
        return rows, flows_kw

    def _trades(self, found: _Step, faults: list[Cells]) -> list[Cells]:
        """Return the rows of the trades. One that its two ends have not booked alike is void."""
        booked: dict[tuple[int, str], Trade] = {}  # by the line's place, and by site
        for name, site in found.items():
            places = dict(enumerate(self._places[n] for n in self._views[name].line_numbers))
            for row in site["trades"]:
                if row["line"] in places:
                    trade = Trade._make(row[key] or 0.0 for key in Trade._fields)
                    booked[places[row["line"]], name] = trade
        trades = {}
        for row in trade_rows(self.case, {}):
            place = row["line"]
            ends = {row["from"], row["to"]} & self._views.keys()
            figures = {booked.get((place, name), Trade()) for name in ends}
            if len(figures) == 1:
                trades[place] = figures.pop()
            else:
                fault = f"its ends booked different trades: line {line_name(self.case, place)}"
                faults.append({"source": "merge", "fault": fault, "count": 1})
        return trade_rows(self.case, trades)

    def _totals(self, sites: list[Cells], flows_kw: list[list[float]], is_complete: bool) -> Cells:
        """Join the sites' rows of steps.csv into one."""
        outcome = worst_outcome(row["outcome"] for row in sites) if is_complete else "missing"
        totals = {name: sites[0][name] for name in ("profile_step", "time")}
        totals |= {"outcome": outcome, "converged": int(outcome == "converged")}
        totals |= {name: sum(_known(sites, name)) for name in _SUMMED.split()}
        totals |= {name: max(_known(sites, name), default=None) for name in _LARGEST.split()}
        totals["local_imbalance_kw"] = math.hypot(*_known(sites, "local_imbalance_kw"))
        totals["coupled_imbalance_kw"], totals["transfer_kw"] = line_totals(self.case, flows_kw)
        for name in ("uncovered_kw", "system_imbalance_kw"):
            if is_complete and len(values := _known(sites, name)) == len(sites):
                totals[name] = sum(values)
        if "system_imbalance_kw" in totals:  # and what one end sends, but the other does not expect
            totals["system_imbalance_kw"] += sum(ends[0] - ends[-1] for ends in flows_kw if ends)
        return totals

    def _add_power_flow(self, rows: dict[str, list[Cells]]) -> None:
        """Solve the power flow of what the sites booked, and add its results to the rows."""
        case = self.case
        buses = {row["bus"]: row for row in rows["buses"]}
        by_bus = [buses.get(bus.id, {}) for bus in case.buses]
        # Reactive power that nothing measured is not booked, so its set point stands in here.
        units = [
            row if row["power_kvar"] is not None else row | {"power_kvar": row["setpoint_kvar"]}
            for row in rows["units"]
        ]
        load_kw, load_kvar = _column(by_bus, "served_kw"), _column(by_bus, "served_kvar")
        kw, kvar = _column(units, "power_kw"), _column(units, "power_kvar")
        if np.isnan([*load_kw, *load_kvar, *kw, *kvar]).any():
            return
        profile_step = rows["steps"][0].get("profile_step")
        state = None if profile_step is None else State(profile_step=int(profile_step))
        try:
            ac = self._network.solve(load_kw, kw, load_kvar=load_kvar, unit_kvar=kvar, state=state)
        except RunError:
            ac = None
        if ac:
            rows["steps"][0] |= {"losses_kw": ac.losses_kw, "substation_kw": ac.substation_kw}
            rows["buses"] = [row | cells for row, cells in zip(by_bus, bus_cells(ac), strict=True)]
            for row, cells in zip(rows["lines"], line_cells(ac), strict=True):
                row |= cells
            self._add_modelled(rows["sensors"], ac)
        rows["faults"] += [
            {"source": "merge", "fault": str(found), "count": 1} for found in violations(case, ac)
        ]

    def _add_modelled(self, sensors: list[Cells], ac: "AcState") -> None:
        """Fill in the modelled value from the power flow, wherever a site recorded none."""
        if lacking := [row for row in sensors if row["modelled"] is None]:
            of_flow = beside_limits(parts_of(self.case), sensor_values(self.case, ac), {})
            modelled = {(value.quantity, value.place): value.measured for value in of_flow}
            for row in lacking:
                row["modelled"] = modelled.get((row["quantity"], row["place"]))


def _column(rows: Iterable[Cells], column: str) -> Array:
    """A column as an array, with NaN for what is unknown."""
    return np.array([row.get(column) for row in rows], dtype=float)


def _known(rows: Iterable[Cells], column: str) -> list[Any]:
    return [row[column] for row in rows if row[column] is not None]


def _combined(rows: Iterable[Cells], keys: Sequence[str]) -> list[Cells]:
    """One row for all that share the keys, with the largest value that any has in each cell."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return [
        {name: max(_known(group, name), default=None) for name in group[0]}
        for group in groups.values()
    ]
