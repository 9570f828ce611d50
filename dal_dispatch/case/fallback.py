"""What a boundary line carries while the sites behind it are gone.

A line has these series, all at its to end:

    kw, kvar                  the from-to flow
    voltage_pu                the voltage
    may_rise_pu, may_drop_pu  how far that voltage may move before a bus that the line feeds
                              leaves its band
    strain                    the share by which load alone breaks a limit between the line and
                              the grid, or else a negative number

An unbalanced case adds kw, kvar, voltage_pu and angle_deg of each phase, as in `kw_a`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.units.connection import PHASES


def series_names(case: Case) -> list[str]:
    """The series that each boundary line of a case has."""
    names = ["kw", "kvar", "voltage_pu", "may_rise_pu", "may_drop_pu", "strain"]
    if case.is_unbalanced:
        by_phase = ("kw", "kvar", "voltage_pu", "angle_deg")
        names += [f"{name}_{phase}" for phase in PHASES for name in by_phase]
    return names


class Response(NamedTuple):
    """A line's series at several values of one profile, with the others at their means."""

    values: Array  # in rising order
    series: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class FallbackFlow:
    """A line's series by row of the case's profiles, and how they respond to each profile."""

    series: Profiles
    responses: Mapping[str, Response]
    is_cut_off: bool = False  # without the far site, this end has no other way to the grid
    sets_voltage: bool = False  # of several lines that feed the same sites, only one does

    def at(
        self, rows: Sequence[int], profiles: Profiles, forecast: Mapping[str, Sequence[float]]
    ) -> dict[str, list[float]]:
        """The series in some rows, moved as far as a forecast differs from the case's profiles."""
        found = {key: values.take(rows, mode="wrap") for key, values in self.series.columns.items()}
        for name in sorted(self.responses.keys() & forecast.keys() & profiles.columns.keys()):
            response = self.responses[name]
            usual = profiles.columns[name].take(rows, mode="wrap")
            for key, curve in response.series.items():
                new, old = np.interp([forecast[name], usual], response.values, curve)
                found[key] += new - old
        return {key: values.tolist() for key, values in found.items()}
