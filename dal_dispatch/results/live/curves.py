"""The live page's charts as SVG coordinates. Matplotlib is too slow to draw them each second."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from dal_dispatch.arrays import Array
from dal_dispatch.results.live.history import SPAN_S, History, Quantity
from dal_dispatch.results.live.picture import SILENT_S, natural, without_phase
from dal_dispatch.results.plots.style import PALETTE

_SPANS_S = (60, 120, 240, 480, 1200, 2400, SPAN_S)  # the time axis grows through these
_COLUMNS = 240  # of which each shows its lowest and its highest value, so that no peak is lost
_TICK_FORMATS = {"power_kw": "{:,.6g}", "soc": "{:g}%", "voltage_pu": "{:.2f}", "loading": "{:g}%"}


class Curve(NamedTuple):
    name: str
    colour: str
    path: str  # in a square of 1000, from its top left
    is_current: bool


class Mark(NamedTuple):
    """A place on an axis, in percent from the top or from the left."""

    percent: float
    label: str


class Chart(NamedTuple):
    curves: Sequence[Curve]
    left_out: int
    ticks: Sequence[Mark]
    limits: Sequence[Mark]
    times: Sequence[Mark]


def chart(history: History, quantity: Quantity, now: float) -> Chart | None:
    """Lay out the curves of one quantity, or return None if there are none.

    If there are more curves than colours, those with the most extreme values are shown.
    """
    span_s = next((span for span in _SPANS_S if now - history.began_at <= span), SPAN_S)
    series = {key.name: one for key, one in history.series.items() if key.quantity == quantity}
    points = {name: one.since(now - span_s) for name, one in series.items()}
    usual = 1.0 if quantity == "voltage_pu" else 0.0
    extremes = {name: np.abs(y - usual).max() for name, (_, y) in points.items() if len(y)}
    if not extremes:
        return None
    groups: dict[str, list[str]] = {}  # the phases of a bus share a colour and a label
    for name in sorted(extremes, key=lambda name: -extremes[name]):
        groups.setdefault(without_phase(name), []).append(name)
    labels = sorted(list(groups)[: len(PALETTE)], key=natural)
    names = [name for label in labels for name in groups[label]]
    limits = sorted({limit for name in names for limit in series[name].limits})
    always = {"soc": [0.0, 100.0], "voltage_pu": [1.0]}.get(quantity, [0.0])
    ticks = _ticks(np.concatenate([limits, always, *(points[name][1] for name in names)]))
    top = ticks[-1]
    height = ticks[-1] - ticks[0]

    def marks(values: Sequence[float]) -> list[Mark]:
        label = _TICK_FORMATS[quantity]
        return [Mark(round(100 * (top - y) / height, 2), label.format(y + 0.0)) for y in values]

    def path(name: str) -> str:
        seconds, values = points[name]
        x = 1000 * (1 - (math.floor(now) - seconds) / span_s)
        y = 1000 * (top - values) / height
        gaps = np.flatnonzero(np.diff(seconds) > SILENT_S) + 1
        return "".join(map(_stroke, np.split(x, gaps), np.split(y, gaps)))

    curves = []
    for label, colour in zip(labels, PALETTE, strict=False):
        is_current = any(now - series[name].heard_at < SILENT_S for name in groups[label])
        curves.append(Curve(label, colour, "".join(map(path, groups[label])), is_current))
    left_out = len(groups) - len(labels)
    return Chart(curves, left_out, marks(ticks), marks(limits), list(_times(span_s)))


def _ticks(values: Array) -> list[float]:
    """Round numbers that enclose the values."""
    low, high = float(values.min()), float(values.max())
    if high - low < 0.01:
        low, high = low - 0.01, high + 0.01
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [round(float(tick), 9) for tick in ticks]


def _stroke(x: Array, y: Array) -> str:
    """A path through points without a gap. A single point gives a dot."""
    if len(x) > _COLUMNS / 4:
        starts = np.flatnonzero(np.diff(np.floor(x * _COLUMNS / 1000), prepend=-1))
        lows, highs = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
        is_rising = y[starts] < y[np.append(starts[1:], len(y)) - 1]
        pairs = np.where(is_rising, lows, highs), np.where(is_rising, highs, lows)
        x = np.repeat(x[starts], 2)
        y = np.column_stack(pairs).ravel()
    return "M" + " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x, y, strict=True)) + "h0"


def _times(span_s: int) -> Iterator[Mark]:
    for quarter in range(4):
        ago_s = span_s * (4 - quarter) // 4
        yield Mark(25 * quarter, f"-{ago_s} s" if span_s < 240 else f"-{ago_s // 60} min")
    yield Mark(100, "now")
