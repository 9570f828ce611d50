"""A finished step as rows of the result tables. docs/results.md describes every column."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any, TypeAlias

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
    *("missing", "safe", "silent", "abandoned"),
    *("deadline", "round_limit", "partitioned", "converged"),
)


def columns_of(case: Case, settings: Settings, *, is_site: bool = False) -> dict[str, list[str]]:
    """The columns of each table of a run. A site has no power flow."""
    is_ac = case.network == "ac"
    groups = [COLUMNS, REACTIVE_COLUMNS] if is_ac else [COLUMNS]
    if is_site:
        if is_ac:
            groups.append(SITE_COLUMNS)
    elif settings.ac or is_ac:
        groups.append(POWER_FLOW_COLUMNS)
        if case.is_unbalanced or settings.plant_case:  # whose network may be unbalanced
            groups.append(PHASE_COLUMNS)
    return {table: " ".join(g.get(table, "") for g in groups).split() for table in COLUMNS}


def worst_outcome(outcomes: Iterable[str]) -> str:
    return min(outcomes, key=OUTCOMES.index)


def rows_of(
    record: StepRecord, case: Case, solve_seconds: float, site: Slice | None = None
) -> dict[str, list[Row]]:
    """Every table's rows for one step. None is an empty cell, and so is one that a row lacks.

    The record of a `site` has the case of its SiteView.
    """
    line_numbers = sorted(lines_of(site)) if site else None
    step, delivery, reports, ac = record.step, record.delivery, record.reports, record.delivery.ac
    lines, coupled_kw, transfer_kw = _lines(record, case, line_numbers)
    links = _links(record)
    gaps: dict[int, float] = defaultdict(float)
    for report in reports.values():
        for round_, gap_kw in report.residuals_kw:
            gaps[int(round_)] = max(gaps[int(round_)], gap_kw)
    own = "plant" if line_numbers is None else f"site {next(iter(case.subsystems))}"
    sources = {own: record.faults} | {f"subsystem {name}": r.faults for name, r in reports.items()}

    outcomes = ["silent"] * len(record.silent) + [report.outcome for report in reports.values()]
    outcome = "safe" if record.overridden else worst_outcome(outcomes)
    summary = (
        step,
        max((report.rounds for report in reports.values()), default=0),
        int(outcome == "converged"),
        delivery.cost,
        float(sum(delivery.shed_kw.values())),
        coupled_kw,
        math.hypot(*(report.local_imbalance_kw for report in reports.values())),
        delivery.imbalance_kw,
        transfer_kw,
        solve_seconds,
        outcome,
        record.profile_step,
        sum(delivery.load_kw.values()),
        delivery.curtailed_kw,
        sum(report.spill_kw for report in reports.values()),
        record.agree_s,
        sum(row[3] or 0 for row in links),
        sum(row[5] or 0 for row in links),
        ac and ac.losses_kw,
        ac and ac.substation_kw,
        record.time or None,
        record.uncovered_kw,
        record.replans,
    )
    by_unit = [_union(record, "setpoint_kw"), delivery.power_kw, delivery.soc]
    if case.network == "ac":
        by_unit += [_union(record, "setpoint_kvar"), delivery.power_kvar]
    by_bus: list[Iterable[Any]] = [()] * len(case.buses)
    if ac:
        by_bus = [cells.values() for cells in bus_cells(ac)]
    elif line_numbers is not None:
        served = (delivery.served_kva.get(bus.id) for bus in case.buses)
        by_bus = [() if kva is None else (None, kva.real, kva.imag) for kva in served]
    return {
        "units": [
            (step, u.id, u.kind, u.bus, *(table.get(u.id) for table in by_unit)) for u in case.units
        ],
        "lines": lines,
        "buses": [
            (step, bus.id, delivery.shed_kw.get(bus.id, 0.0), *cells)
            for bus, cells in zip(case.buses, by_bus, strict=True)
            if cells or bus.id in delivery.shed_kw
        ],
        "links": links,
        "convergence": [(step, round_, gaps[round_]) for round_ in sorted(gaps)],
        "faults": [
            (step, source, *item) for source, faults in sources.items() for item in faults.items()
        ],
        "events": [(step, own, *event) for event in record.events],
        "states": [
            (step, unit, name, value)
            for unit, values in delivery.unit_state.items()
            for name, value in values.items()
        ],
        "sensors": [(step, *astuple(value)) for value in _sensor_values(record, case, site)],
        **_trades_and_bills(record, case, site),
        "steps": [summary],
    }


def line_cells(ac: "AcState") -> list[dict[str, float]]:
    table = np.array([ac.from_kw, ac.from_kvar, ac.from_kw - ac.to_kw, ac.loading]).T.tolist()
    return [dict(zip(POWER_FLOW_COLUMNS["lines"].split(), row, strict=True)) for row in table]


def bus_cells(ac: "AcState") -> list[dict[str, float]]:
    names, columns = ["voltage_pu", "outside_band_pu"], [ac.voltage_pu, ac.outside_band_pu]
    if ac.is_unbalanced:
        names += PHASE_COLUMNS["buses"].split()
        columns += [*ac.phase_voltage_pu.T, ac.unbalance]
    return [dict(zip(names, row, strict=True)) for row in np.array(columns).T.tolist()]


def line_totals(case: Case, views: Sequence[Sequence[float]]) -> tuple[float, float]:
    """The norm of eq. 17 and the power that crosses boundaries, from each end's view of a line."""
    owner, squares, transfer_kw = bus_owners(case), 0.0, 0.0
    for line, ends in zip(case.lines, views, strict=True):
        if ends:
            squares += 2 * (ends[0] - ends[-1]) ** 2  # eq. 17 lists a line once from each end
            transfer_kw += abs(sum(ends) / len(ends)) * (owner[line.from_bus] != owner[line.to_bus])
    return math.sqrt(squares), transfer_kw


def mean(values: Sequence[float]) -> float | None:
    return sum(values) / len(values) if values else None


def _lines(
    record: StepRecord, case: Case, numbers: Sequence[int] | None
) -> tuple[list[Row], float, float]:
    ends, ac = (_union(record, "from_end_kw"), _union(record, "to_end_kw")), record.delivery.ac
    prices = defaultdict(list)
    for report in record.reports.values():
        for key, price in report.price_per_kwh.items():
            prices[key].append(price)
    keys = [str(number) for number in numbers or range(len(case.lines))]
    views = [[end[key] for end in ends if key in end] for key in keys]
    real = [cells.values() for cells in line_cells(ac)] if ac else [()] * len(keys)
    rows = [
        (
            record.step,
            line.from_bus,
            line.to_bus,
            mean(views[k]),
            k,
            mean(prices[keys[k]]),
            *real[k],
        )
        for k, line in enumerate(case.lines)
    ]
    return rows, *line_totals(case, views)


def _trades_and_bills(record: StepRecord, case: Case, site: Slice | None) -> dict[str, list[Row]]:
    numbers = sorted(lines_of(site)) if site else range(len(case.lines))
    places = {str(number): place for place, number in enumerate(numbers)}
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


def _links(record: StepRecord) -> list[Row]:
    rows: list[Row] = []
    for name, report in record.reports.items():
        for other, (sent, received, size) in report.traffic.items():
            theirs = record.reports[other].traffic.get(name) if other in record.reports else None
            rows.append((record.step, name, other, sent, theirs and theirs[1], size))
            if other not in record.reports and other not in record.silent:  # another site
                rows.append((record.step, other, name, None, received, None))
    return rows


def _union(record: StepRecord, table: str) -> dict[str, float]:
    return {k: v for report in record.reports.values() for k, v in getattr(report, table).items()}
