"""What a report says in words: its verdict."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dal_dispatch.documents.text import listing, printable
from dal_dispatch.plant.violations import is_overloaded
from dal_dispatch.results.plots.ac_charts import violations_pu
from dal_dispatch.results.plots.feeder import peak_loading
from dal_dispatch.results.run import Run
from dal_dispatch.results.sensors import MeasuredViolation, measured_violation, model_error
from dal_dispatch.results.summary import cost_gap
from dal_dispatch.state import SensorValue

_NEAR = 1e-3  # a cost this close to the central one counts as equal to it
_LEAST_KWH = 0.05  # Less than this is shown as 0.0, and so is not mentioned.


class Finding(NamedTuple):
    label: str
    value: str
    detail: str
    tone: Literal["good", "bad", "plain"]


def about(run: Run) -> str:
    """The line under a report's title, which says what was run."""
    case, summary = run.case, run.summary
    parts = [
        summary["algorithm"],
        case.network,
        f"{_count(len(case.buses), 'bus', 'es')} in {_count(len(case.subsystems), 'subsystem')}",
        f"{_count(summary['steps'], 'step')} of {case.step_minutes:g} min",
        f"{summary['wall_seconds']:.1f} s",
    ]
    if sites := summary["sites"]:
        parts.insert(0, f"{'sites' if len(sites) > 1 else 'site'} {listing(sites, 4)}")
    return " · ".join(parts)


def findings(run: Run) -> list[Finding]:
    """The verdict: five findings for every run, and more from sensors and from a power flow."""
    summary = run.summary
    shed_kwh = summary["shed_kwh"]
    missed = summary["unconverged_steps"]
    faults = summary["faults"]
    load_kwh = np.nansum(run.steps["load_kw"]) * run.case.step_hours
    sources = len({fault.source for fault in run.faults})
    is_whole = not (run.gaps or "missing" in run.steps["outcome"])
    fine: Literal["good", "plain"] = "good" if is_whole else "plain"
    return [
        _of_the_cost(run),
        Finding(
            "Load shed",
            f"{shed_kwh:,.1f} kWh",
            f"of {load_kwh:,.0f} kWh",
            "bad" if shed_kwh >= _LEAST_KWH else fine,
        ),
        Finding(
            "Steps missed", f"{missed:,}", f"of {summary['steps']:,}", "bad" if missed else fine
        ),
        Finding(
            "Faults",
            f"{faults:,}",
            f"from {_count(sources, 'source')}" if faults else "none counted",
            "bad" if faults else fine,
        ),
        Finding(
            "Rounds a step",
            f"{summary['mean_iterations']:,.1f}",
            f"{summary['max_iterations']:,} at worst",
            "plain",
        ),
        *_of_the_sensors(run),
        *_of_the_power_flow(run, load_kwh),
    ]


def measured_violations(run: Run) -> dict[MeasuredViolation, list[int]]:
    """Each limit that a sensor showed broken, at its worst, with the steps in which it was."""
    by_fault = defaultdict(list)
    for fault in run.faults:
        if found := measured_violation(fault.fault):
            by_fault[found.fault].append((found, fault.step))
    return {
        max((found for found, _ in each), key=lambda found: found.size): [step for _, step in each]
        for each in by_fault.values()
    }


def disagreements(run: Run) -> list[tuple[int, SensorValue]]:
    """Each sensor that the model missed, with the step and the values of the widest miss."""
    found = []
    for k, sensor in enumerate(run.sensors):
        apart = np.abs(run.measured[:, k] - run.modelled[:, k])
        if np.isfinite(apart).any():
            row = np.nanargmax(apart)
            value = replace(sensor, measured=run.measured[row, k], modelled=run.modelled[row, k])
            if model_error(value):
                found.append((int(run.steps["step"][row]), value))
    return found


def _of_the_cost(run: Run) -> Finding:
    cost = f"{run.summary['total_cost']:,.2f}"
    if (gap := cost_gap(run.summary)) is None:
        return Finding("Cost", cost, "no central optimum to compare", "plain")
    detail = f"{round(gap, 6) + 0.0:+.4%} from the central {run.summary['central_cost']:,.2f}"
    if gap > _NEAR:
        return Finding("Cost", cost, detail, "bad")
    is_good = abs(gap) <= _NEAR and not run.summary["unconverged_steps"]
    return Finding("Cost", cost, detail, "good" if is_good else "plain")


def _of_the_sensors(run: Run) -> list[Finding]:
    """The measured extremes. A violation may have been over by the end of its step."""
    violations = list(measured_violations(run))
    of_voltage = [found for found in violations if found.fault.startswith("measured voltage")]
    of_power = [found for found in violations if found not in of_voltage]
    is_voltage = np.array([sensor.quantity == "voltage_pu" for sensor in run.sensors], dtype=bool)
    uses = [sensor.use_of_limit for sensor in run.sensors if sensor.quantity != "voltage_pu"]
    findings = []
    if of_voltage:
        worst = max(of_voltage, key=lambda found: found.size).amount.split()[1]
        detail = f"{_count(len(of_voltage), 'sensor')} out of band"
        findings.append(Finding("Measured voltage, p.u.", worst, detail, "bad"))
    elif is_voltage.any():
        pu = run.measured[:, is_voltage]
        extent = f"{np.nanmin(pu):.3f}\N{EN DASH}{np.nanmax(pu):.3f}"
        findings.append(Finding("Measured voltage, p.u.", extent, "within the band", "good"))
    if of_power:
        overloads = [found.size / 100 for found in of_power if found.amount.endswith("%")]
        use = max([*uses, *overloads], default=0.0)
        value = f"{use:.0%}" if 1 < use < np.inf else "too high"
        detail = f"{_count(len(of_power), 'limit')} exceeded"
        findings.append(Finding("Measured loading", value, detail, "bad"))
    elif finite := [use for use in uses if 0 < use < np.inf]:
        findings.append(Finding("Measured loading", f"{max(finite):.0%}", "at the most", "good"))
    return findings


def _of_the_power_flow(run: Run, load_kwh: float) -> list[Finding]:
    if np.isnan(run.voltage_pu).all():
        return []
    outside = violations_pu(run).any(axis=0).sum()
    unknown = np.isnan(run.voltage_pu).any()
    voltage = Finding(
        "Voltage, p.u.",
        f"{np.nanmin(run.phase_voltage_pu):.3f}\N{EN DASH}{np.nanmax(run.phase_voltage_pu):.3f}",
        "within the band where known" if unknown else "within the band",
        "plain" if unknown else "good",
    )
    if outside:
        voltage = voltage._replace(detail=f"{_count(outside, 'bus', 'es')} out of band", tone="bad")
    elif measured_violations(run):
        voltage = voltage._replace(detail="in the power flow, not as measured", tone="plain")
    lost_kwh = np.nansum(run.steps["losses_kw"]) * run.case.step_hours
    share = f"{lost_kwh / load_kwh:.1%} of the load" if load_kwh > 0 else "with no load"
    return [voltage, Finding("Losses", f"{lost_kwh:,.1f} kWh", share, "plain")]


def compared(runs: Iterable[Run]) -> dict[str, list[Finding]]:
    """Each finding of all the runs, side by side."""
    each = [{finding.label: finding for finding in findings(run)} for run in runs]

    def absent(label: str) -> Finding:
        reason = "no sensors" if label.startswith("Measured") else "no power flow"
        return Finding("", "", reason, "plain")

    return {label: [one.get(label, absent(label)) for one in each] for run in each for label in run}


def headline(run: Run) -> tuple[str, bool]:
    """The verdict in a sentence or two, and whether anything in it is bad."""
    troubles = [
        *_broken_by_sensors(run),
        *_troubles_of_dispatch(run),
        *_broken_in_network(run),
        *_gaps_and_faults(run),
    ]
    if troubles:
        return " ".join([*troubles, *_remarks(run)]), True
    gap = cost_gap(run.summary)
    fine = "Every step converged and all load was served"
    if gap is not None and abs(gap) <= _NEAR:
        fine += ", at the cost of the central optimum"
    return " ".join([f"{fine}.", *_remarks(run)]), False


def _broken_by_sensors(run: Run) -> Iterator[str]:
    if broken := [f"{found.fault} {found.amount}" for found in measured_violations(run)]:
        listed = "; ".join(printable(text.removeprefix("measured "), 100) for text in broken[:3])
        if len(broken) > 3:
            listed += f"; and {len(broken) - 3:,} more"
        yield f"Sensors measured broken limits: {listed.removesuffix('.')}."


def _troubles_of_dispatch(run: Run) -> Iterator[str]:
    summary = run.summary
    if (status := summary["status"]) != "finished":
        state = "Still running, or killed," if status == "running" else status.capitalize()
        done, planned = summary["steps"], summary["steps_planned"]
        steps = f"{done:,} of {_count(planned, 'step')}" if planned else _count(done, "step")
        yield f"{state} after {steps}."
    if (gap := cost_gap(summary) or 0) > _NEAR:
        yield f"The cost is {gap:.2%} above the central optimum."
    if summary["shed_kwh"] >= _LEAST_KWH:
        yield f"{summary['shed_kwh']:,.1f} kWh of load was shed."
    if summary["spill_kwh"] >= _LEAST_KWH:
        yield f"{summary['spill_kwh']:,.1f} kWh of must-run power had nowhere to go."
    outcomes = run.steps["outcome"]
    if missed := summary["unconverged_steps"] - (outcomes == "missing").sum():
        yield f"{_count(missed, 'step')} did not converge."
    unbalanced_kw = run.steps["system_imbalance_kw"][outcomes != "converged"]
    if (unbalanced_kwh := np.nansum(np.abs(unbalanced_kw)) * run.case.step_hours) >= _LEAST_KWH:
        unpriced = "" if run.case.network == "ac" and not summary["sites"] else ", unpriced"
        yield f"That left {unbalanced_kwh:,.1f} kWh out of balance{unpriced}."
    if summary["uncovered_kwh"] >= _LEAST_KWH:
        yield f"{summary['uncovered_kwh']:,.1f} kWh crossed a boundary against the agreement."


def _broken_in_network(run: Run) -> Iterator[str]:
    outside_pu = np.abs(violations_pu(run))
    if outside := outside_pu.any(axis=0).sum():
        buses = _count(outside, "bus", "es")
        yield f"{buses} left the voltage band, by up to {outside_pu.max():.3g} p.u."
    peaks = peak_loading(run)
    if overloaded := sum(map(is_overloaded, peaks)):
        yield f"{_count(overloaded, 'line')} exceeded a limit, at up to {np.nanmax(peaks):.1%}."


def _gaps_and_faults(run: Run) -> Iterator[str]:
    summary = run.summary
    if lacking := sum(map(len, run.gaps)) or summary["unrecorded_steps"]:
        yield f"The record lacks {_count(lacking, 'step')}."
    if partial := (run.steps["outcome"] == "missing").sum():
        yield f"A site has no record of {_count(partial, 'step')}."
    if unknown := np.isnan(run.power_kw).any(axis=1).sum():
        yield f"A unit's power is unknown in {_count(unknown, 'step')}."
    if unchecked := summary["unchecked_steps"]:
        yield f"Voltages are unknown in {_count(unchecked, 'step')}."
    if faults := summary["faults"]:
        yield f"The nodes counted {_count(faults, 'fault')}."


def _remarks(run: Run) -> Iterator[str]:
    """Sentences that are worth saying, but do not make the verdict bad."""
    summary = run.summary
    if summary["curtailed_kwh"] >= _LEAST_KWH:
        yield f"{summary['curtailed_kwh']:,.1f} kWh of solar was curtailed."
    if apart := len(disagreements(run)):
        yield f"The model disagrees with {_count(apart, 'measured value')}."
    if absent := summary["missing_sites"]:
        yield f"This is a part of the network: nothing is known of {listing(absent, 6)}."
    if dropped := summary["dropped_steps"]:
        yield f"The record no longer holds its {_count(dropped, 'oldest step')}."


def _count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{'' if number == 1 else plural}"
