"""A sweep's picture: one setting along the bottom, a curve for the others, and a dot a seed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dal_dispatch.results.plots.style import PALETTE, colour, house_style, plain, save_png

_PANELS = {  # column: title, and the least top of its scale, so that noise looks like nothing
    "mean_iterations": ("Mean rounds a step", 1.0),
    "cost_gap_percent": ("Cost above the central optimum, %", 0.01),
    "unconverged_steps": ("Steps that did not converge", 1.0),
    "messages": ("Messages", 1.0),
}
_MOST_CURVES = 2 * len(PALETTE)


def plot_sweep(
    case: str, varied: Mapping[str, Sequence[str]], rows: Sequence[Mapping[str, Any]], path: Path
) -> None:
    """Draw the finished rows. The first setting other than the seed runs along the bottom."""
    along, *others = [name for name in varied if name != "seed"] or ["seed"]
    curves: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        if row["status"] == "finished":
            label = ", ".join(f"{name} {plain(row[name])}" for name in others)
            curves.setdefault(label, []).append(row)
    title = plain(case, 40)
    if along != "seed" and "seed" in varied:
        title += ": a dot for each seed, a line through their mean"
    if len(curves) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} of {len(curves)} curves)"
        curves = dict(list(curves.items())[:_MOST_CURVES])

    with house_style():
        figure = Figure((10, 6))
        figure.suptitle(title, x=0.01, ha="left", size=11, weight="bold")
        panels = figure.subplots(2, 2, sharex=True)
        for axes, (column, (heading, least)) in zip(panels.flat, _PANELS.items(), strict=True):
            for number, members in enumerate(curves.values()):
                _draw_curve(axes, members, along, varied[along], column, _look(number))
            _scale(axes, least)
            axes.set_title(heading)
        ticks = list(enumerate(varied[along]))[:: math.ceil(len(varied[along]) / 10)]
        for axes in panels[1]:
            axes.set_xticks([k for k, _ in ticks], [plain(value, 10) for _, value in ticks])
            axes.set_xlabel(along)
        if others:
            handles = [Line2D([], [], label=name, **_look(k)) for k, name in enumerate(curves)]
            panels[0, 1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
        save_png(figure, path)


def _look(number: int) -> dict[str, Any]:
    return {"color": colour(number), "ls": "-" if number < len(PALETTE) else "--"}


def _draw_curve(
    axes: Axes,
    rows: Sequence[Mapping[str, Any]],
    along: str,
    values: Sequence[str],
    column: str,
    look: Mapping[str, Any],
) -> None:
    known = [row for row in rows if row[column] is not None]
    x, y = np.array([(values.index(row[along]), row[column]) for row in known]).reshape(-1, 2).T
    places = np.unique(x)
    axes.plot(x, y, "o", color=look["color"], ms=4, alpha=0.45, mew=0, clip_on=False)
    axes.plot(places, [y[x == place].mean() for place in places], marker="_", ms=10, **look)


def _scale(axes: Axes, least_top: float) -> None:
    low, high = axes.dataLim.intervaly
    if least_top <= low < high / 20:
        axes.set_yscale("log")
    else:
        low, high = min(low, 0), max(high, least_top)
        axes.set_ylim(low - 0.04 * (high - low), high + 0.06 * (high - low))
