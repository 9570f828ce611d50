"""Puts a report together: which figures it has, in which order, and what each one says."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dal_dispatch.documents.text import printable
from dal_dispatch.results.plots import ac_charts, charts, sensor_charts
from dal_dispatch.results.plots.feeder import draw_feeder, peak_loading
from dal_dispatch.results.plots.style import as_svg, house_style
from dal_dispatch.results.report import details, facts
from dal_dispatch.results.report.templates import templates
from dal_dispatch.results.run import Run

_HALF, _FULL, _HEIGHT = 6.0, 12.4, 2.75  # inches
_LONG_RUN = 400  # steps that need the page's whole width


class Section(NamedTuple):
    title: str
    caption: str
    figures: Mapping[str, str]  # SVG by run; a figure that stands alone has no name
    is_wide: bool  # each figure needs the page's whole width


def render(runs: Sequence[Run], steps: range | None = None, step: int | None = None) -> str:
    """Render the page. Charts show only `steps` if given, and the convergence of `step`."""
    named = dict(zip(_names(runs), runs, strict=True))
    shown = {name: run.during(steps) if steps else run for name, run in named.items()}
    is_long = any(len(run.power_kw) > _LONG_RUN for run in shown.values())
    with house_style():
        sections = [section for section in _sections(shown, step, is_long) if section.figures]
    page = templates().get_template("page.html")
    return page.render(
        runs=named, sections=sections, steps=steps, is_long=is_long, facts=facts, details=details
    )


def _names(runs: Sequence[Run]) -> list[str]:
    """The ends of the folders' paths, as short as tells them apart."""
    paths = [Path(os.path.abspath(run.folder)).parts for run in runs]  # noqa: PTH100 - keeps links
    depth = 1
    while len({parts[-depth:] for parts in paths}) < len(set(paths)):
        depth += 1
    return ["/".join(parts[-depth:]) for parts in paths]


def _sections(runs: Mapping[str, Run], step: int | None, is_long: bool) -> Iterator[Section]:
    started = {name: run for name, run in runs.items() if len(run.power_kw)}

    def blank() -> Axes:
        return Figure((_FULL if is_long else _HALF, _HEIGHT)).add_subplot()

    def together(title: str, column: str, unit: str) -> Section:
        charts.overlay(axes := blank(), started, column, unit)
        if column == "iterations" and axes.dataLim.y1 > 200:
            axes.set_yscale("log")
        return Section(title, "", {"": _svg(axes)}, is_long)

    def each(title: str, caption: str, draw: Callable[[Axes, Run], None]) -> Section:
        drawn = {name: blank() for name in started}
        for name, axes in drawn.items():
            draw(axes, started[name])
        drawn = {name: axes for name, axes in drawn.items() if axes.has_data()}
        if len({(runs[name].case.name, axes.get_yscale()) for name, axes in drawn.items()}) == 1:
            _share_scale(list(drawn.values()))
        return Section(title, caption, {name: _svg(axes) for name, axes in drawn.items()}, is_long)

    if len(started) > 1:
        yield together("Cost of each step", "cost", "cost")
        yield together("Rounds of each step", "iterations", "rounds")
    is_wide = len(runs) == 1 or any(len(run.case.buses) > 100 for run in runs.values())
    yield Section(
        "Network",
        "Buses by subsystem, their units, and each line's highest loading.",
        {
            name: as_svg(
                draw_feeder(
                    run.case,
                    peak_loading(run) if name in started else None,
                    _FULL if is_wide else _HALF,
                )
            )
            for name, run in runs.items()
        },
        is_wide,
    )
    yield each("Measured voltages", "At the end of each step.", sensor_charts.voltages)
    yield each("Measured loading", "At the end of each step.", sensor_charts.loading)
    yield each("Dispatch", "Delivered power. What units take is below zero.", charts.dispatch)
    yield each("Storage", "Each state of charge.", charts.state_of_charge)
    for name in dict.fromkeys(name for run in started.values() for _, name in run.states):
        draw = functools.partial(charts.unit_states, name=name)
        yield each(f"State: {printable(name)}", "Dotted lines are a unit's limits, if any.", draw)
    yield each("Voltages", "From the AC power flow of each step.", ac_charts.voltages)
    yield each("Voltage along the feeder", "At its lowest and its highest.", ac_charts.profile)
    yield each(
        "Unbalance",
        "Negative sequence, and the spread between phases.",
        ac_charts.unbalance,
    )
    yield each("Line loading", "The lines that came nearest to a limit.", ac_charts.loading)
    yield each("Losses", "In lines and shunts.", ac_charts.losses)
    yield each("Reactive power", "Positive into the network.", ac_charts.reactive_power)
    yield each("Boundary flows", "As planned, positive along the arrow.", charts.boundary_flows)
    yield each("Boundary prices", "They part where a limit binds.", charts.boundary_prices)
    yield each("Bills", "Each subsystem's, by step. Below zero it earns.", charts.bills)
    yield each("Rounds", "The most that any subsystem took.", charts.rounds)
    yield each(
        "Convergence",
        "The slowest step, round by round." if step is None else "One step, round by round.",
        functools.partial(charts.convergence, step=step),
    )
    yield each(
        "Link health",
        f"Up to {charts.MOST_LINKS} links that lost most. Grey: nothing sent, or unknown.",
        charts.link_health,
    )


def _share_scale(panels: Sequence[Axes]) -> None:
    """Give curves of the same thing the same vertical scale, so that the eye can compare them."""
    limits = [axes.get_ylim() for axes in panels]
    for axes in panels:
        if not axes.yaxis_inverted():  # which lists names
            axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))


def _svg(axes: Axes) -> str:
    assert isinstance(axes.figure, Figure)
    return as_svg(axes.figure)
