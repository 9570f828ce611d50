"""A finished step as rows of the result tables. docs/results.md describes every column."""

import math
from collections import defaultdict
from typing import Any, TypeAlias

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.messages import Setpoints
from dal_dispatch.plant.plant import StepRecord

Row: TypeAlias = tuple[Any, ...]

COLUMNS = {
    "steps": "step iterations converged cost shed_kw coupled_imbalance_kw local_imbalance_kw "
    "system_imbalance_kw transfer_kw solve_seconds outcome profile_step load_kw curtailed_kw "
    "spill_kw agree_seconds messages bytes losses_kw substation_kw",
    "units": "step unit kind bus setpoint_kw power_kw soc",
    "lines": "step from to flow_kw line price_per_kwh",
    "buses": "step bus shed_kw voltage_pu",
    "links": "step from to sent received bytes",
    "convergence": "step round gap_kw",
    "faults": "step source fault count",
}
_WORST_FIRST = ("silent", "abandoned", "deadline", "round_limit", "partitioned", "converged")


def rows_of(record: StepRecord, case: Case, solve_seconds: float) -> dict[str, list[Row]]:
    """Every table's rows for one step. None is an empty cell."""
    step, delivery, reports = record.step, record.delivery, record.reports
    setpoint_kw = _union(record, "setpoint_kw")
    lines, coupled_kw, transfer_kw = _lines(record, case)
    links = [
        (step, name, other, sent, _received(reports.get(other), name), size)
        for name, report in reports.items()
        for other, (sent, _, size) in report.traffic.items()
    ]
    gaps: dict[int, float] = defaultdict(float)
    for report in reports.values():
        for round_, gap_kw in report.residuals_kw:
            gaps[int(round_)] = max(gaps[int(round_)], gap_kw)
    sources = {"plant": record.faults} | {
        f"subsystem {name}": r.faults for name, r in reports.items()
    }

    outcomes = ["silent"] * len(record.silent) + [report.outcome for report in reports.values()]
    outcome = "safe" if record.overridden else min(outcomes, key=_WORST_FIRST.index)
    load_kw, shed_kw = sum(delivery.load_kw.values()), sum(delivery.shed_kw.values())
    summary = (
        step,
        max((report.rounds for report in reports.values()), default=0),
        int(outcome == "converged"),
        delivery.cost,
        float(shed_kw),
        coupled_kw,
        math.hypot(*(report.local_imbalance_kw for report in reports.values())),
        sum(delivery.power_kw.values()) + shed_kw - load_kw,
        transfer_kw,
        solve_seconds,
        outcome,
        record.profile_step,
        load_kw,
        delivery.curtailed_kw,
        sum(report.spill_kw for report in reports.values()),
        record.agree_s,
        sum(row[3] for row in links),
        sum(row[5] for row in links),
        record.ac and record.ac.losses_kw,
        record.ac and record.ac.substation_kw,
    )
    voltages = record.ac.voltage_pu.tolist() if record.ac else [None] * len(case.buses)
    return {
        "units": [
            (
                step,
                u.id,
                u.kind,
                u.bus,
                setpoint_kw.get(u.id),
                delivery.power_kw[u.id],
                delivery.soc.get(u.id),
            )
            for u in case.units
        ],
        "lines": lines,
        "buses": [
            (step, bus.id, delivery.shed_kw.get(bus.id, 0.0), voltage_pu)
            for bus, voltage_pu in zip(case.buses, voltages, strict=True)
            if record.ac or bus.id in delivery.shed_kw
        ],
        "links": links,
        "convergence": [(step, round_, gaps[round_]) for round_ in sorted(gaps)],
        "faults": [
            (step, source, *item) for source, faults in sources.items() for item in faults.items()
        ],
        "steps": [summary],  # last, so that a step listed here is whole in every other table
    }


def _lines(record: StepRecord, case: Case) -> tuple[list[Row], float, float]:
    """The rows, the norm of eq. 17, and the power that crosses boundaries."""
    ends = _union(record, "from_end_kw"), _union(record, "to_end_kw")
    prices = defaultdict(list)
    for report in record.reports.values():
        for key, price in report.price_per_kwh.items():
            prices[key].append(price)
    owner = bus_owners(case)
    rows: list[Row] = []
    squares = transfer_kw = 0.0
    for number, line in enumerate(case.lines):
        views = [end[str(number)] for end in ends if str(number) in end]
        flow_kw = _mean(views)
        rows.append(
            (record.step, line.from_bus, line.to_bus, flow_kw, number, _mean(prices[str(number)]))
        )
        if flow_kw is not None:
            squares += 2 * (views[0] - views[-1]) ** 2  # eq. 17 lists a line once from each end
            transfer_kw += abs(flow_kw) * (owner[line.from_bus] != owner[line.to_bus])
    return rows, math.sqrt(squares), transfer_kw


def _union(record: StepRecord, table: str) -> dict[str, float]:
    return {k: v for report in record.reports.values() for k, v in getattr(report, table).items()}


def _mean(values: list[float]) -> float | None:
    return sum(values) / len(values) if values else None


def _received(report: Setpoints | None, sender: str) -> int | None:
    return report.traffic[sender][1] if report and sender in report.traffic else None
