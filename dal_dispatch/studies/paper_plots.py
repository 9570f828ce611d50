"""Our counterparts of the paper's Figures 2 to 6."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dal_dispatch.case.model import Case
from dal_dispatch.results.plots import charts
from dal_dispatch.results.plots.feeder import draw_feeder
from dal_dispatch.results.plots.style import (
    ALARM,
    INK,
    KINDS,
    colour,
    house_style,
    legend_above,
    plain,
    save_png,
)
from dal_dispatch.results.run import Run

_SIZE = (7.5, 4.4)


def save_figures(runs: Mapping[str, Run], folder: Path) -> list[Path]:
    case = next(iter(runs.values())).case
    imbalances = {
        "coupled_imbalance_kw": "coupled imbalance, kW",
        "local_imbalance_kw": "local imbalance, kW",
    }
    with house_style():
        figures = {
            "figure2-network.png": draw_feeder(case, width=10.5),
            "figure3-profiles.png": _profiles(case),
            "figure4-rounds.png": _rounds(runs),
            "figure5-imbalance.png": _over_steps(runs, imbalances),
            "figure6-cost.png": _over_steps(runs, {"cost": "cost", "transfer_kw": "transfer, kW"}),
        }
        for name, figure in figures.items():
            save_png(figure, folder / name)
    return [folder / name for name in figures]


def _profiles(case: Case) -> Figure:
    figure = Figure(_SIZE)
    loads, sun = figure.subplots(2, sharex=True)
    hours = np.arange(len(case.profiles)) * case.step_hours
    for name in sorted({bus.profile for bus in case.buses if bus.profile}):
        loads.plot(hours, case.profiles.columns[name], label=plain(name))
    for name in sorted({unit.profile for unit in case.solar if unit.profile}):
        sun.fill_between(hours, case.profiles.columns[name], color=KINDS["solar"], lw=0)
    loads.set(ylabel="load, share of peak", ylim=(0, 1.05))
    sun.set(ylabel="solar power, share of peak", ylim=(0, 1.05))
    sun.set(xlabel="hour", xlim=(0, 24), xticks=range(0, 25, 3))
    legend_above(loads)
    return figure


def _rounds(runs: Mapping[str, Run]) -> Figure:
    """Boxes from the 25th to the 75th percentile, with the median in red and outliers as +."""
    figure = Figure((7.5, 3.6))
    axes = figure.add_subplot(yscale="log", ylabel="rounds a step")
    counts = [run.steps["iterations"] for run in runs.values()]
    drawn = axes.boxplot(
        counts, sym="+", widths=0.45, patch_artist=True, medianprops={"color": ALARM, "lw": 1.6}
    )
    for number, box in enumerate(drawn["boxes"]):
        box.set(facecolor=colour(number) + "66", edgecolor=INK)
    labels = [f"{name}\nmean {each.mean():.1f}" for name, each in zip(runs, counts, strict=True)]
    axes.set_xticks(range(1, len(runs) + 1), labels)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    return figure


def _over_steps(runs: Mapping[str, Run], columns: Mapping[str, str]) -> Figure:
    figure = Figure(_SIZE)
    top, bottom = figure.subplots(2, sharex=True)
    for axes, (column, unit) in zip((top, bottom), columns.items(), strict=True):
        charts.overlay(axes, runs, column, unit)
    top.set_xlabel("")
    bottom.get_legend().remove()
    return figure
