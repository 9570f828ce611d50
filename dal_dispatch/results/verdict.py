"""A run's outcome in a few lines of text, as the commands print it."""

from collections.abc import Mapping
from typing import Any

from dal_dispatch.documents.text import listing, printable
from dal_dispatch.results.summary import cost_gap
from dal_dispatch.state import SensorValue

_MOST_LISTED = 5


def verdict(summary: Mapping[str, Any]) -> list[str]:
    """Describe a run from its summary, with a line for each thing that went wrong."""
    steps = summary["steps"]
    cost = summary["total_cost"]
    central = summary["central_cost"]
    lines = [
        f"case      {printable(summary['case'])}, {summary['algorithm']}, {steps} steps "
        f"in {summary['wall_seconds']:.1f} s ({summary['status']})",
        f"cost      {cost:.2f}",
        f"rounds    mean {summary['mean_iterations']:.1f}, worst {summary['max_iterations']}",
    ]
    if (gap := cost_gap(summary)) is not None:
        gap = round(gap, 6) + 0.0  # which turns -0.0 into 0.0
        lines[1] += f", {gap:+.4%} from the central optimum of {central:.2f}"
    at_no_cost = "" if summary.get("network") == "ac" and "sites" not in summary else ", at no cost"
    warnings = {
        "unconverged_steps": "MISSED    {} steps did not converge: see outcome in steps.csv",
        "unbalanced_kwh": "          {:.1f} kWh out of balance in them" + at_no_cost,
        "shed_kwh": "SHED      {:.1f} kWh of load: see buses.csv",
        "spill_kwh": "SURPLUS   {:.1f} kWh of must-run power had nowhere to go",
        "uncovered_kwh": "UNCOVERED {:.1f} kWh crossed a boundary against the agreement",
        "unmeasured_steps": "UNKNOWN   a unit's power in {} steps: see units.csv",
        "unchecked_steps": "UNKNOWN   voltages in {} steps: see faults.csv",
        "missing_steps": "GAPS      {} steps have no record: see events.csv",
        "unrecorded_steps": "LOST      {} steps were dispatched, but could not be recorded",
        "dropped_steps": "dropped   the {} oldest steps, to stay within max_record_mb",
        "curtailed_kwh": "curtailed {:.1f} kWh of solar",
        "losses_kwh": "losses    {:.1f} kWh",
        "faults": "faults    {}: see faults.csv",
    }
    for fault, amount in list(summary.get("measured_violations", {}).items())[:_MOST_LISTED]:
        lines.append(f"MEASURED  {printable(fault.removeprefix('measured '), 100)} {amount}")
    if (more := len(summary.get("measured_violations", {})) - _MOST_LISTED) > 0:
        lines.append(f"          and {more} more violations: see faults.csv")
    for quantity, errors in summary.get("model_errors", {}).items():
        places = _largest_first(errors)
        worst = [_error_in_words(quantity, place, errors[place]) for place in places[:_MOST_LISTED]]
        rest = f", and at {len(places) - len(worst)} more" if len(places) > len(worst) else ""
        lines.append(f"DISAGREE  measured less modelled: {', '.join(worst)}{rest}: see sensors.csv")
    if buses := summary.get("voltage_violations"):
        worst = [f"{bus} by {buses[bus]:+.3f} p.u." for bus in _largest_first(buses)]
        lines.append(f"VOLTAGE   outside the band at bus {listing(worst, 5)}: see buses.csv")
    if loaded := summary.get("overloaded_lines"):
        worst = [f"{line} at {loaded[line]:.1%}" for line in _largest_first(loaded)]
        lines.append(f"OVERLOAD  of line {listing(worst, 5)}: see lines.csv")
    if missing := summary.get("missing_sites"):
        lines.append(f"PARTIAL   without the record of {listing(missing)}")
    return lines + [
        text.format(summary[key]) for key, text in warnings.items() if summary.get(key, 0) >= 0.05
    ]


def _error_in_words(quantity: str, place: str, error: float) -> str:
    value = SensorValue(quantity=quantity, place=place, measured=error)
    return f"{'+' if error > 0 else ''}{value.in_words(error)} at {printable(value.name)}"


def _largest_first(amounts: Mapping[str, float]) -> list[str]:
    return sorted(amounts, key=lambda name: -abs(amounts[name]))
