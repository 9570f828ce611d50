"""A finished step as rows of the result tables. docs/results.md describes every column."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice, slices_of
from dal_dispatch.plant.meters import beside_limits
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.results.bills import bill_rows, trade_rows
from dal_dispatch.settings import Settings
from dal_dispatch.state import SensorValue

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState

Row: TypeAlias = tuple[Any, ...]

COLUMNS = {
    "steps": "step iterations converged cost shed_kw coupled_imbalance_kw local_imbalance_kw "
    "system_imbalance_kw transfer_kw solve_seconds outcome profile_step load_kw curtailed_kw "
    "spill_kw agree_seconds messages bytes losses_kw substation_kw time uncovered_kw replans",
    "units": "step unit kind bus setpoint_kw power_kw soc",
    "lines": "step from to flow_kw line price_per_kwh",
    "buses": "step bus shed_kw voltage_pu",
    "links": "step from to sent received bytes",
    "convergence": "step round gap_kw",
    "faults": "step source fault count",
    "events": "step source kind text",
    "sensors": "step quantity place measured modelled least most",
    "states": "step unit name value",
    "trades": "step line from to energy_kwh payment settled",
    "bills": "step subsystem own_cost paid earned total",
}
REACTIVE_COLUMNS = {"units": "setpoint_kvar power_kvar"}
POWER_FLOW_COLUMNS = {
    "lines": "ac_flow_kw ac_flow_kvar loss_kw loading",
    "buses": "outside_band_pu",
}
PHASE_COLUMNS = {"buses": "voltage_a_pu voltage_b_pu voltage_c_pu unbalance"}
SITE_COLUMNS = {"buses": "served_kw served_kvar"}  # under ac, for the power flow of `merge`
OUTCOMES = (  # the worst first
    "missing",
    "safe",
    "silent",
    "abandoned",
    "deadline",
    "round_limit",
    "partitioned",
    "converged",
)


class _LinkRow(NamedTuple):
    step: int
    sender: str
    receiver: str
    sent: int | None
    received: int | None
    bytes: int | None


def columns_of(case: Case, settings: Settings, *, is_site: bool = False) -> dict[str, list[str]]:
    """The columns of each table of a run. A site has no power flow."""
    is_ac = case.network == "ac"
    groups = [COLUMNS, REACTIVE_COLUMNS] if is_ac else [COLUMNS]
    if is_site:
        if is_ac:
            groups.append(SITE_COLUMNS)
    elif settings.power_flow or is_ac:
        groups.append(POWER_FLOW_COLUMNS)
        if case.is_unbalanced or settings.plant_case:  # whose network may be unbalanced
            groups.append(PHASE_COLUMNS)
    return {table: " ".join(g.get(table, "") for g in groups).split() for table in COLUMNS}


def worst_outcome(outcomes: Iterable[str]) -> str:
    return min(outcomes, key=OUTCOMES.index)


def rows_of(
    record: StepRecord, case: Case, solve_seconds: float, site: Slice | None = None
) -> dict[str, list[Row]]:
    """Make every table's rows for one step. None is an empty cell, and so is one that a row lacks.

    The record of a `site` has the case of its SiteView.
    """
    step = record.step
    numbers = sorted(lines_of(site)) if site else range(len(case.lines))
    keys = [str(number) for number in numbers]  # of `case.lines` in the controllers' reports
    ends = _union(record, "from_end_kw"), _union(record, "to_end_kw")
    flows_kw = [[end[key] for end in ends if key in end] for key in keys]
    links = _links(record)
    own = f"site {site.name}" if site else "plant"
    faults = {own: record.faults}
    faults |= {f"subsystem {name}": report.faults for name, report in record.reports.items()}
    return {
        "units": _units(record, case),
        "lines": _lines(record, case, keys, flows_kw),
        "buses": _buses(record, case, is_site=site is not None),
        "links": list(links),
        "convergence": _convergence(record),
        "faults": [
            (step, source, fault, count)
            for source, counts in faults.items()
            for fault, count in counts.items()
        ],
        "events": [(step, own, kind, text) for kind, text in record.events],
        "states": [
            (step, unit, name, value)
            for unit, values in record.delivery.unit_state.items()
            for name, value in values.items()
        ],
        "sensors": [(step, *astuple(value)) for value in _sensor_values(record, case, site)],
        **_trades_and_bills(record, case, keys, site),
        "steps": [_step(record, case, solve_seconds, flows_kw, links)],
    }


def line_cells(ac: "AcState") -> list[dict[str, float]]:
    table = np.array([ac.from_kw, ac.from_kvar, ac.from_kw - ac.to_kw, ac.loading]).T.tolist()
    return [dict(zip(POWER_FLOW_COLUMNS["lines"].split(), row, strict=True)) for row in table]


def bus_cells(ac: "AcState") -> list[dict[str, float]]:
    names = ["voltage_pu", "outside_band_pu"]
    columns = [ac.voltage_pu, ac.outside_band_pu]
    if ac.is_unbalanced:
        names += PHASE_COLUMNS["buses"].split()
        columns += [*ac.phase_voltage_pu.T, ac.unbalance]
    return [dict(zip(names, row, strict=True)) for row in np.array(columns).T.tolist()]


def line_totals(case: Case, views: Sequence[Sequence[float]]) -> tuple[float, float]:
    """The norm of eq. 17 and the power that crosses boundaries, from each end's view of a line."""
    owner = bus_owners(case)
    squares = 0.0
    transfer_kw = 0.0
    for line, ends in zip(case.lines, views, strict=True):
        if ends:
            squares += 2 * (ends[0] - ends[-1]) ** 2  # eq. 17 lists a line once from each end
            if owner[line.from_bus] != owner[line.to_bus]:
                transfer_kw += abs(sum(ends) / len(ends))
    return math.sqrt(squares), transfer_kw


def mean(values: Sequence[float]) -> float | None:
    return sum(values) / len(values) if values else None


def _step(
    record: StepRecord,
    case: Case,
    solve_seconds: float,
    flows_kw: Sequence[Sequence[float]],
    links: Sequence[_LinkRow],
) -> Row:
    delivery = record.delivery
    reports = record.reports.values()
    outcomes = ["silent"] * len(record.silent) + [report.outcome for report in reports]
    outcome = "safe" if record.overridden else worst_outcome(outcomes)
    coupled_kw, transfer_kw = line_totals(case, flows_kw)
    cells = {
        "step": record.step,
        "iterations": max((report.rounds for report in reports), default=0),
        "converged": int(outcome == "converged"),
        "cost": delivery.cost,
        "shed_kw": float(sum(delivery.shed_kw.values())),
        "coupled_imbalance_kw": coupled_kw,
        "local_imbalance_kw": math.hypot(*(report.local_imbalance_kw for report in reports)),
        "system_imbalance_kw": delivery.imbalance_kw,
        "transfer_kw": transfer_kw,
        "solve_seconds": solve_seconds,
        "outcome": outcome,
        "profile_step": record.profile_step,
        "load_kw": sum(delivery.load_kw.values()),
        "curtailed_kw": delivery.curtailed_kw,
        "spill_kw": sum(report.spill_kw for report in reports),
        "agree_seconds": record.agree_s,
        "messages": sum(link.sent or 0 for link in links),
        "bytes": sum(link.bytes or 0 for link in links),
        "losses_kw": delivery.ac.losses_kw if delivery.ac else None,
        "substation_kw": delivery.ac.substation_kw if delivery.ac else None,
        "time": record.time or None,
        "uncovered_kw": record.uncovered_kw,
        "replans": record.replans,
    }
    return tuple(cells.get(name) for name in COLUMNS["steps"].split())


def _units(record: StepRecord, case: Case) -> list[Row]:
    columns = [_union(record, "setpoint_kw"), record.delivery.power_kw, record.delivery.soc]
    if case.network == "ac":
        columns += [_union(record, "setpoint_kvar"), record.delivery.power_kvar]
    return [
        (record.step, unit.id, unit.kind, unit.bus, *(column.get(unit.id) for column in columns))
        for unit in case.units
    ]


def _lines(
    record: StepRecord, case: Case, keys: Sequence[str], flows_kw: Sequence[Sequence[float]]
) -> list[Row]:
    prices = defaultdict(list)
    for report in record.reports.values():
        for key, price in report.price_per_kwh.items():
            prices[key].append(price)
    rows: list[Row] = [
        (record.step, line.from_bus, line.to_bus, mean(flows_kw[k]), k, mean(prices[keys[k]]))
        for k, line in enumerate(case.lines)
    ]
    if ac := record.delivery.ac:
        return [(*row, *cells.values()) for row, cells in zip(rows, line_cells(ac), strict=True)]
    return rows


def _buses(record: StepRecord, case: Case, *, is_site: bool) -> list[Row]:
    """A row for each bus that has a voltage, has shed load, or was served by a site."""
    delivery = record.delivery
    voltages = bus_cells(delivery.ac) if delivery.ac else None
    rows: list[Row] = []
    for k, bus in enumerate(case.buses):
        row = (record.step, bus.id, delivery.shed_kw.get(bus.id, 0.0))
        if voltages:
            rows.append((*row, *voltages[k].values()))
        elif is_site and (kva := delivery.served_kva.get(bus.id)) is not None:
            rows.append((*row, None, kva.real, kva.imag))  # voltage_pu, and SITE_COLUMNS
        elif bus.id in delivery.shed_kw:
            rows.append(row)
    return rows


def _convergence(record: StepRecord) -> list[Row]:
    gaps_kw: dict[int, float] = defaultdict(float)  # by round, the largest of any subsystem
    for report in record.reports.values():
        for round_, gap_kw in report.residuals_kw:
            gaps_kw[int(round_)] = max(gaps_kw[int(round_)], gap_kw)
    return [(record.step, round_, gaps_kw[round_]) for round_ in sorted(gaps_kw)]


def _trades_and_bills(
    record: StepRecord, case: Case, keys: Sequence[str], site: Slice | None
) -> dict[str, list[Row]]:
    places = {key: place for place, key in enumerate(keys)}
    trades = trade_rows(case, {places[line]: trade for line, trade in record.trades.items()})
    own_costs = {
        name: sum(record.delivery.cost_by_bus.get(bus, 0.0) for bus in case.subsystems[name])
        for name in ([site.name] if site else case.subsystems)
    }
    tables = {"trades": trades, "bills": bill_rows(own_costs, trades)}
    return {table: [(record.step, *row.values()) for row in rows] for table, rows in tables.items()}


def _sensor_values(record: StepRecord, case: Case, site: Slice | None) -> list[SensorValue]:
    if not record.measured:
        return []
    parts = [site] if site else parts_of(case)
    return beside_limits(parts, record.measured, record.modelled, record.state)


@functools.lru_cache(maxsize=1)
def parts_of(case: Case) -> list[Slice]:
    """The slices of a run's case, which are made once and not in each step."""
    return list(slices_of(case).values())


def _links(record: StepRecord) -> list[_LinkRow]:
    rows = []
    for name, report in record.reports.items():
        for other, (sent, received, size) in report.traffic.items():
            theirs = record.reports[other].traffic.get(name) if other in record.reports else None
            _, they_received, _ = theirs or (None, None, None)
            rows.append(_LinkRow(record.step, name, other, sent, they_received, size))
            if other not in record.reports and other not in record.silent:  # another site
                rows.append(_LinkRow(record.step, other, name, None, received, None))
    return rows


def _union(record: StepRecord, table: str) -> dict[str, float]:
    """Join one table of all the controllers' reports."""
    return {k: v for report in record.reports.values() for k, v in getattr(report, table).items()}
