"""OpenDSS's lines, reactors, capacitors and transformers as lines and shunts of a case."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.admittance import base_ohm
from dal_dispatch.case.elements import Bus, Line, Shunt, Triangle, Winding
from dal_dispatch.importers.network import Notes, tidy
from dal_dispatch.importers.opendss.elements import GROUND, Element, Topology
from dal_dispatch.units.connection import NEUTRAL, PHASES

_DIGITS = 6
_DEFAULT_AMPS = 400.0  # OpenDSS gives every line this rating unless told otherwise
_SOLID_GROUND_OHM = 1e-6


class Branches:
    """All that is linear in a circuit. `star_buses` are inside three-winding transformers."""

    def __init__(self, topology: Topology, notes: Notes) -> None:
        self._topology, self._notes = topology, notes
        self.lines: list[Line] = []
        self.shunts: list[Shunt] = []
        self.star_buses: list[Bus] = []
        self.elements: list[Element] = []  # that each line comes from
        for element in topology.of_kind("transformer", "line", "reactor", "capacitor"):
            if not all(element.is_closed):
                notes.add("Left out as far as they are open or switched off", element.full_name)
            if not any(element.is_closed) or not topology.kv.keys() >= set(element.buses):
                continue
            if element.kind == "transformer":
                self.lines += self._transformer(element)
            elif element.is_series:
                self.lines += self._line(element)
            else:
                self.shunts += self._shunts(element)
            self.elements += [element] * (len(self.lines) - len(self.elements))
        for bus in topology.grounded_neutrals():
            self._ground(f"{bus}.ground", bus, _SOLID_GROUND_OHM)

    def _line(self, element: Element) -> Iterator[Line]:
        topology, (start, end), (one, other) = self._topology, element.buses, element.nodes
        kept = [
            place
            for place, is_closed in enumerate(element.is_closed)
            if is_closed and (one[place] or other[place]) and topology.is_fed(start, one[place])
        ]
        if not kept:
            return
        matrix, count = element.admittance_siemens(), len(one)
        series, own = -matrix[:count, count:], matrix[:count, :count]
        ohm = _reduced_ohm(element, series, kept)
        charging = 2e6 * (own - series).imag[np.ix_(kept, kept)]
        charging[np.abs(charging) < 1e-6 + 1e-8 * np.abs(series).max()] = 0

        phases = topology.letters(element, start, [one[place] for place in kept])
        to_phases = topology.letters(element, end, [other[place] for place in kept])
        amps = element.number("normamps")
        is_rated = element.is_given("normamps") or (
            element.kind == "line" and amps != _DEFAULT_AMPS
        )
        yield Line(
            from_bus=start,
            to_bus=end,
            phases=None if phases == PHASES else phases,
            to_phases=None if to_phases == phases else to_phases,
            max_amps=tidy(amps, _DIGITS) if is_rated and amps > 0 else math.inf,
            ratio=tidy(topology.kv[end] / topology.kv[start]),
            **_impedance_keys(ohm, charging, has_neutral=NEUTRAL in phases),
        )

    def _shunts(self, element: Element) -> Iterator[Shunt]:
        """A capacitor or reactor as shunts: one for all phases if they are alike, or one a leg.

        Any matrix of admittances at one bus is the same as legs between its nodes and the ground.
        """
        bus, topology = element.buses[0], self._topology
        terminals = list(itertools.chain(*element.nodes))
        nodes = sorted({node for node in terminals if node and topology.is_fed(bus, node)})
        floating = sorted({*terminals} - {*nodes, GROUND})
        at_nodes = np.equal.outer(terminals, nodes + floating).astype(float)
        matrix, count = at_nodes.T @ element.admittance_siemens() @ at_nodes, len(nodes)
        siemens = matrix[:count, :count]
        if floating:
            star = np.linalg.pinv(matrix[count:, count:])
            siemens = siemens - matrix[:count, count:] @ star @ matrix[count:, :count]
        letters = topology.letters(element, bus, nodes)
        kva = siemens.conj() * base_ohm(topology.kv[bus], is_unbalanced=True)
        legs = dict(zip(letters, kva.sum(axis=1), strict=True))
        for i, j in itertools.combinations(range(count), 2):
            legs[letters[i] + letters[j]] = -kva[i, j] * (1 if letters[j] == NEUTRAL else 3)
        least_kva = max(1e-5 * np.abs(kva).max(initial=0), 1e-3)
        legs = {phase: value for phase, value in legs.items() if abs(value) > least_kva}
        if not legs:
            self._notes.add("Left out as far as they are open or switched off", element.full_name)
        elif sorted(legs) in (["a", "b", "c"], ["ab", "ac", "bc"]) and _are_alike([*legs.values()]):
            shunt = _shunt(element.full_name, bus, None, sum(legs.values()))
            yield replace(shunt, connection="delta" if "ab" in legs else None)
            return
        for phase, value in legs.items():
            name = element.full_name if len(legs) == 1 else f"{element.full_name}.{phase}"
            yield _shunt(name, bus, phase, value)

    def _ground(self, name: str, bus: str, ohm: complex) -> None:
        kva = base_ohm(self._topology.kv[bus], is_unbalanced=True) / ohm.conjugate()
        self.shunts.append(_shunt(name, bus, NEUTRAL, kva * min(1, 1e11 / abs(kva))))

    def _transformer(self, element: Element) -> Iterator[Line]:
        buses, windings = element.buses, list(self._windings(element))
        if len(buses) > 3 or buses[0] in buses[1:] or not all(element.is_closed):
            raise element.error(
                "a case knows transformers of two or three windings, with the first at a bus of its"
                " own and no phase open. Change it, or disable it."
            )
        r_percent = [sum(pair) for pair in itertools.combinations(element.numbers("%rs"), 2)]
        percent = np.array(r_percent) + 1j * np.array(element.numbers("xscarray"))
        is_rated = element.is_given("normhkva")
        line = Line(
            from_bus=buses[0],
            to_bus=buses[1],
            windings=tuple(windings),
            rating_kva=element.numbers("kvas")[0],
            max_kva=element.number("normhkva") if is_rated else math.inf,
            no_load_percent=element.number("%noloadloss"),
            magnetising_percent=element.number("%imag"),
        )
        lag_deg = _delta_lag_deg(element, *windings[:2])
        lags_deg = [lag_deg if winding.is_delta else 0.0 for winding in windings]
        is_centre_tapped = len(windings) == 3 and buses[1] == buses[2] and element.phase_count == 1
        if len(windings) == 2 or is_centre_tapped:
            yield _with_percent(replace(line, shift_deg=lags_deg[1] - lags_deg[0]), percent)
        else:
            yield from self._arms(element, line, percent, lags_deg)

    def _arms(
        self, element: Element, line: Line, percent: Complex, lags_deg: list[float]
    ) -> Iterator[Line]:
        """A transformer of three windings as three lines from a new bus at its star point."""
        buses, windings = element.buses, line.windings
        star = Bus(
            id=f"{element.name}.star",
            base_kv=self._topology.kv[buses[0]],
            voltage_min_pu=0,
            voltage_max_pu=2,
        )
        self.star_buses.append(star)
        self._notes.add("Three-winding transformers have a bus at their star point", star.id)
        core = Winding(phase=PHASES[: element.phase_count], connection="wye")
        for number, own in enumerate(percent.sum() / 2 - percent[::-1]):
            part = replace(
                line,
                from_bus=star.id,
                to_bus=buses[number],
                windings=(core, windings[number]),
                shift_deg=lags_deg[number],
                max_kva=math.inf if number else line.max_kva,
            )
            if number != 1:  # OpenDSS magnetises the core from the second winding.
                part = replace(part, no_load_percent=0.0, magnetising_percent=0.0)
            yield _with_percent(part, np.array([own]))

    def _windings(self, element: Element) -> Iterator[Winding]:
        count = element.phase_count
        columns = (element.words("conns"), element.numbers("kvs"), element.numbers("taps"))
        for number, (connection, kv, tap) in enumerate(zip(*columns, strict=True)):
            bus, nodes = element.buses[number], element.nodes[number]
            is_delta = connection == "delta" and count > 1
            is_reversed = count == 1 and nodes[0] not in (1, 2, 3)
            nodes = nodes[::-1] if is_reversed else nodes
            has_star = not is_delta and nodes[-1] != GROUND
            phase = self._topology.letters(element, bus, nodes if has_star else nodes[:-1])
            is_star_a_phase = count > 1 and has_star and phase[-1] != NEUTRAL
            if NEUTRAL in phase[:count] or is_star_a_phase or (is_delta and count != 3):
                raise element.error(
                    f"a case cannot connect winding {number + 1} in this way. Give it as"
                    " transformers of one phase each."
                )
            if phase[-1] == NEUTRAL and (ohm := element.neutral_ohm(number)).real >= 0:
                self._ground(f"{element.full_name}.{number + 1}", bus, ohm or _SOLID_GROUND_OHM)
            yield Winding(
                phase=phase,
                connection="delta" if is_delta else "wye" if count == 2 else None,
                kv=tidy(kv, 7),
                tap=tidy(tap, 7),
                reversed=is_reversed,
            )


def _reduced_ohm(line: Element, series_siemens: Complex, kept: list[int]) -> Complex:
    """The impedance matrix of the conductors that are kept of a line."""
    one, other = line.nodes
    closed = np.ix_(line.is_closed, line.is_closed)
    ohm = np.zeros_like(series_siemens)
    ohm[closed] = np.linalg.pinv(series_siemens[closed])
    # A conductor that is open or dead carries no current, so it is left out of the impedances.
    carrying = [k for k in range(len(one)) if k in kept or one[k] == other[k] == GROUND]
    siemens = np.linalg.pinv(ohm[np.ix_(carrying, carrying)])
    # Leaving one out of the admittances grounds it, which suits a grounded neutral.
    places = [carrying.index(place) for place in kept]
    return np.linalg.pinv(siemens[np.ix_(places, places)])


def _delta_lag_deg(transformer: Element, first: Winding, second: Winding) -> float:
    """The angle by which each delta winding lags. By default, the side of lower voltage lags."""
    if first.is_delta == second.is_delta:
        return 30.0
    high = first if (first.kv or 0) >= (second.kv or 0) else second
    leads = transformer.text("leadlag") in ("lead", "euro")
    return 30.0 if high.is_delta == leads else -30.0


def sequence_values(matrix: Complex) -> tuple[complex, complex]:
    """The positive and zero sequence of a matrix whose phases are alike."""
    own = matrix.diagonal().mean()
    mutual = matrix[~np.eye(len(matrix), dtype=bool)].mean() if len(matrix) > 1 else 0
    return complex(own - mutual), complex(own + 2 * mutual)


def _impedance_keys(ohm: Complex, microsiemens: Array, *, has_neutral: bool) -> dict[str, Any]:
    """Sequence values where the phases are alike, since they read better, and else matrices."""
    ohm = np.where(np.abs(ohm) > 1e-9 * np.abs(ohm).max(), ohm, 0)
    is_own = np.eye(len(ohm), dtype=bool)
    parts = [matrix[where] for matrix in (ohm, microsiemens) for where in (is_own, ~is_own)]
    if has_neutral or not all(map(_are_alike, parts)):
        return {
            "r_matrix_ohm": _triangle(ohm.real),
            "x_matrix_ohm": _triangle(ohm.imag),
            "b_matrix_microsiemens": _triangle(microsiemens) if microsiemens.any() else (),
        }
    keys = {}
    (z1, z0), (b1, b0) = sequence_values(ohm), sequence_values(microsiemens)
    for key, zero_key, positive, zero in (
        ("r_ohm", "r0_ohm", z1.real, z0.real),
        ("x_ohm", "x0_ohm", z1.imag, z0.imag),
        ("b_microsiemens", "b0_microsiemens", b1.real, b0.real),
    ):
        keys[key] = tidy(positive, _DIGITS)
        if tidy(zero, _DIGITS) != keys[key]:
            keys[zero_key] = tidy(zero, _DIGITS)
    return keys


def _are_alike(values: Any) -> bool:
    values = np.asarray(values)
    return bool((np.abs(values - values[:1]) <= 1e-7 * np.abs(values[:1])).all())


def _triangle(matrix: Array) -> Triangle:
    return tuple(tuple(tidy(x, _DIGITS) for x in row[: n + 1]) for n, row in enumerate(matrix))


def _with_percent(line: Line, percent: Complex) -> Line:
    r, x = (tuple(tidy(x, _DIGITS) for x in part) for part in (percent.real, percent.imag))
    return replace(line, r_percent=r if r[1:] else r[0], x_percent=x if x[1:] else x[0])


def _shunt(name: str, bus: str, phase: str | None, kva: complex) -> Shunt:
    kw, kvar = (tidy(x, _DIGITS) if abs(x) > 1e-7 * abs(kva) else 0.0 for x in (kva.real, kva.imag))
    return Shunt(id=name, bus=bus, phase=phase, kw=kw, kvar=kvar)
