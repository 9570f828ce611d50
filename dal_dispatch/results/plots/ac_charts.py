"""Charts of voltages, unbalance, loading, losses and reactive power. Each may stay empty."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dal_dispatch.arrays import Array
from dal_dispatch.plant.violations import is_outside_band
from dal_dispatch.results.plots.charts import stack_by_kind
from dal_dispatch.results.plots.layout import place_buses
from dal_dispatch.results.plots.style import ALARM, INK, MUTED, PALETTE, colour, legend_above, plain
from dal_dispatch.results.plots.timeline import Timeline
from dal_dispatch.results.run import Run
from dal_dispatch.units.connection import PHASES

_MOST_LOADED = 5
_LIMIT: dict[str, Any] = {"color": MUTED, "lw": 1, "ls": "--"}
_OUTSIDE: dict[str, Any] = {"color": ALARM, "ls": "", "marker": "o", "ms": 3.5, "zorder": 4}


def violations_pu(run: Run) -> Array:
    """How far each bus is outside its band in each step. Within the plant's margin, that is 0."""
    outside_pu = np.nan_to_num(run.outside_band_pu).round(9)
    return outside_pu * is_outside_band(run.case, outside_pu)  # type: ignore[arg-type]


def voltages(axes: Axes, run: Run) -> None:
    """The range over all buses in each step, against the band."""
    if np.isnan(run.voltage_pu).all():
        return
    timeline = Timeline(axes, run)
    phases = run.phase_voltage_pu
    lowest, highest = np.fmin.reduce(phases, (1, 2)), np.fmax.reduce(phases, (1, 2))
    timeline.area(lowest, highest, color=PALETTE[0], alpha=0.22, label="all buses")
    shown = dict.fromkeys((extreme.bus, extreme.phase) for extreme in _extremes(run))
    for number, (bus, phase) in enumerate(shown):
        label = f"bus {plain(run.case.buses[bus].id, 10)}"
        if phases.shape[2] > 1:
            label += f", {PHASES[phase]}"
        timeline.curve(phases[:, bus, phase], color=colour(number), label=label)
    _draw_band(axes, run)
    outside_pu = np.abs(violations_pu(run))
    if len(steps := np.flatnonzero(outside_pu.any(axis=1))):
        worst_pu = run.worst_voltage_pu[steps, outside_pu[steps].argmax(axis=1)]
        axes.plot(
            timeline.at(run.steps["step"][steps] + 0.5), worst_pu, label="outside", **_OUTSIDE
        )
    timeline.mark_unknown(np.isnan(lowest), "unknown")
    timeline.finish("p.u.")


def profile(axes: Axes, run: Run) -> None:
    """Every bus by its distance from the grid connection, in the steps of the two extremes.

    The colours tell those steps apart, or the phases if the run has them.
    """
    if np.isnan(run.voltage_pu).all():
        return
    places, parents = place_buses(run.case)
    distance = places[:, 0]
    buses = np.arange(len(parents))
    # Each line is three points: the parent, the bus, and a NaN that lifts the pen.
    lines = np.column_stack([np.where(np.array(parents) < 0, buses, parents), buses, buses])
    pen_up = np.array([0, 0, np.nan])
    outside_pu = violations_pu(run)
    rows = list(dict.fromkeys(extreme.row for extreme in _extremes(run)))
    phases = run.phase_voltage_pu
    has_phases = phases.shape[2] > 1
    most_marked = 50 if has_phases else 150
    for number, row in enumerate(rows):
        label = f"at {run.clock.name(run.steps['step'][row])}"
        dashes = ":" if has_phases and number else "-"
        for phase in range(phases.shape[2]):
            axes.plot(
                distance[lines].ravel(),
                (phases[row, lines, phase] + pen_up).ravel(),
                color=colour(phase if has_phases else number),
                lw=1.1,
                ls=dashes,
                marker="." if len(buses) <= most_marked else "",
                ms=4,
                label=None if has_phases else label,
                rasterized=len(buses) > 1000,
            )
        if has_phases:
            axes.plot([], [], color=INK, lw=1.1, ls=dashes, label=label)
    if has_phases:
        for phase, name in enumerate(PHASES):
            axes.plot([], [], color=colour(phase), label=name)
    _draw_band(axes, run)
    own = np.array(
        [(bus.voltage_min_pu, bus.voltage_max_pu) for bus in run.case.buses], dtype=float
    )
    own[np.abs(own - 1) > 0.25] = np.nan  # as good as none, and it would flatten the curves
    if np.isfinite(own).any():
        marks = np.unique(np.column_stack([distance.repeat(2), own.ravel()]), axis=0)
        axes.plot(*marks.T, "_", color=MUTED, ms=6, label="a bus's own band")
    which, where = np.nonzero(outside_pu[rows])
    if len(where):
        worst_pu = run.worst_voltage_pu[rows][which, where]
        axes.plot(distance[where], worst_pu, label="outside", **_OUTSIDE)
    axes.set(xlabel="lines from the grid connection", ylabel="p.u.")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(axes, columns=7 if has_phases else 5)


def unbalance(axes: Axes, run: Run) -> None:
    """The largest unbalance of any three-phase bus, and the widest spread of any bus's phases."""
    if (phases := run.phase_voltage_pu).shape[2] == 1:
        return
    timeline = Timeline(axes, run)
    spread_pu = np.fmax.reduce(phases, axis=2) - np.fmin.reduce(phases, axis=2)
    curves = {"unbalance": run.unbalance, "spread": spread_pu}
    for number, (name, values) in enumerate(curves.items()):
        if np.isfinite(values).any():
            worst = run.case.buses[np.nanargmax(values) % len(run.case.buses)]
            label = f"{name}, most at bus {plain(worst.id, 10)}"
            timeline.curve(np.fmax.reduce(values, axis=1), color=colour(3 + number), label=label)
    timeline.include_zero()
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    timeline.finish("at the worst bus")


def loading(axes: Axes, run: Run) -> None:
    peaks = np.fmax.reduce(run.loading, axis=0, initial=np.nan)
    if not (limited := [k for k in np.argsort(-peaks, kind="stable") if np.isfinite(peaks[k])]):
        return
    timeline = Timeline(axes, run)
    for number, k in enumerate(limited[:_MOST_LOADED]):
        ends = run.case.lines[k].from_bus, run.case.lines[k].to_bus
        label = "\N{EN DASH}".join(plain(end, 8) for end in ends)
        timeline.curve(run.loading[:, k], color=colour(number), label=label)
    axes.axhline(1, **_LIMIT)
    axes.set_ylim(0, 1.06 * max(peaks[limited[0]], 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    is_real = np.isfinite(run.ac_flow_kw).any()
    timeline.finish("of the limit, " + ("in the power flow" if is_real else "as planned"))


def losses(axes: Axes, run: Run) -> None:
    if np.isnan(losses_kw := run.steps["losses_kw"]).all():
        return
    timeline = Timeline(axes, run)
    label = f"{np.nansum(losses_kw) * run.case.step_hours:,.1f} kWh in these steps"
    timeline.area(np.zeros_like(losses_kw), losses_kw, color=PALETTE[5], alpha=0.75, label=label)
    timeline.mark_unknown(np.isnan(losses_kw), "unknown")
    timeline.finish("kW")


def reactive_power(axes: Axes, run: Run) -> None:
    if np.isnan(run.power_kvar).all():
        return
    timeline = Timeline(axes, run)
    timeline.include_zero()
    stack_by_kind(timeline, run.power_kvar, {})
    timeline.finish("kvar")


class _Extreme(NamedTuple):
    row: int
    bus: int
    phase: int


def _extremes(run: Run) -> list[_Extreme]:
    """Where the lowest voltage is, and where the highest."""
    phases = run.phase_voltage_pu
    places = dict.fromkeys((np.nanargmin(phases), np.nanargmax(phases)))
    return [_Extreme._make(map(int, np.unravel_index(place, phases.shape))) for place in places]


def _draw_band(axes: Axes, run: Run) -> None:
    axes.axhline(run.case.voltage_min_pu, label="band", **_LIMIT)
    axes.axhline(run.case.voltage_max_pu, **_LIMIT)
