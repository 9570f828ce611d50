"""Finds what is wrong with a case's values and references.

The reader puts NaN for a number and "" for a name that it could not read and has already
reported. No check here fires on those, so one mistake gives one message.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dal_dispatch.case.model import Case, Generator, Grid, Line, Solar, Storage
from dal_dispatch.case.schema import KEYS, PROFILE_FIELDS, SECTIONS, label
from dal_dispatch.case.text import printable, quote, suggest

MAX_BUSES = 100_000
MAX_HORIZON = 2_016
MAX_STEPS = 2_000_000
MAX_MAGNITUDE = 1e12

_RANGES = {
    "step_minutes": (0.001, 1440),
    "horizon": (1, MAX_HORIZON),
    "steps": (1, MAX_STEPS),
}
_FRACTIONS = {
    **dict.fromkeys(("soc_initial", "soc_min", "soc_max", "soc_final"), "SoC"),
    **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), "efficiency"),
    "retention": "retention",
}
_POSITIVE = {"capacity_kwh", "base_kv", "shed_cost", "retention"}
_POSITIVE |= {"charge_efficiency", "discharge_efficiency"}
_SIGNED = {"load_kw", "load_kvar", "cost_linear", "export_price", "r_ohm", "x_ohm"}
_SIGNED |= {"min_kw"}
_ORDERED = {
    Generator: [("min_kw", "max_kw")],
    Storage: [
        ("soc_min", "soc_max"),
        ("soc_min", "soc_initial"),
        ("soc_initial", "soc_max"),
        ("soc_final", "soc_max"),
    ],
}


class Problem(NamedTuple):
    """A cause and its fix, and the keys and indices that lead to its place in a case file."""

    path: tuple[str | int, ...]
    message: str


def find_problems(case: Case) -> Iterator[Problem]:
    """Every bad value, duplicate id and dangling bus in a case."""
    for key in ("step_minutes", "horizon", "steps", "shed_cost", "base_kv"):
        if fault := number_fault(key, getattr(case, key)):
            yield Problem((key,), fault)
    buses = {bus.id for bus in case.buses}
    for section, index, entry in entries(case):
        for key, fault in _faults(entry, buses):
            yield Problem((section, index, KEYS.get(key, key)), f"{name_of(entry)}: {fault}")
    yield from _duplicates(case)
    yield from _partition(case, buses)


def find_profile_problems(case: Case, known: set[str]) -> Iterator[Problem]:
    """Every use of a profile that is not among `known`, or that makes no sense."""
    for section, index, entry in entries(case):
        for key in PROFILE_FIELDS:
            if (name := getattr(entry, key, None)) is None:
                continue
            values = case.profiles.columns.get(name)
            if name not in known:
                fix = suggest(name, sorted(known)) if known else "Name a CSV file under profiles."
                fault = f"there is no profile {quote(name)}. {fix}"
            elif isinstance(entry, Solar) and values is not None and values.min() < 0:
                fault = (
                    f"profile {quote(name)} is {values.min():g} in step {np.argmin(values)},"
                    " but solar power cannot be negative. Set such values to 0."
                )
            else:
                continue
            yield Problem((section, index, key), f"{name_of(entry)}: {fault}")


def entries(case: Case) -> Iterator[tuple[str, int, Any]]:
    """Every unit, bus and line, with its section and its index there."""
    for section in SECTIONS:
        for index, entry in enumerate(getattr(case, section)):
            yield section, index, entry


def name_of(entry: Any) -> str:
    ids = (entry.from_bus, entry.to_bus) if isinstance(entry, Line) else (entry.id,)
    return label(type(entry), *ids)


def number_fault(key: str, value: float | None, *, may_be_infinite: bool = False) -> str | None:
    """What is wrong with the number under a key, if anything."""
    if value is None or math.isnan(value) or (may_be_infinite and value == math.inf):
        return None
    if key in _RANGES and not _RANGES[key][0] <= value <= _RANGES[key][1]:
        fault = "but it runs from {:,} to {:,}. Choose a value in that range.".format(*_RANGES[key])
    elif key in _FRACTIONS and not 0 <= value <= 1:
        fix = f"Did you mean {value / 100:g}?" if 1 < value <= 100 else "Give a fraction."
        fault = f"but {_FRACTIONS[key]} runs from 0 to 1. {fix}"
    elif abs(value) > MAX_MAGNITUDE:
        fault = f"beyond the limit of {MAX_MAGNITUDE:g}. Give a realistic, finite value."
    elif key == "cost_quadratic" and value < 0:
        fault = "but a negative quadratic cost is not convex. Use 0 or more."
    elif key in _POSITIVE and value <= 0:
        fault = "but it must be positive. Give a value above 0."
    elif key not in _SIGNED and value < 0:
        fault = f"but it is a size and has no sign. Did you mean {-value:g}?"
    else:
        return None
    return f"{key} is {value:g}, {fault}"


def _faults(entry: Any, buses: set[str]) -> Iterator[tuple[str, str]]:
    sound = {}
    for key, value in vars(entry).items():
        if isinstance(value, int | float):
            unlimited = getattr(type(entry), key, None) == math.inf
            if fault := number_fault(key, value, may_be_infinite=unlimited):
                yield key, fault
            else:
                sound[key] = value
        elif key in ("bus", *KEYS) and value and buses and value not in buses:
            yield key, f"there is no bus {quote(value)}. {_fix_bus(value, buses)}"
    for low, high in _ORDERED.get(type(entry), ()):
        if sound.get(low, math.nan) > sound.get(high, math.nan):
            yield low, f"{low} is {sound[low]:g}, above {high} of {sound[high]:g}. Change either."
            break
    if isinstance(entry, Line) and entry.from_bus and entry.from_bus == entry.to_bus:
        yield "to_bus", "both ends are the same bus. Change one end, or remove the line."
    if isinstance(entry, Grid) and None not in (entry.export_price, entry.export_price_profile):
        yield "export_price", "export_price_profile is given beside export_price. Keep one."


def _fix_bus(name: str, buses: set[str]) -> str:
    fix = "Add it under buses, or correct the id."
    if name.isdigit():  # One number is no misspelling of another, but 08 may stand for 8.
        return f"Did you mean {name.lstrip('0')}?" if name.lstrip("0") in buses else fix
    return suggest(name, buses, fix)


def _duplicates(case: Case) -> Iterator[Problem]:
    seen: dict[tuple[bool, str], Any] = {}
    for section, index, entry in entries(case):
        if section == "lines" or not entry.id:
            continue
        key = (section == "buses", entry.id)
        if key in seen:
            kind = type(seen[key]).__name__.lower()
            yield Problem(
                (section, index, "id"),
                f"{name_of(entry)}: this id is already that of an earlier {kind} entry."
                " Give each its own.",
            )
        seen.setdefault(key, entry)


def _partition(case: Case, buses: set[str]) -> Iterator[Problem]:
    owners: dict[str, str] = {}
    for name, members in case.subsystems.items():
        subject = f"subsystem {printable(name)}"
        if not name:
            yield Problem(("subsystems", name), "a subsystem has no name. Give it one.")
        if not members:
            yield Problem(("subsystems", name), f"{subject} has no buses. Add some, or remove it.")
        for index, bus in enumerate(members):
            if bus in owners:
                fault = f"bus {printable(bus)} is already in {owners[bus]}. List it once."
            elif bus and buses and bus not in buses:
                fault = f"there is no bus {quote(bus)}. {_fix_bus(bus, buses)}"
            else:
                if bus:
                    owners[bus] = subject
                continue
            yield Problem(("subsystems", name, index), f"{subject}: {fault}")
    if not case.subsystems or any("" in members for members in case.subsystems.values()):
        return
    for index, entry in enumerate(case.buses):
        if entry.id and entry.id not in owners:
            yield Problem(
                ("buses", index),
                f"{name_of(entry)} is in no subsystem. Add it to one under subsystems.",
            )
