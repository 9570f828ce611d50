"""Finds what is wrong with a case's values and references.

The reader puts NaN for a number and "" for a name that it could not read and has already
reported. No check here fires on those, so one mistake gives one message.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from dal_dispatch.case.model import SECTIONS, UNIT_SECTIONS, Case
from dal_dispatch.documents.text import printable, quote, suggest

MAX_BUSES = 100_000


class Problem(NamedTuple):
    """A cause and its fix, and the keys and indices that lead to its place in a case file."""

    path: tuple[str | int, ...]
    message: str


def find_problems(case: Case) -> Iterator[Problem]:
    """Every bad value, duplicate id and dangling bus in a case."""
    yield from (Problem((key,), fault) for key, fault in case.faults())
    buses = {bus.id for bus in case.buses}
    for section, index, entry in entries(case):
        for key, fault in (*entry.faults(), *_dangling(entry, buses)):
            yield Problem((section, index, entry.keys.get(key, key)), f"{entry.label}: {fault}")
    yield from _duplicates(case)
    yield from _partition(case, buses)


def find_profile_problems(case: Case, known: set[str]) -> Iterator[Problem]:
    """Every use of a profile that is not among `known`, or that makes no sense."""
    for section, index, entry in entries(case):
        for key, name in entry.profile_names.items():
            fault = None
            if name not in known:
                fix = suggest(name, sorted(known)) if known else "Name a CSV file under profiles."
                fault = f"there is no profile {quote(name)}. {fix}"
            elif name in case.profiles.columns:
                fault = entry.profile_fault(name, case.profiles.columns[name])
            if fault:
                yield Problem((section, index, key), f"{entry.label}: {fault}")


def entries(case: Case) -> Iterator[tuple[str, int, Any]]:
    """Every entry of the case, with its section and its index there."""
    for section in SECTIONS:
        for index, entry in enumerate(getattr(case, section)):
            yield section, index, entry


def _dangling(entry: Any, buses: set[str]) -> Iterator[tuple[str, str]]:
    for key, bus in vars(entry).items():
        if key.endswith("bus") and bus and buses and bus not in buses:
            yield key, f"there is no bus {quote(bus)}. {_fix_bus(bus, buses)}"


def _fix_bus(name: str, buses: set[str]) -> str:
    fix = "Add it under buses, or correct the id."
    if name.isdigit():  # One number is no misspelling of another, but 08 may stand for 8.
        return f"Did you mean {name.lstrip('0')}?" if name.lstrip("0") in buses else fix
    return suggest(name, buses, fix)


def _duplicates(case: Case) -> Iterator[Problem]:
    seen: dict[tuple[str, str], Any] = {}
    for section, index, entry in entries(case):
        if section == "lines" or not entry.id:
            continue
        key = ("units" if section in UNIT_SECTIONS else section, entry.id)
        if key in seen:
            kind = seen[key].label_for().strip()
            yield Problem(
                (section, index, "id"),
                f"{entry.label}: this id is already that of an earlier {kind} entry."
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
                f"{entry.label} is in no subsystem. Add it to one under subsystems.",
            )
