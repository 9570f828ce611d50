"""An entry of a case's `profiles`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dal_dispatch.series.time_zones import find_zone

# A unit of energy, but not of a price such as EUR/MWh.
ENERGY_UNIT = re.compile(r"(?<![a-z/])(?<!per[ _])(?<!/ )[kmg]?wh(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A file or one of its columns, and whatever the file leaves open about itself."""

    file: Path
    column: str | None = None
    name: str | None = None
    where: Mapping[str, str | tuple[str, ...]] | None = None
    sheet: str | None = None
    scale: float = 1.0
    quantity: Literal["power", "energy", "counter"] | None = None
    blank: Literal[0, "hold"] | None = None
    time_zone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    hold: bool = False
    typical_year: bool | None = None
    repeat_hours: float = 24.0

    def __post_init__(self) -> None:
        if not abs(self.scale) <= 1e12:
            raise ValueError(f"scale is {self.scale:g}. Give a realistic, finite value.")
        if not 1e-6 <= self.repeat_hours <= 100_000:
            raise ValueError(f"repeat_hours is {self.repeat_hours:g}. Give a length such as 168.")
        if self.quantity == "counter" and self.blank == 0:
            raise ValueError("blank is 0, but a counter keeps its reading. Give blank: hold.")
        if self.time_zone:
            find_zone(self.time_zone)
