"""Works out what each boundary line carries when all sites are gone, by row of the profiles."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from dal_dispatch.arrays import Indices
from dal_dispatch.case.feeding import feeding_of
from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.errors import RunError
from dal_dispatch.graph import search
from dal_dispatch.plant.fallback_limits import Loading, Unattended
from dal_dispatch.plant.power_flow import AcState
from dal_dispatch.plant.violations import Violation, violations
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.state import PHASES, State

_NO_BOUND_PU = 1.0


def fallback_flows(
    case: Case, given_kw: Mapping[str, float], low_buses: Iterable[str]
) -> tuple[dict[int, Profiles], list[Violation]]:
    """The series of each boundary line, and the limits that the feeder breaks at some time.

    network/fallback.py says what the series are. `low_buses` are below their band even at no load.
    Raises RunError if the power flow of some row has no solution.
    """
    feeder, lines = Unattended(case, given_kw), _BoundaryLines(case, low_buses)
    rows, places = _distinct_rows(case)
    values: dict[int, list[dict[str, float]]] = {number: [] for number in lines.behind}
    broken: dict[str, Violation] = {}
    for row in rows:
        state = State(profile_step=row)
        solar_kw = np.array([unit.fallback_power_kw(case.ahead(state)) for unit in case.solar])
        if not (ac := feeder.flow(Loading.of(case, state), solar_kw)):
            raise RunError(f"the AC power flow has no solution in row {row} of the profiles")
        for violation in violations(case, ac):
            broken.setdefault(violation.fault, violation)
        for number, found in values.items():
            found.append(dict(lines.values(number, ac)))
    series = {
        number: Profiles(
            columns={key: np.array([row[key] for row in found])[places] for key in found[0]},
            start=case.profiles.start,
        )
        for number, found in values.items()
    }
    return series, list(broken.values())


def _distinct_rows(case: Case) -> tuple[list[int], Indices]:
    """The rows that differ in load or sun, and for each row of the profiles its place in those."""
    entries = (*case.buses, *case.loads, *case.solar)
    names = sorted({name for entry in entries for name in entry.profile_names.values()})
    table = [np.zeros(len(case.profiles) or 1), *(case.profiles.columns[name] for name in names)]
    _, rows, places = np.unique(table, axis=1, return_index=True, return_inverse=True)
    return rows.tolist(), places.ravel()


class _BoundaryLines:
    """Reads the values of each boundary line from a power flow."""

    def __init__(self, case: Case, low_buses: Iterable[str]) -> None:
        self._case, owner = case, bus_owners(case)
        self._place = {bus.id: number for number, bus in enumerate(case.buses)}
        self._band = np.array([case.voltage_band(bus) for bus in case.buses]).T[..., None]
        for bus in low_buses:  # nobody is to shed load for those
            self._band[0, self._place[bus]] = 0.0

        fed = dict(feeding_of(case).feeders)
        children: list[list[int]] = [[] for _ in case.buses]
        for number, bus in fed.items():
            line = case.lines[number]
            parent = line.from_bus if bus == line.to_bus else line.to_bus
            children[self._place[parent]].append(self._place[bus])
        # The buses that each one feeds. A line that closes a loop feeds none.
        self.behind = {
            number: list(search(children, self._place[fed[number]])) if number in fed else []
            for number, line in enumerate(case.lines)
            if owner[line.from_bus] != owner[line.to_bus]
        }

    def values(self, number: int, ac: AcState) -> Iterator[tuple[str, float]]:
        end, behind = self._place[self._case.lines[number].to_bus], self.behind[number]
        voltage_pu, (least_pu, most_pu) = np.abs(ac.phasors_pu[behind]), self._band[:, behind]
        values = {
            "kw": ac.to_kw[number],
            "kvar": ac.to_kvar[number],
            "voltage_pu": ac.voltage_pu[end],
            "may_rise_pu": np.fmin(most_pu - voltage_pu, _NO_BOUND_PU).min(initial=_NO_BOUND_PU),
            "may_drop_pu": np.fmin(voltage_pu - least_pu, _NO_BOUND_PU).min(initial=_NO_BOUND_PU),
        }
        if self._case.is_unbalanced:
            phases = zip(PHASES, ac.to_phase_kva[number], ac.phasors_pu[end], strict=True)
            for phase, kva, phasor_pu in phases:
                values |= {f"kw_{phase}": kva.real, f"kvar_{phase}": kva.imag}
                values |= {f"voltage_pu_{phase}": abs(phasor_pu)}
                values |= {f"angle_deg_{phase}": np.angle(phasor_pu, deg=True)}
        for key, value in values.items():
            yield key, 0.0 if np.isnan(value) else round(float(value), 5)
