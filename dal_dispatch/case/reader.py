"""Reads a case file, and reports all of its problems at once."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from dal_dispatch.case.document import Document
from dal_dispatch.case.model import Case, Line, Profiles
from dal_dispatch.case.schema import FORMAT, KEYS, SECTIONS, CaseFile, label
from dal_dispatch.case.shipped import shipped_cases, shipped_path
from dal_dispatch.case.text import listing, printable, suggest
from dal_dispatch.case.tree import Node
from dal_dispatch.case.validation import MAX_BUSES, find_problems, find_profile_problems
from dal_dispatch.errors import InputError


def load_case(source: str | os.PathLike[str]) -> Case:
    """Read a YAML file, a folder that holds case.yaml, or the shipped case of that name.

    Raises InputError with every problem in the case and its profiles.
    """
    document = Document(find_case(source))
    _check_format(document)
    top = document.fields(document.root, CaseFile)
    case = _read_network(document, top)
    profiles = _read_profiles(top.get("profiles"))
    case = dataclasses.replace(
        case,
        profiles=profiles,
        steps=top.get("steps", len(profiles) or round(1440 / (top.get("step_minutes") or 1))),
    )
    for problem in (*find_problems(case), *find_profile_problems(case, set(profiles.columns))):
        document.report(document.root.find(*problem.path), problem.message)
    document.raise_problems()
    return case


def _read_profiles(path: Path | None) -> Profiles:
    import csv
    from datetime import datetime

    import numpy as np

    if path is None:
        return Profiles()
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    columns = {n: np.array([float(row[i]) for row in rows]) for i, n in enumerate(header) if i}
    start = datetime.fromisoformat(rows[0][0]) if "-" in rows[0][0] else None
    return Profiles(columns=columns, start=start)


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
    if not isinstance(root.value, dict) or not root.value.keys() & CaseFile.__annotations__:
        raise InputError(
            f"{document.path}:{root.line}: this is not a case: it has no keys such as buses."
            " To make a case from a network file, use dal-dispatch import."
        )
    node = root.value.get("format")
    if node and (found := document.convert(node, int, "format")) not in (None, FORMAT):
        fix = "Upgrade dal_dispatch." if found > FORMAT else f"Write format: {FORMAT}."
        raise InputError(
            f"{document.path}:{node.line}: the case is in format {found},"
            f" but this version reads format {FORMAT}. {fix}"
        )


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
        shed_cost=top.get("shed_cost", CaseFile.shed_cost),
        base_kv=top.get("base_kv"),
        subsystems={name: ("",) if buses is None else buses for name, buses in subsystems.items()},
        **sections,
    )


def _read_entry(document: Document, node: Node, record: type) -> Any:
    given = node.value if isinstance(node.value, dict) else {}
    ids = [node.find(key).value for key in (KEYS.values() if record is Line else ["id"])]
    name = label(record, *(id if isinstance(id, str) else "" for id in ids))
    values = document.fields(node, record, name, KEYS)
    for field in dataclasses.fields(record):
        if field.name not in values:
            if field.type is str:
                values[field.name] = ""
            elif field.type is float and (field.name in given or not hasattr(record, field.name)):
                values[field.name] = math.nan
    return record(**values)
