"""Works out what each boundary line carries when all sites are gone, by row of the profiles."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.case.fallback import FallbackFlow, Response
from dal_dispatch.case.feeding import feeding_of
from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.errors import RunError
from dal_dispatch.graph import graph_of, path_to_root, search
from dal_dispatch.plant.fallback_limits import LoadCase, UnattendedFeeder, voltage_bands
from dal_dispatch.plant.power_flow import AcState
from dal_dispatch.plant.violations import violations
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.state import State
from dal_dispatch.units.connection import PHASES

_NO_BOUND_PU = 1.0
_TYPICAL_DROP_PU = 0.05  # of which a voltage that is too low counts as a share
_REACH = 2.0  # of a response, in multiples of its profile's largest value
_POINTS_OF_LOAD, _POINTS_OF_SUN = 7, 41  # the sun's response bends at each inverter's limit

_Values: TypeAlias = dict[int, dict[str, float]]  # by line and series


def fallback_flows(
    case: Case, given_kw: Mapping[str, float], parts: Collection[Slice]
) -> tuple[dict[int, FallbackFlow], list[str]]:
    """Return the flow of each boundary line, and the limits that the feeder breaks at some time.

    Raises RunError if the power flow of some row of the profiles has no solution.
    """
    feeder = UnattendedFeeder(case, given_kw)
    lines = _BoundaryLines(case, [bus for part in parts for bus in part.low_buses.no_load_pu])
    rows, places = _distinct_rows(case)
    by_row = []
    broken: dict[str, None] = {}
    for row in rows:
        if not (ac := _flow(feeder, State(profile_step=row))):
            raise RunError(f"the AC power flow has no solution in row {row} of the profiles")
        broken |= dict.fromkeys(found.fault for found in violations(case, ac))
        by_row.append(lines.read(ac))

    # A site gets forecasts only of the profiles that it uses itself.
    users = Counter(name for part in parts for name in part.case.profiles.columns)
    shared = [name for name in _load_and_sun(case) if users[name] > 1]
    responses = {name: _responses(feeder, lines, name) for name in shared}
    flows = {}
    for number in lines.behind:
        columns = {key: values[places] for key, values in _by_series(by_row, number).items()}
        flows[number] = FallbackFlow(
            Profiles(columns=columns, start=case.profiles.start),
            {name: by_line[number] for name, by_line in responses.items() if by_line},
        )
    return flows, list(broken)


def seen_from(
    port: Port, far: Slice, case: Case, flows: Mapping[int, FallbackFlow]
) -> FallbackFlow:
    """Return the flow that one end of a line plans on, when the site `far` at the other is gone.

    In a mesh, what only passes through that site depends on what the living ones do. So that part
    is left out, and the site's own draw is shared among the lines that bring it.
    """
    ids = [bus.id for bus in case.buses]
    gone = {bus.id for bus in far.case.buses}
    living = {number for number, bus in enumerate(ids) if bus not in gone}
    # The buses that this end reaches without passing through that site, and their lines to it.
    together = {ids[n] for n in search(graph_of(ids, case.lines), ids.index(port.bus), living)}
    has_grid = any(unit.held_voltage_pu is not None and unit.bus in together for unit in case.units)
    signs = {end.line: -1 if end.is_from_end else 1 for end in far.ports if end.far_bus in together}
    is_cut_off = port.is_fed and not has_grid
    feeders = [line for line, bus in feeding_of(case).feeders if line in signs and bus in together]
    sets_voltage = is_cut_off and port.line == min(feeders)
    own = replace(flows[port.line], is_cut_off=is_cut_off, sets_voltage=sets_voltage)
    if len(signs) == 1:
        return own

    def scaled(by_line: Mapping[int, Mapping[str, Array]]) -> dict[str, Array]:
        drawn = {line: sign * by_line[line]["kw"] for line, sign in signs.items()}
        net = np.sum(list(drawn.values()), axis=0)
        brought = np.sum([np.maximum(kw * np.sign(net), 0) for kw in drawn.values()], axis=0)
        share = np.where(drawn[port.line] * net > 0, abs(net) / np.maximum(brought, 1e-9), 0.0)
        return {
            key: values * share if key.startswith(("kw", "kvar")) else values
            for key, values in by_line[port.line].items()
        }

    columns = scaled({line: flows[line].series.columns for line in signs})
    responses = {
        name: Response(values, scaled({line: flows[line].responses[name].series for line in signs}))
        for name, (values, _) in own.responses.items()
    }
    return replace(own, series=replace(own.series, columns=columns), responses=responses)


def _flow(feeder: UnattendedFeeder, state: State) -> AcState | None:
    """Solve the flow of a state's load and sun, with solar power held to its fallback limits."""
    ahead = feeder.case.ahead(state)
    solar_kw = np.array([unit.fallback_power_kw(ahead) for unit in feeder.case.solar])
    return feeder.flow(LoadCase.of(feeder.case, state), solar_kw)


def _responses(feeder: UnattendedFeeder, lines: "_BoundaryLines", name: str) -> dict[int, Response]:
    """Return how each line's values vary with one profile, while the others are at their means.

    Values of the profile at which the power flow has no solution are left out.
    """
    columns = feeder.case.profiles.columns
    means = {other: [float(values.mean())] for other, values in columns.items()}
    least = min(columns[name].min(), 0.0)
    most = max(columns[name].max(), 0.0)
    is_sun = name in {unit.profile for unit in feeder.case.solar}
    if is_sun or least == most == 0:
        most = max(most, 1.0)
    values, found = [], []
    points = _POINTS_OF_SUN if is_sun else _POINTS_OF_LOAD
    for value in (_REACH * np.linspace(least, most, points)).tolist():
        if ac := _flow(feeder, State(profile_step=0, forecast=means | {name: [value]})):
            values.append(value)
            found.append(lines.read(ac))
    if not found:
        return {}
    return {line: Response(np.array(values), _by_series(found, line)) for line in lines.behind}


def _by_series(found: Sequence[_Values], line: int) -> dict[str, Array]:
    return {key: np.array([values[line][key] for values in found]) for key in found[0][line]}


def _load_and_sun(case: Case) -> list[str]:
    entries = (*case.buses, *case.loads, *case.solar)
    return sorted({name for entry in entries for name in entry.profile_names.values()})


def _distinct_rows(case: Case) -> tuple[list[int], Indices]:
    """Return the rows that differ in load or sun, and the place of every row among those."""
    columns = [case.profiles.columns[name] for name in _load_and_sun(case)]
    table = [np.zeros(len(case.profiles) or 1), *columns]
    _, rows, places = np.unique(table, axis=1, return_index=True, return_inverse=True)
    return rows.tolist(), places.ravel()


class _BoundaryLines:
    """Reads the values of each boundary line from a power flow."""

    def __init__(self, case: Case, low_buses: Iterable[str]) -> None:
        self._case = case
        owner = bus_owners(case)
        self._place = {bus.id: number for number, bus in enumerate(case.buses)}
        self._least_pu, self._most_pu = voltage_bands(case)
        for bus in low_buses:  # they are too low even without load, so shedding would not help
            self._least_pu[self._place[bus]] = 0.0

        feeding = feeding_of(case)
        fed = dict(feeding.feeders)
        children: list[list[int]] = [[] for _ in case.buses]
        parents = {bus.id: bus.id for bus in case.buses}
        for number, bus in fed.items():
            line = case.lines[number]
            parent = line.from_bus if bus == line.to_bus else line.to_bus
            parents[bus] = parent
            children[self._place[parent]].append(self._place[bus])
        # The buses that each one feeds. A line that closes a loop feeds none.
        self.behind = {
            number: list(search(children, self._place[fed[number]])) if number in fed else []
            for number, line in enumerate(case.lines)
            if owner[line.from_bus] != owner[line.to_bus]
        }
        # The buses of the sites between each one and the grid. In a mesh, that may be any site.
        self._upstream = {}
        for number in self.behind:
            sites = set(case.subsystems)
            if not feeding.is_meshed and number in fed:
                sites = {owner[bus] for bus in path_to_root(parents, parents[fed[number]])}
            self._upstream[number] = np.array([owner[bus.id] in sites for bus in case.buses])
        self._from_bus = np.array([self._place[line.from_bus] for line in case.lines], dtype=int)
        self._to_bus = np.array([self._place[line.to_bus] for line in case.lines], dtype=int)

    def read(self, ac: AcState) -> _Values:
        strain = self._strain(ac)
        return {
            number: dict(self._values(number, ac), strain=round(float(strain[buses].max()), 5))
            for number, buses in self._upstream.items()
        }

    def _strain(self, ac: AcState) -> Array:
        """By bus, the share by which its voltage is too low, or a line or its import too high."""
        low_pu = np.fmax(self._least_pu - ac.phase_voltage_pu, -1.0).max(axis=1)
        strain = np.maximum(low_pu / _TYPICAL_DROP_PU, -1.0)
        for buses in (self._from_bus, self._to_bus):
            np.fmax.at(strain, buses, ac.loading - 1)
        for unit, kw in zip(self._case.units, ac.unit_kw.tolist(), strict=True):
            if unit.held_voltage_pu is not None and unit.range_kw[1] > 0:
                at = self._place[unit.bus]
                strain[at] = max(strain[at], kw / unit.range_kw[1] - 1)
        return strain

    def _values(self, number: int, ac: AcState) -> Iterator[tuple[str, float]]:
        end = self._place[self._case.lines[number].to_bus]
        behind = self.behind[number]
        voltage_pu = np.abs(ac.phasors_pu[behind])
        least_pu, most_pu = self._least_pu[behind], self._most_pu[behind]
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
                values[f"kw_{phase}"] = kva.real
                values[f"kvar_{phase}"] = kva.imag
                values[f"voltage_pu_{phase}"] = abs(phasor_pu)
                values[f"angle_deg_{phase}"] = np.angle(phasor_pu, deg=True)
        for key, value in values.items():
            yield key, 0.0 if np.isnan(value) else round(float(value), 5)
