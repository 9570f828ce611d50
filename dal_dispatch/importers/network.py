"""A network as a reader finds it: in kW, but with limits and costs still open."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from dal_dispatch.documents.text import listing
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.units.connection import Connection
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage

UNLIMITED_KW = 1e9  # Files write "no limit" as a number this large, or larger.


class Notes:
    """What an import assumed or left out: each sentence once, with the things that it is about."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)
        self._warnings: list[str] = []

    def add(self, sentence: str, *subjects: str) -> None:
        self._subjects[sentence].update(dict.fromkeys(subjects))

    def warn(self, sentence: str) -> None:
        """A sentence that comes last, where it is seen."""
        self._warnings.append(f"{sentence}.")

    def sentences(self) -> list[str]:
        return [
            f"{sentence}: {listing(subjects)}." if subjects else f"{sentence}."
            for sentence, subjects in self._subjects.items()
        ] + self._warnings


@dataclass(frozen=True)
class Node:
    kv: float  # 0 if unknown.
    area: str | None
    min_pu: float | None = None
    max_pu: float | None = None


@dataclass(frozen=True)
class Load:
    bus: str
    kw: float
    kvar: float = 0.0
    profile: str | None = None
    kvar_profile: str | None = None  # Without one the reactive load is constant.
    phase: str | None = None  # Such a load is constant, and keeps its id.
    id: str = ""


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at the from end, and then a pi section."""

    from_bus: str
    to_bus: str
    max_kw: float
    impedance: complex | None  # Per unit on 1 MVA, which is the same at every voltage level.
    charging: float = 0.0  # Per unit too, so the Mvar that it gives at 1 p.u.
    ratio: float = 1.0
    shift_deg: float = 0.0
    dc_kw: float | None = None  # What the file has it carry, if it is a DC line.
    # These count only in an unbalanced case.
    zero_impedance: complex | None = None
    zero_charging: float = 0.0
    is_rated_in_amps: bool = False
    connections: tuple[Connection, Connection] | None = None  # Of a transformer's windings.
    rating_mva: float = 1.0


@dataclass(frozen=True)
class Polynomial:
    """Cost per hour of power in kW. The constant comes first."""

    coefficients: tuple[float, ...]


@dataclass(frozen=True)
class Piecewise:
    """Cost per hour through two or more points, and straight on beyond the outer ones."""

    kw: tuple[float, ...]
    cost: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Supply:
    """A generator, or a slack that stands for the main grid. Its limits may be infinite."""

    id: str
    bus: str
    min_kw: float
    max_kw: float
    cost: Polynomial | Piecewise | None
    slack: bool = False
    voltage_pu: float = 1.0  # That a slack holds.
    angle_deg: float = 0.0
    min_kvar: float = -math.inf
    max_kvar: float = math.inf
    rating_kva: float = math.inf
    zero_impedance: complex | None = None  # Of a slack, per unit on 1 MVA.


@dataclass
class Network:
    path: Path
    nodes: dict[str, Node] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    shunts_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    supplies: list[Supply] = field(default_factory=list)
    storage: list[Storage] = field(default_factory=list)
    solar: list[Solar] = field(default_factory=list)
    profiles: Profiles = field(default_factory=Profiles)
    step_minutes: float = 15.0
    notes: Notes = field(default_factory=Notes)


def tidy(value: float, digits: int = 10) -> float:
    """A number without the noise that converting its unit leaves in the last digits."""
    return float(f"{value:.{digits}g}") + 0.0


def round_up(value: float) -> float:
    """To two digits, and to no less than 1."""
    unit = 10.0 ** (math.floor(math.log10(max(value, 10))) - 1)
    return max(math.ceil(value / unit), 1) * unit
