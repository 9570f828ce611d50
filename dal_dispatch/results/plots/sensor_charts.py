"""Charts of measured values beside modelled ones. Each may leave its axes empty."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dal_dispatch.results.plots.style import ALARM, MUTED, colour, plain
from dal_dispatch.results.plots.timeline import Timeline
from dal_dispatch.results.run import Run
from dal_dispatch.results.sensors import measured_violation

_MOST_SENSORS = 3


def voltages(axes: Axes, run: Run) -> None:
    """The voltages that came nearest to the edge of their band."""
    if not (shown := _nearest_to_limits(run, voltages=True)):
        return
    timeline = Timeline(axes, run)
    _draw(timeline, shown, [1.0] * len(shown))
    edges = {limit for k in shown for limit in (run.sensors[k].least, run.sensors[k].most)}
    _draw_limits(axes, sorted(edge for edge in edges if edge is not None), "band")
    _mark_violations(timeline, " p.u.", 1.0)
    timeline.finish("p.u.", columns=3)


def loading(axes: Axes, run: Run) -> None:
    """The powers that came nearest to their limits, as shares of those."""
    if not (shown := _nearest_to_limits(run, voltages=False)):
        return
    timeline = Timeline(axes, run)
    limits = [abs(run.sensors[k].measured) / run.sensors[k].use_of_limit for k in shown]
    _draw(timeline, shown, limits)
    _draw_limits(axes, [1.0], "limit")
    _mark_violations(timeline, "%", 0.01)
    timeline.include_zero()
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    timeline.finish("of the limit", columns=3)


def _nearest_to_limits(run: Run, *, voltages: bool) -> list[int]:
    uses = {
        k: sensor.use_of_limit
        for k, sensor in enumerate(run.sensors)
        if (sensor.quantity == "voltage_pu") == voltages
        and np.isfinite(run.measured[:, k]).any()
        and (voltages or 0 < sensor.use_of_limit < np.inf)
    }
    return sorted(uses, key=lambda k: -uses[k])[:_MOST_SENSORS]


def _draw(timeline: Timeline, sensors: Sequence[int], scales: Sequence[float]) -> None:
    run = timeline.run
    for number, (k, scale) in enumerate(zip(sensors, scales, strict=True)):
        label = plain(run.sensors[k].name, 22)
        timeline.curve(np.abs(run.measured[:, k]) / scale, color=colour(number), label=label)
        timeline.curve(np.abs(run.modelled[:, k]) / scale, color=colour(number), ls=":")
    if np.isfinite(run.modelled[:, sensors]).any():
        timeline.axes.plot([], [], color=MUTED, ls=":", label="modelled")


def _mark_violations(timeline: Timeline, unit: str, scale: float) -> None:
    """Mark the worst amounts of that unit, which may have been over by the end of their step."""
    steps = set(timeline.run.steps["step"])
    marks = [
        (fault.step + 0.5, scale * found.number)
        for fault in timeline.run.faults
        if fault.step in steps
        and (found := measured_violation(fault.fault))
        and found.amount.endswith(unit)
    ]
    if marks:
        at, amounts = np.array(marks).T
        timeline.axes.plot(
            timeline.at(at), amounts, "o", color=ALARM, ms=3.5, label="worst in step"
        )


def _draw_limits(axes: Axes, limits: Sequence[float], label: str) -> None:
    for number, limit in enumerate(limits):
        axes.axhline(limit, color=ALARM, lw=1, ls="--", label=None if number else label)
