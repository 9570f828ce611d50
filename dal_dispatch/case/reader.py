"""Reads a case file, and reports all of its problems at once."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, get_type_hints

from dal_dispatch.case.ac_checks import find_ac_problems
from dal_dispatch.case.model import SECTIONS, Case
from dal_dispatch.case.phase_checks import find_missing_phases
from dal_dispatch.case.schema import FORMAT, PLAIN_KEYS, CaseFile
from dal_dispatch.case.shipped import shipped_cases, shipped_path
from dal_dispatch.case.surplus import find_surplus
from dal_dispatch.case.validation import (
    MAX_BUSES,
    Problem,
    find_problems,
    find_profile_problems,
)
from dal_dispatch.documents.document import Document
from dal_dispatch.documents.entries import Entry, number_fault
from dal_dispatch.documents.text import listing, printable, suggest
from dal_dispatch.documents.versions import check_format_key
from dal_dispatch.documents.yaml_tree import Node
from dal_dispatch.errors import InputError
from dal_dispatch.series.files import ProfileFiles
from dal_dispatch.series.source import Source
from dal_dispatch.series.time_zones import MINUTE, find_zone
from dal_dispatch.series.window import Run, Unaligned, parse_start

_types: Callable[[type], dict[str, Any]] = functools.cache(get_type_hints)


def load_case(source: str | os.PathLike[str]) -> Case:
    """Read a YAML file, a folder that holds case.yaml, or the shipped case of that name.

    Raises InputError with every problem in the case and its profiles.
    """
    return _load(find_case(source), is_whole=True)


def load_part(folder: Path) -> Case:
    """Read one subsystem's part of a case, whose must-run power may leave over its boundary."""
    return _load(folder / "case.yaml", is_whole=False)


def _load(path: Path, *, is_whole: bool) -> Case:
    document = Document(path)
    _check_format(document)
    top = document.fields(document.root, CaseFile)
    case = _read_network(document, top)
    _report(document, find_problems(case))
    case, file_problems = _add_profiles(document, top, case)
    if not document.has_problems and case.is_unbalanced:
        _report(document, find_missing_phases(case))
    if is_whole and not document.has_problems and not file_problems:
        _report(document, find_surplus(case))
        if case.network == "ac":
            _report(document, find_ac_problems(case))
    document.raise_problems(*file_problems)
    return case


def find_case(source: str | os.PathLike[str]) -> Path:
    """The file that `load_case` reads. A case on disk wins over a shipped one of its name."""
    name = os.fspath(source)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 - Path's version raises on unknown users
    # Unlike Path's methods, these two never raise.
    if os.path.isfile(path):  # noqa: PTH113
        return path
    if os.path.isfile(path / "case.yaml"):  # noqa: PTH113
        return path / "case.yaml"
    names = shipped_cases()
    if name in names:
        return shipped_path(f"config/cases/{name}/case.yaml")
    fix = f"Name a case file, a folder with a case.yaml, or a shipped case: {listing(names)}."
    raise InputError(f"{printable(name, 300)}: there is no case here. {suggest(name, names, fix)}")


def _check_format(document: Document) -> None:
    """Stop at a file that is no case, or one whose keys may mean something else."""
    root = document.root
    if not isinstance(root.value, dict) or not root.value.keys() & {
        field.name for field in dataclasses.fields(CaseFile)
    }:
        raise InputError(
            f"{document.path}:{root.line}: this is not a case: it has no keys such as buses."
            " To make a case from a network file, use dal-dispatch import."
        )
    check_format_key(document, "case", FORMAT)


def _read_network(document: Document, top: dict[str, Any]) -> Case:
    """The case without its profiles. NaN and "" stand for values that could not be read."""
    for key in ("buses", "subsystems"):
        if key in top and not top[key]:
            document.report(document.root.find(key), f"{key} is empty. List at least one.")
    if len(top.get("buses", ())) > MAX_BUSES:
        message = f"there are more buses than the limit of {MAX_BUSES:,}. Merge some."
        document.report(document.root.find("buses"), message)
        document.raise_problems()
    path = document.path.absolute()
    sections: dict[str, Any] = {
        section: tuple(_read_entry(document, node, record) for node in top.get(section, ()))
        for section, record in SECTIONS.items()
    }
    subsystems = {
        name: document.convert(node, tuple[str, ...], f"subsystem {printable(name)}")
        for name, node in top.get("subsystems", {}).items()
    }
    return Case(
        name=top.get("name", path.parent.name if path.stem == "case" else path.stem),
        step_minutes=top.get("step_minutes", math.nan),
        horizon=top.get("horizon", 1),
        steps=top.get("steps", 1),
        subsystems={name: ("",) if buses is None else buses for name, buses in subsystems.items()},
        **{key: top[key] for key in PLAIN_KEYS if key in top},
        **sections,
    )


def _read_entry(document: Document, node: Node, record: type[Entry]) -> Entry:
    given = node.value if isinstance(node.value, dict) else {}
    ids = [node.find(record.keys.get(name, name)).value for name in record.named_by]
    label = record.label_for(*(id if isinstance(id, str) else "" for id in ids))
    values = document.fields(node, record, label, record.keys)
    for name, kind in _types(record).items():
        if name not in values:
            if kind is str:
                values[name] = ""
            elif kind is float and (name in given or not hasattr(record, name)):
                values[name] = math.nan
    return record(**values)


def _add_profiles(document: Document, top: dict[str, Any], case: Case) -> tuple[Case, list[str]]:
    """The case with its profiles and its length, and the problems in the profiles' files."""
    given = top.get("profiles", ())
    sources = [
        Source(file=entry) if isinstance(entry, Path) else entry
        for entry in (given if isinstance(given, tuple) else [given])
    ]
    run, run_is_sound = _read_run(document, top)
    files = ProfileFiles(sources, list(case.profile_names), run)
    if run_is_sound:
        try:
            case = dataclasses.replace(case, profiles=files.join())
        except Unaligned as error:
            document.report(document.root.find(error.key), str(error))
    entry = document.root.find("profiles")
    if files.all_read and (sources or entry is document.root or not entry.value):
        _report(document, find_profile_problems(case, files.names))
    steps = len(case.profiles) or run.day_steps
    if run.start and not files.dated:  # They reach a horizon beyond the run.
        steps = run.day_steps
    zone = case.profiles.start.tzinfo if case.profiles.start else run.zone
    return dataclasses.replace(case, steps=top.get("steps", steps), time_zone=zone), files.problems


def _read_run(document: Document, top: dict[str, Any]) -> tuple[Run, bool]:
    """What the case says about time, and whether that is sound enough to find gaps."""
    sound: dict[str, Any] = {
        key: top[key]
        for key in ("step_minutes", "horizon", "steps")
        if key in top and not number_fault(Case, key, top[key])
    }
    for key, parse in (("start", parse_start), ("time_zone", find_zone)):
        if key not in top:
            continue
        try:
            sound[key] = parse(top[key])
        except ValueError as error:
            document.report(document.root.find(key), f"{key}: {error}")
    start = sound.get("start")
    run = Run(
        step=round(sound.get("step_minutes", 60) * MINUTE),
        horizon=sound.get("horizon", 1),
        steps=sound.get("steps"),
        start=start,
        zone=sound.get("time_zone", start and start.tzinfo),
    )
    given = [key for key in ("steps", "start", "time_zone") if key in top]
    return run, all(key in sound for key in given)


def _report(document: Document, problems: Iterable[Problem]) -> None:
    for path, message in problems:
        document.report(document.root.find(*path), message)
