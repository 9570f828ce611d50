"""The network as a one-line diagram or a map: subsystems, units, and how hard each line worked."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, Transform

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.plant.violations import LOADING_MARGIN
from dal_dispatch.results.plots.layout import place_buses, place_on_map
from dal_dispatch.results.plots.style import (
    ALARM,
    INK,
    KINDS,
    MARKERS,
    MUTED,
    PALETTE,
    colour,
    in_words,
    legend_above,
    plain,
)
from dal_dispatch.results.run import Run

AT_LIMIT = 0.99


class _Pen(NamedTuple):
    label: str
    colour: str
    width: float
    dashes: str = "-"


_LOADINGS = {  # by the least share of its limit that a line reached
    -math.inf: _Pen("flow unknown", "#7b8794", 1.0, ":"),
    0.0: _Pen("below 70% of limit", "#7b8794", 1.0),
    0.7: _Pen("above 70%", INK, 1.9),
    AT_LIMIT: _Pen("at its limit", ALARM, 2.2),
    1 + LOADING_MARGIN: _Pen("overloaded", ALARM, 4.0),
}


def peak_loading(run: Run) -> Array:
    """Each line's highest share of its limit: 0 without a limit, and NaN if no flow is known."""
    is_known = np.isfinite([run.flow_kw, run.ac_flow_kw]).any(axis=(0, 1))
    return np.where(is_known, np.fmax.reduce(run.loading, axis=0, initial=0), np.nan)


def draw_feeder(case: Case, peaks: Array | None = None, width: float = 12.4) -> Figure:
    """Draw a network, with its lines marked by their peak loadings if those are given.

    The width is in inches.
    """
    places, parents = place_buses(case)
    on_map = place_on_map(case, parents)
    if on_map is not None:
        places = on_map
    has_own_colours = len(case.subsystems) <= len(PALETTE)
    named = [plain(name, 12) for name in case.subsystems] if has_own_colours else []
    legend_inches = (3.8 if peaks is None else 7.4) + sum(0.4 + 0.08 * len(n) for n in named)
    legend_rows = math.ceil(legend_inches / (width - 0.4))
    columns, rows = np.ptp(places, axis=0) + 1
    height = float(np.clip(0.042 * width * rows, min(0.75 * rows, 2.2), 0.75 * width))
    if on_map is not None:
        height = float(np.clip(width * rows / columns, 2.2, 0.5 * width))
    figure = Figure((width, height + 0.15 + 0.19 * legend_rows), constrained_layout=False)
    axes = figure.add_axes((0.005, 0, 0.98, height / figure.get_figheight()))
    margin = max(0.6, (width / 1.6 - columns) / 2)  # a small network is not stretched
    if on_map is not None:  # nor is a map
        margin = max(0.6, (width / height * (rows + 0.2) - columns) / 2)
    axes.set_xlim(-margin, columns - 0.9 + margin)
    axes.set_ylim(places[:, 1].min() - 0.6, places[:, 1].max() + 0.6)
    axes.set_axis_off()
    # The distance between two buses in points, by which all marks and texts are sized.
    room = min(72 * width / columns, 72 * height / rows, 36)

    number = {bus.id: k for k, bus in enumerate(case.buses)}
    place_of = dict(zip(number, places, strict=True))
    ends = [[number[line.from_bus], number[line.to_bus]] for line in case.lines]
    routes = [_route(places, parents, *pair) if on_map is None else places[pair] for pair in ends]
    _draw_subsystems(axes, case, place_of, routes, room)
    if room >= 14:
        look: dict[str, Any] = {"size": min(7.5, room / 3), "color": MUTED, "va": "top"}
        for bus, (x, y) in place_of.items():
            name = plain(bus, int(np.clip(13 * width / columns, 4, 20)))
            axes.text(x, y, name, transform=_beside(axes, 2, -room / 3.7), **look)
    handles = [
        *(Patch(color=colour(k), label=name) for k, name in enumerate(named)),
        *_draw_units(axes, case, place_of, room),
        *_draw_lines(axes, peaks, routes, room),
    ]
    legend_above(axes, handles, math.ceil(len(handles) / legend_rows))
    return figure


def _draw_subsystems(
    axes: Axes, case: Case, places: dict[str, Array], routes: list[Array], room: float
) -> None:
    """Coloured buses, on a pale band along the lines between them."""
    owner = bus_owners(case)
    pen_up = np.full((1, 2), np.nan)
    bands = {name: [pen_up] for name in case.subsystems}
    for line, route in zip(case.lines, routes, strict=True):
        if owner[line.from_bus] == owner[line.to_bus]:
            bands[owner[line.to_bus]] += [route, pen_up]
    for k, (name, buses) in enumerate(case.subsystems.items()):
        band = np.vstack(bands[name]).T
        spots = np.array([places[bus] for bus in buses]).T
        axes.plot(*band, color=colour(k), alpha=0.22, lw=max(room / 2, 3), solid_capstyle="round")
        axes.plot(*spots, "o", color=colour(k), ms=max(room / 4.5, 1.8), mew=0, zorder=4)
        if len(case.subsystems) > len(PALETTE):  # colours repeat, so a legend would not do
            x, y = spots[:, spots[0].argmin()]
            above = _beside(axes, -2, 2 + room / 4)
            axes.text(x, y, plain(name, 12), transform=above, size=6.5, ha="right", zorder=6)


def _draw_lines(axes: Axes, peaks: Array | None, routes: list[Array], room: float) -> list[Line2D]:
    """Draw each line by its highest loading. Returns the legend's entries."""
    peaks = np.zeros(len(routes)) if peaks is None else np.nan_to_num(peaks, nan=-1)
    grades = np.digitize(peaks, list(_LOADINGS)) - 1
    handles = []
    for grade, pen in enumerate(_LOADINGS.values()):
        if chosen := [routes[k] for k in np.flatnonzero(grades == grade)]:
            look: dict[str, Any] = {"color": pen.colour, "linestyle": pen.dashes}
            scaled = pen.width * min(1, max(0.5, room / 16))
            axes.add_collection(LineCollection(chosen, linewidths=scaled, zorder=3, **look))
            handles.append(Line2D([], [], lw=pen.width, label=pen.label, **look))
    return handles if peaks.any() else []


def _route(places: Array, parents: list[int], one: int, other: int) -> Array:
    """A right angle for a line of the tree, and an arc for one that closes a loop."""
    if parents[one] == other:
        one, other = other, one
    start, end = places[one], places[other]
    if parents[other] == one:
        return np.array([start, (start[0], end[1]), end])
    share = np.linspace(0, 1, 13)[:, None]
    across = (end - start)[::-1] * (-1, 1) / np.hypot(*(end - start))
    return start + share * (end - start) + 1.4 * share * (1 - share) * across


def _beside(axes: Axes, right_pt: float, up_pt: float) -> Transform:
    shift = ScaledTranslation(right_pt / 72, up_pt / 72, axes.figure.dpi_scale_trans)
    return axes.transData + shift


def _draw_units(axes: Axes, case: Case, places: dict[str, Array], room: float) -> list[Line2D]:
    """Mark each kind of unit at a bus, in a row above it. Returns the legend's entries."""
    size = max(room / 4.4, 3)
    slots: dict[str, dict[str, int]] = {}  # each mark's place in its row, by bus and kind
    for unit in case.units:
        row = slots.setdefault(unit.bus, {})
        row.setdefault(unit.kind, len(row))
    handles = []
    for kind, marker in MARKERS.items():
        look: dict[str, Any] = {"marker": marker, "mfc": KINDS[kind], "mec": INK, "mew": 0.5}
        for slot in range(len(MARKERS)):
            buses = [bus for bus, row in slots.items() if row.get(kind) == slot]
            shift = _beside(axes, size * (0.9 + 1.2 * slot), 1.5 * size)
            spots = np.array([places[bus] for bus in buses]).reshape(-1, 2).T
            axes.plot(*spots, ls="", transform=shift, ms=size, zorder=5, clip_on=False, **look)
        if any(kind in row for row in slots.values()):
            handles.append(Line2D([], [], ls="", ms=6.5, label=in_words(kind), **look))
    return handles
