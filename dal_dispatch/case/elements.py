"""The parts of a network that take no set point: buses, loads, shunts, lines and transformers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeAlias

from dal_dispatch.documents.entries import (
    MAX_MAGNITUDE,
    Entry,
    Fault,
    Positive,
    Rule,
    Signed,
    added_key,
)
from dal_dispatch.units.connection import (
    NEUTRAL,
    PHASES,
    Connection,
    Leg,
    connection_faults,
    legs_of,
    phases_faults,
)

Voltage: TypeAlias = Annotated[float, Rule(within=(0, 2))]
Ratio: TypeAlias = Annotated[float, Rule(within=(0.5, 2))]
Exponent: TypeAlias = Annotated[float, Rule(signed=True, within=(-10, 10))]
Triangle: TypeAlias = tuple[tuple[float, ...], ...]  # the lower half of a symmetric matrix, by row

_SEQUENCE_KEYS = ("r_ohm", "x_ohm", "b_microsiemens", "r0_ohm", "x0_ohm", "b0_microsiemens")
_MATRIX_KEYS = ("r_matrix_ohm", "x_matrix_ohm", "b_matrix_microsiemens")
_TRANSFORMER_KEYS = (
    "rating_kva",
    "r_percent",
    "x_percent",
    "r0_percent",
    "x0_percent",
    "no_load_percent",
    "magnetising_percent",
)


@dataclass(frozen=True, kw_only=True)
class Bus(Entry):
    """A place in the network. Its own load is `load_kw` times its profile, and may be negative."""

    ordered = (("voltage_min_pu", "voltage_max_pu"),)

    id: str
    load_kw: Signed = 0.0
    load_kvar: Signed = 0.0
    profile: str | None = None
    kvar_profile: str | None = None  # for load_kvar, if not the same
    shunt_kw: Signed = 0.0  # drawn at 1 p.u., and with the square of the voltage
    shunt_kvar: Signed = 0.0
    voltage_min_pu: Voltage | None = None
    voltage_max_pu: Voltage | None = None
    phase: str | None = added_key(None)  # of its own load
    phases: str | None = added_key(None)  # the conductors that it has, if not those of its lines
    base_kv: Positive | None = added_key(None)
    x: Signed | None = added_key(None)
    y: Signed | None = added_key(None)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from phases_faults("phase", self.phase)
        yield from phases_faults("phases", self.phases)


@dataclass(frozen=True, kw_only=True)
class Load(Entry):
    """A load that draws `kw` times its profile at its rated voltage.

    Between `model_min_pu` and `model_max_pu` of that voltage, its power follows the voltage raised
    to an exponent. Outside them it turns into an impedance.
    """

    ordered = (("model_min_pu", "model_max_pu"),)

    id: str
    bus: str
    phase: str | None = None
    connection: Connection | None = None
    kw: Signed = 0.0
    kvar: Signed = 0.0
    profile: str | None = None
    kvar_profile: str | None = None
    rated_kv: Positive | None = None
    kw_exponent: Exponent = 0.0
    kvar_exponent: Exponent = 0.0
    model_min_pu: Voltage = 0.0
    model_max_pu: Positive = math.inf
    rated_at_edges: bool = False  # that impedance starts from the rated power

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from connection_faults(self.phase, self.connection)


@dataclass(frozen=True, kw_only=True)
class Shunt(Entry):
    """A fixed impedance, given by what it draws at its rated voltage. A capacitor's kvar is < 0."""

    id: str
    bus: str
    phase: str | None = None
    connection: Connection | None = None
    kw: Signed = 0.0
    kvar: Signed = 0.0
    rated_kv: Positive | None = None

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from connection_faults(self.phase, self.connection)


@dataclass(frozen=True, kw_only=True)
class Winding(Entry):
    """One winding of a transformer, or its three like windings on three phases."""

    named_by = ()

    phase: str = PHASES
    connection: Connection | None = None
    kv: Positive | None = None
    tap: Ratio = 1.0
    reversed: bool = False

    @property
    def legs(self) -> list[Leg]:
        return legs_of(self.phase, self.connection, PHASES)

    @property
    def is_delta(self) -> bool:
        """Whether it is a closed ring of three legs."""
        return self.connection == "delta" and len(self.legs) == 3

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from connection_faults(self.phase, self.connection)


@dataclass(frozen=True, kw_only=True)
class Line(Entry):
    """A line, a switch or a transformer. Lines may be parallel, so one is known by its place.

    Without `windings` it is MATPOWER's branch: an ideal transformer at the from end, and then a pi
    section. With them, the first winding is at the from bus and the others are at the to bus.
    """

    keys: ClassVar = {"from_bus": "from", "to_bus": "to"}
    named_by = ("from_bus", "to_bus")

    from_bus: str
    to_bus: str
    max_kw: float = math.inf
    max_kva: float = math.inf
    r_ohm: Signed | None = None
    x_ohm: Signed | None = None
    b_microsiemens: Signed = 0.0
    ratio: Ratio = 1.0
    shift_deg: Annotated[float, Rule(signed=True, within=(-360, 360))] = 0.0
    max_amps: Positive = added_key(math.inf)
    phases: str | None = added_key(None)
    to_phases: str | None = added_key(None)
    r0_ohm: Signed | None = added_key(None)
    x0_ohm: Signed | None = added_key(None)
    b0_microsiemens: Signed | None = added_key(None)
    r_matrix_ohm: Triangle = added_key(())
    x_matrix_ohm: Triangle = added_key(())
    b_matrix_microsiemens: Triangle = added_key(())
    rating_kva: Positive | None = added_key(None)
    # Of the short circuit between two windings. With three: 1 to 2, 1 to 3, and 2 to 3.
    r_percent: Signed | tuple[float, ...] = added_key(0.0)
    x_percent: Signed | tuple[float, ...] = added_key(0.0)
    r0_percent: Signed | None = added_key(None)
    x0_percent: Signed | None = added_key(None)
    no_load_percent: float = added_key(0.0)
    magnetising_percent: float = added_key(0.0)
    windings: tuple[Winding, ...] = added_key(())

    @property
    def has_impedance(self) -> bool:
        """Whether the case gives its impedance, which may be zero."""
        return bool(self.windings or self.r_matrix_ohm) or None not in (self.r_ohm, self.x_ohm)

    @property
    def names_phases(self) -> bool:
        keys = ("phases", "to_phases", "r0_ohm", "x0_ohm", "b0_microsiemens", "windings")
        return bool(self._given(*keys, *_MATRIX_KEYS))

    @property
    def conductors(self) -> tuple[str, str]:
        """What it connects to at its from bus and at its to bus, in an unbalanced case."""
        if self.windings:
            first, *others = (winding.phase for winding in self.windings)
            return first, "".join(dict.fromkeys("".join(others)))
        phases = self.phases or PHASES
        return phases, self.to_phases or phases

    @property
    def lag_deg(self) -> float:
        """How far its to end lags at no load. Between delta and wye, that is 30 unless given."""
        return self.shift_deg or (30.0 if self.winding_lag_deg else 0.0)

    @property
    def winding_lag_deg(self) -> float:
        """The lag if the legs are coupled in the order in which their phases are written."""
        if len(self.windings) < 2:
            return 0.0
        return 30.0 * (self.windings[1].is_delta - self.windings[0].is_delta)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.from_bus and self.from_bus == self.to_bus:
            yield "to_bus", "both ends are the same bus. Change one end, or remove the line."
        yield from self._transformer_faults() if self.windings else self._conductor_faults()

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) != getattr(Line, key)]

    def _conductor_faults(self) -> Iterator[Fault]:
        yield from phases_faults("phases", self.phases)
        yield from phases_faults("to_phases", self.to_phases)
        start, end = self.conductors
        if len(start) != len(end):
            yield "to_phases", f"to_phases is {end}, but phases is {start}. Name as many in each."
        for key in self._given(*_TRANSFORMER_KEYS)[:1]:
            yield key, f"{key} is for a transformer. Add its windings, or leave {key} out."
        matrices = self._given(*_MATRIX_KEYS)
        for key in matrices:
            rows = getattr(self, key)
            if [len(row) for row in rows] != list(range(1, len(start) + 1)):
                cause = f"{key} does not fit the phases {start}. Give the lower triangle by rows:"
                yield key, f"{cause} one number, then two, and so on up to {len(start)}."
            elif any(abs(value) > MAX_MAGNITUDE for row in rows for value in row):
                yield key, f"{key} holds a number beyond {MAX_MAGNITUDE:g}. Give finite values."
        if matrices and (beside := self._given(*_SEQUENCE_KEYS)):
            yield beside[0], f"{beside[0]} is given beside {matrices[0]}. Keep one form."
        elif matrices and not (self.r_matrix_ohm and self.x_matrix_ohm):
            yield matrices[0], "r_matrix_ohm and x_matrix_ohm go together. Give both."
        elif NEUTRAL in start and (zero := self._given("r0_ohm", "x0_ohm", "b0_microsiemens")):
            cause = f"{zero[0]} includes the way back through the neutral, which phases names too."
            yield zero[0], f"{cause} Leave out n, or give the matrices."

    def _transformer_faults(self) -> Iterator[Fault]:
        others = (*_SEQUENCE_KEYS, *_MATRIX_KEYS, "phases", "to_phases", "ratio", "max_amps")
        for key in self._given(*others):
            cause = f"{key} is for a line without windings."
            yield key, f"{cause} A transformer has r_percent, x_percent, max_kva, tap and phase."
        if self.rating_kva is None:
            yield "windings", "a transformer needs rating_kva, on which its percentages are based."
        faults = [
            ("windings", f"winding {number}: {fault}")
            for number, winding in enumerate(self.windings, 1)
            for _, fault in winding.faults()
        ]
        if len(self.windings) not in (2, 3):
            faults.append(("windings", "windings needs two entries, or three for a centre tap."))
        yield from faults
        if faults:
            return
        legs = {len(winding.legs) for winding in self.windings}
        if len(legs) > 1:
            yield "windings", "its windings differ in their number of phases. Give each its phase."
        elif legs != {3} and self.shift_deg:
            yield "shift_deg", "shift_deg is for three phases. Turn a winding with reversed: true."
        elif (self.lag_deg - self.winding_lag_deg) % 60:
            possible = "30, 150 or -30" if self.winding_lag_deg else "0, 120 or 180"
            cause = f"shift_deg is {self.shift_deg:g}, which these windings cannot give."
            yield "shift_deg", f"{cause} Use a value such as {possible}."
        if legs != {3} or len(self.windings) != 2:
            for key in self._given("r0_percent", "x0_percent"):
                yield key, f"{key} is for two windings of three phases. Leave it out."
        for key in ("r_percent", "x_percent"):
            values = getattr(self, key)
            if not isinstance(values, tuple):
                continue
            if len(values) != 3 or len(self.windings) != 3:
                yield key, f"{key} is one number, or three for the three pairs of three windings."
            elif not all(0 <= value <= MAX_MAGNITUDE for value in values):
                yield key, f"{key} holds a negative or endless number. Give sizes in percent."
