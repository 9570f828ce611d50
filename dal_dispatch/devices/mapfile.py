"""Reads and writes device maps."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from dal_dispatch.case.model import Case
from dal_dispatch.case.shipped import shipped_path
from dal_dispatch.case.slice import Slice
from dal_dispatch.devices.checks import find_meter_problems, find_problems, label
from dal_dispatch.devices.model import Device
from dal_dispatch.documents.document import Document
from dal_dispatch.documents.text import quote, suggest
from dal_dispatch.documents.versions import check_format_key
from dal_dispatch.documents.yaml_tree import Node

FORMAT = 1
FAMILIES = "config/devices/families"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _MapFile:
    format: int = FORMAT
    devices: tuple[Node, ...]  # Entries stay nodes, so that one bad entry hides no other.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Entry(Device):
    family: str | None = None


def shipped_families() -> dict[str, Path]:
    """The files that hold the keys of a family of devices, by the family's name."""
    return {path.stem: path for path in sorted(shipped_path(FAMILIES).glob("*.yaml"))}


def load_devices(
    path: str | os.PathLike[str], case: Case | Slice | None = None
) -> tuple[Device, ...]:
    """Read a device map, and check it against a case or a subsystem if one is given.

    Raises InputError with every problem in the map.
    """
    document = Document(Path(path))
    root = document.root
    if not isinstance(root.value, dict) or root.value.keys() & {"buses", "subsystems"}:
        document.report(root, "this is not a device map. Write format: 1 and a list of devices.")
        document.raise_problems()
    check_format_key(document, "map", FORMAT)
    top = document.fields(root, _MapFile)
    entries = [_with_family(entry) for entry in top.get("devices", ())]
    devices = tuple(_read_entry(document, entry) for entry in entries)
    if case is None:
        problems = list(find_problems(devices, None))
    else:
        own = case.case if isinstance(case, Slice) else case
        units = {unit.id: unit for unit in own.units}
        buses = [bus.id for bus in own.buses]
        problems = [*find_problems(devices, units, buses), *find_meter_problems(devices, case)]
    for index, keys, message in problems:
        document.report(entries[index].find(*keys), message)
    document.raise_problems()
    return devices


def write_devices(devices: Sequence[Device], path: str | os.PathLike[str]) -> None:
    """Write a map that `load_devices` reads back as the same devices."""
    Path(path).write_text(format_devices(devices), encoding="utf-8")


def format_devices(devices: Sequence[Device]) -> str:
    content = {"format": FORMAT, "devices": _without_defaults(tuple(devices))}
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def _with_family(entry: Node) -> Node:
    """Add the keys of an entry's family to the entry. The entry's own keys win."""
    name = entry.find("family")
    if name is entry or not isinstance(name.value, str):
        return entry
    path = shipped_families().get(name.value.strip())
    return _merged(_at_line(Document(path).root, name.line), entry) if path else entry


def _at_line(node: Node, line: int) -> Node:
    """Copy a tree of nodes onto one line, so that errors point to where the family is named."""
    if isinstance(node.value, dict):
        return Node({key: _at_line(child, line) for key, child in node.value.items()}, line)
    if isinstance(node.value, list):
        return Node([_at_line(child, line) for child in node.value], line)
    return Node(node.value, line)


def _merged(usual: Node | None, own: Node) -> Node:
    if not (usual and isinstance(usual.value, dict) and isinstance(own.value, dict)):
        return own
    changed = {key: _merged(usual.value.get(key), child) for key, child in own.value.items()}
    return Node(usual.value | changed, own.line)


def _read_entry(document: Document, entry: Node) -> Device:
    keys = entry.value if isinstance(entry.value, dict) else {}
    unit, bus = (keys[key].value if key in keys else None for key in ("unit", "bus"))
    if isinstance(unit, str):
        name = label(unit)
    else:
        name = label(f"bus {bus}" if isinstance(bus, str) else "")
    values = document.fields(entry, _Entry, name)
    if keys and not (keys.keys() & {"unit", "bus"} or ("line" in keys and keys["line"].value)):
        fix = "Add it, or `bus` for a meter of load, or `line` for a meter on a line."
        document.report(entry, f"{name}: unit is missing. {fix}")
    family = values.pop("family", None)
    if family is not None and family not in shipped_families():
        fix = suggest(family, shipped_families())
        document.report(keys["family"], f"{name}: family {quote(family)} is not known. {fix}")
    unread = keys.keys() - values.keys()
    if unread & {"port", "modbus_id"}:  # Their defaults could clash with another device's.
        values["host"] = ""
    return Device(**{"host": "", **values})


def _without_defaults(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_without_defaults(item) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    return {
        field.name: _without_defaults(getattr(value, field.name))
        for field in dataclasses.fields(value)
        if getattr(value, field.name) != field.default
    }
