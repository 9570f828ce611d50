"""The time axis that charts of a run share: the time of day, its gaps, and what changed."""

from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection, QuadMesh
from matplotlib.dates import AutoDateLocator, num2date
from matplotlib.lines import Line2D

from dal_dispatch.arrays import Array
from dal_dispatch.results.clock import DAY_S
from dal_dispatch.results.plots.style import FAINT, INK, MUTED, legend_above
from dal_dispatch.results.run import Run

_MOST_POINTS = 10_000  # beyond this, curves are pixels instead of paths, to keep a page small


class Timeline:
    """Draws values that have one row a step. Nothing is drawn across a gap in the record."""

    def __init__(self, axes: Axes, run: Run, beside: "Timeline | None" = None) -> None:
        """A run that is drawn `beside` one from another date is moved there by whole days."""
        self.axes = axes
        self.run = run
        self._steps = run.steps["step"]
        self._shift_days = 0.0
        if beside and (self._ends[0] > beside._ends[1] or self._ends[1] < beside._ends[0]):
            own, other = (t.run.clock.moment(t._steps[0]) for t in (self, beside))
            apart = other.date() - own.date()
            apart += (own.utcoffset() or timedelta()) - (other.utcoffset() or timedelta())
            self._shift_days = apart / timedelta(days=1)
        self._after_gaps = np.flatnonzero(np.diff(self._steps) > 1) + 1
        self._edges = self._paired(self.at(self._steps), self.at(self._steps + 1))

    @property
    def _ends(self) -> Array:
        return self.at(self._steps[[0, -1]] + [0, 1])

    def at(self, steps: Array) -> Array:
        """Where steps begin, in matplotlib's days since 1970."""
        return self.run.clock.start_s(steps) / DAY_S + self._shift_days

    def curve(self, values: Array, at_ends: Array | None = None, **look: Any) -> list[Line2D]:
        """Draw values that hold through their step, or that move on to those `at_ends`."""
        look.setdefault("lw", 1.3 if len(values) < 500 else 0.7)
        points = self._paired(values, values if at_ends is None else at_ends)
        return self.axes.plot(self._edges, points, **look)

    def area(self, lower: Array, upper: Array, **look: Any) -> None:
        lower, upper = self._paired(lower, lower), self._paired(upper, upper)
        self.axes.fill_between(self._edges, lower, upper, lw=0, **look)

    def cells(self, values: Array, **look: Any) -> QuadMesh:
        """A row of coloured cells for each column of `values`."""
        ends = np.append(self._steps[self._after_gaps - 1], self._steps[-1]) + 1
        edges = self.at(np.sort(np.concatenate([self._steps, ends])))
        cells = np.insert(values, self._after_gaps, np.nan, axis=0).T
        return self.axes.pcolormesh(
            edges, np.arange(len(cells) + 1) - 0.5, cells, rasterized=True, **look
        )

    def include_zero(self) -> None:
        """Make the vertical axis include zero, so that it does not magnify mere rounding."""
        self.axes.axhline(0, color=FAINT, lw=0.8)
        self.axes.update_datalim([(self._ends[0], 0)])

    def mark_unknown(self, is_unknown: Any, label: str) -> None:
        steps = self._steps[is_unknown]
        firsts, lasts = steps[~np.isin(steps - 1, steps)], steps[~np.isin(steps + 1, steps)]
        self._shade(firsts, lasts + 1, label, facecolor="none", edgecolor=MUTED, hatch="///")

    def finish(self, unit: str, columns: int = 5, *, is_shared: bool = False) -> None:
        """Add the axis, the marks and the legend. A shared chart has no marks of one run."""
        axes, steps = self.axes, self._steps
        curves = [*axes.lines, *axes.collections]
        if len(curves) * len(self._edges) > _MOST_POINTS:
            for curve in curves:
                curve.set_rasterized(True)
        if is_shared:
            axes.set(xlabel="time of day", xlim=axes.dataLim.intervalx)
        else:
            after = self._after_gaps
            self._shade(steps[after - 1] + 1, steps[after], "no record", facecolor="#dfe4ea")
            self._mark_changes()
            which = (
                f"steps {steps[0]:.0f} to {steps[-1]:.0f}, of {self.run.case.step_minutes:g} min"
            )
            axes.set(xlabel=f"time of day ({which})", xlim=self._ends)
        axes.set_ylabel(unit)
        self._add_ticks()
        legend_above(axes, columns=columns)

    def _paired(self, at_starts: Array, at_ends: Array) -> Array:
        """Two points a step, and NaN to lift the pen at each gap."""
        points = np.stack([at_starts, at_ends], axis=1).reshape(-1, *at_starts.shape[1:])
        return np.insert(points, 2 * self._after_gaps, np.nan, axis=0)

    def _shade(self, starts: Array, stops: Array, label: str, **look: Any) -> None:
        spans = zip(self.at(starts), self.at(stops), strict=True)
        if boxes := [[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in spans]:
            full_height = self.axes.get_xaxis_transform()
            shades = PolyCollection(boxes, transform=full_height, lw=0, label=label, **look)
            self.axes.add_collection(shades, autolim=False)

    def _mark_changes(self) -> None:
        changes = {event.step for event in self.run.events if event.kind == "change"}
        shown = np.array(sorted(n for n in changes if self._steps[0] <= n <= self._steps[-1]))
        if len(shown):
            places = np.repeat(self.at(shown), 3)
            self.axes.plot(
                places,
                np.tile([0, 1, np.nan], len(shown)),
                transform=self.axes.get_xaxis_transform(),
                scalex=False,
                scaley=False,
                color=INK,
                ls=":",
                lw=1.2,
                label="change",
            )

    def _add_ticks(self) -> None:
        """Label the times of day, with the day under the first one and under each midnight."""
        clock = self.run.clock
        first, last = num2date(self.axes.get_xlim(), clock.zone)
        locator = AutoDateLocator(
            clock.zone, minticks=3, maxticks=9 if last - first > timedelta(minutes=3) else 7
        )
        ticks = np.unique(locator.tick_values(first, last))  # a clock change repeats one
        moments = [m for m in num2date(ticks, clock.zone) if first <= m <= last]
        has_seconds = any(moment.second for moment in moments)
        has_days = clock.is_dated or last - first > timedelta(days=1)
        labels = []
        day = None
        for moment in moments:
            time = moment.strftime("%H:%M:%S" if has_seconds else "%H:%M")
            is_new_day = moment.date() != day
            day = moment.date()
            labels.append(f"{time}\n{clock.day(moment)}" if has_days and is_new_day else time)
        self.axes.set_xticks([moment.timestamp() / DAY_S for moment in moments], labels)
