"""Writes a case as files that a person can edit, and that read back exactly."""

import csv
import dataclasses
import functools
import re
import textwrap
from collections.abc import Iterator, Mapping
from datetime import timedelta, timezone
from pathlib import Path
from typing import Any

import yaml

from dal_dispatch.case.model import SECTIONS, Case
from dal_dispatch.case.schema import FORMAT, PLAIN_KEYS
from dal_dispatch.documents.entries import Entry
from dal_dispatch.documents.text import printable
from dal_dispatch.series.source import ENERGY_UNIT
from dal_dispatch.units.unit import Unit

PROFILES = "profiles.csv"


def write_case(case: Case, folder: Path, *, comment: str = "") -> Path:
    """Write case.yaml, and profiles.csv if the case has profiles. Returns the path of case.yaml."""
    folder.mkdir(parents=True, exist_ok=True)
    if len(case.profiles):
        with (folder / PROFILES).open("w", encoding="utf-8", newline="") as file:
            columns = [map(_scalar, values.tolist()) for values in case.profiles.columns.values()]
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["time", *case.profiles.columns])
            writer.writerows(zip(_stamps(case), *columns, strict=True))
    notes = [f"# {printable(line, len(line))}".rstrip() for line in comment.splitlines()]
    path = folder / "case.yaml"
    path.write_text("\n".join([*notes, *_lines(case), ""]), encoding="utf-8")
    return path


def _lines(case: Case) -> Iterator[str]:
    day = 1440 / case.step_minutes
    length = len(case.profiles)
    start = case.profiles.start
    settings: dict[str, Any] = {
        "format": FORMAT,
        "name": case.name,
        "step_minutes": case.step_minutes,
        "horizon": case.horizon,
        "steps": None if case.steps == (length or day) else case.steps,
        "start": start.isoformat() if start and not length else None,
        "time_zone": _zone_name(case),
    }
    for key in PLAIN_KEYS:
        settings[key] = None if getattr(case, key) == getattr(Case, key) else getattr(case, key)
    yield from (f"{key}: {_scalar(value)}" for key, value in settings.items() if value is not None)
    options = ""
    if start is None and length != day:
        options += f", repeat_hours: {_scalar(length * _step(case) / timedelta(hours=1))}"
    if any(map(ENERGY_UNIT.search, case.profiles.columns)):
        options += ", quantity: power"
    if length:
        yield f"profiles: {{file: {PROFILES}{options}}}" if options else f"profiles: {PROFILES}"

    yield "\nsubsystems:"
    for name, buses in case.subsystems.items():
        # A quoted id may hold spaces. They are hidden as NUL, so that no line breaks inside an id.
        members = ",\n".join(_scalar(bus).replace(" ", "\0") for bus in buses)
        wrapped = textwrap.wrap(members, 90, break_long_words=False, break_on_hyphens=False)
        yield "  {}: [{}]".format(_scalar(name), "\n    ".join(wrapped).replace("\0", " "))
    for section in SECTIONS:
        if entries := getattr(case, section):
            yield f"\n{section}:"
            yield from (f"  - {{{', '.join(_pairs(entry))}}}" for entry in entries)


def _zone_name(case: Case) -> str | None:
    """Return the name for `time_zone`. Dated profiles need none for a fixed offset from UTC."""
    if start := case.profiles.start:
        return getattr(start.tzinfo, "key", None)
    zone = case.time_zone
    return getattr(zone, "key", zone.tzname(None)) if zone else None


def _pairs(entry: Any) -> Iterator[str]:
    # What a kind of unit inherits reads better after its own ratings.
    inherited = {field.name for field in dataclasses.fields(Unit)}
    inherited -= {"id", "bus", "phase", "connection"}
    if not isinstance(entry, Unit):
        inherited = set()
    for field in sorted(dataclasses.fields(entry), key=lambda field: field.name in inherited):
        if (value := getattr(entry, field.name)) not in (field.default, {}):
            yield f"{entry.keys.get(field.name, field.name)}: {_scalar(value)}"


def _scalar(value: Any) -> str:
    if isinstance(value, Entry):
        return f"{{{', '.join(_pairs(value))}}}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_scalar, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_text(key)}: {_scalar(item)}' for key, item in value.items())}}}"
    return _text(value) if isinstance(value, str) else repr(float(value)).removesuffix(".0")


@functools.lru_cache(maxsize=1024)
def _text(text: str) -> str:
    """Text, quoted unless every YAML reader gives it back as it is."""
    if re.fullmatch(r"0|[1-9][0-9]*|[^\W\d][\w./-]*", text) and not re.fullmatch(
        r"null|true|false|yes|no|on|off", text, re.IGNORECASE
    ):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=10**9).strip()


def _step(case: Case) -> timedelta:
    return timedelta(milliseconds=round(case.step_minutes * 60_000))


def _stamps(case: Case) -> Iterator[str]:
    start = case.profiles.start
    step = _step(case)
    for index in range(len(case.profiles)):
        if start is None:  # Hours count on past 24.
            minutes, rest = divmod(index * step, timedelta(minutes=1))
            seconds = f":{rest.total_seconds():06.3f}".removesuffix(".000")
            stamp = f"{minutes // 60:02}:{minutes % 60:02}"
            yield stamp + seconds if step.total_seconds() % 60 else stamp
        elif start.tzinfo is None:
            yield str(start + index * step)
        else:  # In UTC, because a clock change does not lengthen a step.
            yield str((start.astimezone(timezone.utc) + index * step).astimezone(start.tzinfo))
