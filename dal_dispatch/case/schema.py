"""The keys of case format 1, beyond the records that the model already declares."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dal_dispatch.case.model import Bus, Generator, Grid, Line, Solar, Storage
from dal_dispatch.case.series.zones import find_zone
from dal_dispatch.case.text import printable
from dal_dispatch.case.tree import Node

FORMAT = 1

# The lists of a case, in the order in which they are written.
SECTIONS: dict[str, type] = {
    "grid": Grid,
    "generators": Generator,
    "storage": Storage,
    "solar": Solar,
    "buses": Bus,
    "lines": Line,
}
KEYS = {"from_bus": "from", "to_bus": "to"}  # `from` cannot name a field in Python.
PROFILE_FIELDS = ("profile", "price_profile", "export_price_profile")


@dataclass(frozen=True, kw_only=True)
class Source:
    """A CSV file or one of its columns, and whatever the file leaves open about itself."""

    file: Path
    column: str | None = None
    name: str | None = None
    scale: float = 1.0
    quantity: Literal["power", "energy"] | None = None
    time_zone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    stamps: Literal["start", "end"] | None = None
    hold: bool = False
    typical_year: bool | None = None
    repeat_hours: float = 24.0

    def __post_init__(self) -> None:
        if not abs(self.scale) <= 1e12:
            raise ValueError(f"scale is {self.scale:g}. Give a realistic, finite value.")
        if not 1e-6 <= self.repeat_hours <= 100_000:
            raise ValueError(f"repeat_hours is {self.repeat_hours:g}. Give a length such as 168.")
        if self.time_zone:
            find_zone(self.time_zone)


@dataclass(frozen=True, kw_only=True)
class CaseFile:
    """The top level of a case file. Entries stay nodes, so that one bad entry hides no other."""

    format: int = FORMAT
    name: str | None = None
    step_minutes: float
    horizon: int
    steps: int | None = None
    start: str | None = None
    time_zone: str | None = None
    shed_cost: float = 10.0
    base_kv: float | None = None
    profiles: Path | Source | tuple[Path | Source, ...] = ()
    subsystems: Mapping[str, Node]
    grid: tuple[Node, ...] = ()
    generators: tuple[Node, ...] = ()
    storage: tuple[Node, ...] = ()
    solar: tuple[Node, ...] = ()
    buses: tuple[Node, ...]
    lines: tuple[Node, ...] = ()


def label(record: type, *ids: str) -> str:
    """What messages call an entry: `storage battery7`, `line 4-5`."""
    return f"{record.__name__.lower()} {'-'.join(printable(id) or '?' for id in ids)}"
