"""OpenDSS's load shapes as the profiles of a case."""

import math
from typing import Any, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import printable
from dal_dispatch.importers.network import Notes, tidy
from dal_dispatch.importers.opendss.elements import Element
from dal_dispatch.series.profiles import MAX_STEPS, Profiles

_USUAL_STEP_S = 900
_LEAST_S, _DAY_S = 0.001, 86_400
_MOST_VALUES = 5_000_000


class _Series(NamedTuple):
    """Values at even intervals, each for the time up to it, or else points to join by lines."""

    values: Array
    seconds: Array
    is_even: bool


class Shapes:
    """Collects the shapes that loads and units follow, and puts them on common steps."""

    def __init__(self, engine: Any, notes: Notes) -> None:
        self._engine, self._notes = engine, notes
        self._series: dict[str, _Series] = {}

    def profiles_of(self, element: Element, kva: complex) -> tuple[str | None, str | None]:
        """The names of the profiles for an element's kW and kvar, which are multiples of `kva`."""
        name = next(filter(None, map(element.text, ("daily", "yearly", "duty"))), None)
        if name is None:
            return None, None
        shape = self._engine.LoadShape
        shape.Name(name)
        if not (count := shape.Npts()):
            self._notes.add("Shapes without npts are empty, so what follows them is constant", name)
            return None, None
        if element.text("daily") and element.text("yearly") not in ("", name):
            self._notes.add("The daily shape is taken, and not the yearly one, of", element.name)
        is_even = shape.SInterval() > 0
        seconds = shape.SInterval() * np.arange(1, count + 1)
        if not is_even:
            seconds = 3600 * np.array(shape.TimeArray())
        if (
            len(seconds) != count
            or not (np.append(np.diff(seconds), seconds[-1]) >= _LEAST_S).all()
        ):
            raise element.error(
                f"its shape {printable(name)} has no usable times. Give it an interval of a"
                " millisecond or more, or rising hours."
            )
        names: list[str | None] = []
        for suffix, given, size in (
            ("", shape.PMult(), kva.real),
            ("_kvar", shape.QMult(), kva.imag),
        ):
            values = np.array(given, dtype=float)
            if len(values) != count or not size or (suffix and not values.any()):
                names.append(None)
                continue
            column = name + suffix
            if shape.UseActual():  # The shape is in kW, so each size needs a profile of its own.
                values, column = values / size, f"{column}_per_{tidy(size, 6):g}"
            if not np.isfinite(values).all():
                raise element.error(f"its shape {printable(name)} has a value that is no number.")
            self._series[column] = _Series(values, seconds, is_even)
            names.append(column)
        return names[0], names[1]

    def sun_of(self, element: Element, kw: float) -> str | None:
        """The name of the profile for an element that offers up to `kw` times its shape."""
        name, _ = self.profiles_of(element, kw)
        if name and (lowest := self._series[name].values.min()) < 0:
            raise element.error(f"its shape falls to {lowest:g}. Set negative values to 0.")
        return name

    def constant(self) -> str:
        """The name of a profile that is always 1."""
        self._series["always_one"] = _Series(np.ones(1), np.array([math.inf]), is_even=True)
        return "always_one"

    def joined(self) -> tuple[float, Profiles]:
        """The step in minutes, which is the shortest interval, and the profiles on such steps."""
        timed = [x.seconds for x in self._series.values() if x.seconds[-1] < math.inf]
        if not timed:
            self._notes.add("Loads are constant, and the case runs for one hour")
            return _USUAL_STEP_S / 60, Profiles()
        gaps = {round(float(x), 3) for t in timed for x in np.diff(t, prepend=0) if x >= _LEAST_S}
        step_s = min([*gaps, _DAY_S])
        if len(gaps) > 1:
            self._notes.add(
                f"Load shapes differ in their intervals, so all have steps of {step_s:g} s"
            )
        count = round(max(seconds[-1] for seconds in timed) / step_s)
        if count > (most := min(MAX_STEPS, _MOST_VALUES // len(self._series))):
            count = most
            self._notes.add(f"Load shapes are cut off after {count:,} steps")
        ends = step_s * np.arange(1, count + 1)
        columns = {name: _sampled(series, ends, step_s) for name, series in self._series.items()}
        return step_s / 60, Profiles(columns=columns)


def _sampled(series: _Series, ends: Array, step_s: float) -> Array:
    middles = (ends - step_s / 2) % series.seconds[-1]
    if series.is_even:
        values = series.values[np.searchsorted(series.seconds, middles)]
    else:
        values = np.interp(middles + step_s / 2, series.seconds, series.values)
    return np.round(values, 7)
