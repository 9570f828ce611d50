"""The tables at the foot of a report."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import listing
from dal_dispatch.options import options, with_current_names
from dal_dispatch.results.bills import AMOUNTS
from dal_dispatch.results.plots.ac_charts import violations_pu
from dal_dispatch.results.plots.feeder import AT_LIMIT, peak_loading
from dal_dispatch.results.report import facts
from dal_dispatch.results.run import Run
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import SensorValue

_MOST_ROWS = 200
_BILL_HEADER = (
    "Subsystem",
    "Own cost",
    "Paid",
    "Earned",
    "Bill",
    "kWh bought",
    "kWh sold",
    "Steps not settled",
)

Rows: TypeAlias = Sequence[Sequence[str]]


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Rows
    is_alarm: bool = False
    left_out: int = 0  # rows


def settings_of(run: Run) -> dict[str, str]:
    names = ["case", *options(RosSettings), "links", "subsystems", "lines", "outages"]
    values = {**with_current_names(run.summary), "steps": run.summary["steps_planned"]}
    return {name: _setting(values[name]) for name in names if values.get(name, []) != []}


def differences(runs: Iterable[Run]) -> dict[str, list[str]]:
    """The settings that are not the same in all runs."""
    each = [settings_of(run) for run in runs]
    rows = {name: [other.get(name, "none") for other in each] for one in each for name in one}
    return {name: values for name, values in rows.items() if len(set(values)) > 1}


def tables(run: Run) -> list[Table]:
    """The details behind the verdict, the worst first. Those with nothing to say are left out."""
    alarms = [
        Table("Measured violations", ("Limit", "Worst", "Steps"), _violations(run)),
        Table(
            "Where the model disagrees",
            ("Sensor", "Measured", "Modelled", "At", "Step"),
            _disagreements(run),
        ),
        Table("Steps that missed", ("Outcome", "Steps"), _missed(run)),
        Table("Gaps in the record", ("Steps", "From", "Until"), _gaps(run)),
        Table(
            "Outside the voltage band", ("Bus", "Band", "Worst p.u.", "At", "Steps"), _outside(run)
        ),
        Table("Faults", ("Source", "Fault", "Count", "Steps"), _faults(run)),
        Table("Load shed", ("Bus", "kWh", "Steps"), _shed(run)),
    ]
    found = [
        *(table._replace(is_alarm=True) for table in alarms),
        Table("Bills", _BILL_HEADER, _bills(run)),
        Table("Events", ("Step", "At", "Source", "Kind", "What happened"), _events(run)),
        Table("Sensors", ("Sensor", "Limits", "Nearest to them", "Modelled then"), _sensors(run)),
        _units(run),
        _lines(run),
        Table("Settings", ("Setting", "Value"), list(settings_of(run).items())),
    ]
    return [
        table._replace(rows=table.rows[:_MOST_ROWS], left_out=len(table.rows[_MOST_ROWS:]))
        for table in found
        if table.rows
    ]


def _violations(run: Run) -> Rows:
    return [
        (found.fault.removeprefix("measured "), found.amount.removeprefix("at "), _spans(steps))
        for found, steps in facts.measured_violations(run).items()
    ]


def _disagreements(run: Run) -> Rows:
    return [
        (value.name, *_measured_and_modelled(value), run.clock.name(step), str(step))
        for step, value in facts.disagreements(run)
    ]


def _sensors(run: Run) -> Rows:
    ranked = sorted(run.sensors, key=lambda value: -value.use_of_limit)
    return [(value.name, value.limits, *_measured_and_modelled(value)) for value in ranked]


def _measured_and_modelled(value: SensorValue) -> tuple[str, str]:
    modelled = "unknown" if value.modelled is None else value.in_words(value.modelled)
    return value.in_words(value.measured), modelled


def _missed(run: Run) -> Rows:
    step, outcome = run.steps["step"], run.steps["outcome"]
    return [(name, _spans(step[outcome == name])) for name in sorted(set(outcome) - {"converged"})]


def _gaps(run: Run) -> Rows:
    return [
        (_span(gap[0], gap[-1]), run.clock.name(gap.start), run.clock.name(gap.stop))
        for gap in run.gaps
    ]


def _outside(run: Run) -> Rows:
    outside_pu = np.abs(violations_pu(run))
    steps = run.steps["step"]
    worst_pu = outside_pu.max(axis=0, initial=0)
    return [
        (
            run.case.buses[k].id,
            "{:g} to {:g}".format(*run.case.voltage_band(run.case.buses[k])),
            f"{run.worst_voltage_pu[outside_pu[:, k].argmax(), k]:.4f}",
            run.clock.name(steps[outside_pu[:, k].argmax()]),
            _spans(steps[outside_pu[:, k] > 0]),
        )
        for k in np.argsort(-worst_pu, kind="stable")
        if worst_pu[k]
    ]


def _bills(run: Run) -> Rows:
    bills = run.summary.get("bills", {})
    rows = [
        (
            name,
            *(f"{bill[key]:,.2f}" for key in AMOUNTS),
            *(f"{bill[key]:,.1f}" for key in ("bought_kwh", "sold_kwh")),
            str(bill["unsettled_steps"]),
        )
        for name, bill in bills.items()
    ]
    if len(rows) > 1:
        sums = (sum(bill[key] for bill in bills.values()) for key in AMOUNTS)
        rows.append(("All together", *(f"{amount:,.2f}" for amount in sums), "", "", ""))
    return rows


def _events(run: Run) -> Rows:
    return [(str(step), run.clock.name(step), *rest) for step, *rest in run.events]


def _faults(run: Run) -> Rows:
    alike = defaultdict(list)
    for fault in run.faults:
        alike[fault.source, fault.fault].append(fault)
    return [
        (*kind, f"{sum(f.times for f in faults):,}", _spans(f.step for f in faults))
        for kind, faults in sorted(alike.items(), key=lambda item: -len(item[1]))
    ]


def _shed(run: Run) -> Rows:
    kwh = np.nansum(run.shed_kw, axis=0) * run.case.step_hours
    return [
        (run.case.buses[k].id, f"{kwh[k]:,.1f}", _spans(run.steps["step"][run.shed_kw[:, k] > 0]))
        for k in np.argsort(-kwh)
        if kwh[k] >= 0.05
    ]


def _units(run: Run) -> Table:
    units = run.case.units
    out_kwh = _total(run.power_kw.clip(min=0)) * run.case.step_hours
    in_kwh = _total((-run.power_kw).clip(min=0)) * run.case.step_hours
    columns = {
        "Unit": [unit.id for unit in units],
        "Kind": [unit.kind for unit in units],
        "Bus": [unit.bus for unit in units],
        "kWh out": _figures(out_kwh),
        "kWh in": _figures(in_kwh),
        "Peak kW": _figures(_peak(run.power_kw)),
    }
    if np.isfinite(run.power_kvar).any():
        columns["Peak kvar"] = _figures(_peak(run.power_kvar))
    if (unknown := np.isnan(run.power_kw).sum(axis=0)).any():
        columns["Steps unknown"] = [f"{count:,}" for count in unknown]
    return _from_columns("Units", columns, np.argsort(-out_kwh, kind="stable"))


def _lines(run: Run) -> Table:
    lines = run.case.lines
    has_flow = bool(np.isfinite(run.ac_flow_kw).any())
    peak = peak_loading(run)
    full = (run.loading >= AT_LIMIT).sum(axis=0)
    peak_kw = _peak(run.ac_flow_kw if has_flow else run.flow_kw)
    is_limited = np.isfinite(run.loading).any(axis=0) | np.isfinite([s.max_kw for s in lines])
    shares = zip(_figures(peak, ".0%"), is_limited, strict=True)
    columns = {
        "From": [line.from_bus for line in lines],
        "To": [line.to_bus for line in lines],
        "Peak kW": _figures(peak_kw),
        "Of its limit": [share if has_limit else "no limit" for share, has_limit in shares],
        "Steps at limit": [f"{count:,}" for count in full],
    }
    if has_flow:
        columns["kWh lost"] = _figures(_total(run.loss_kw) * run.case.step_hours)
    return _from_columns("Lines", columns, np.lexsort((-peak_kw, -peak, -full)))


def _from_columns(title: str, columns: Mapping[str, Sequence[str]], order: Iterable[int]) -> Table:
    return Table(title, list(columns), [tuple(one[k] for one in columns.values()) for k in order])


def _total(values: Array) -> Array:
    """The sum of each column's known values, or NaN if it has none."""
    return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))


def _peak(values: Array) -> Array:
    return np.fmax.reduce(np.abs(values), axis=0, initial=np.nan)


def _figures(values: Array, form: str = ",.1f") -> list[str]:
    return ["unknown" if np.isnan(x) else format(round(x, 6) + 0.0, form) for x in values]


def _spans(steps: Iterable[float]) -> str:
    """Steps as "3, 10-15"."""
    numbers = np.unique(np.fromiter(steps, dtype=int))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return listing([_span(run[0], run[-1]) for run in runs if len(run)], most=8)


def _span(first: int, last: int) -> str:
    return f"{first}-{last}" if last > first else str(first)


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(map(_setting, value)) if isinstance(value[0], Mapping) else listing(value)
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key} {_setting(item)}" for key, item in value.items() if item or key == "step"
        )
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)
