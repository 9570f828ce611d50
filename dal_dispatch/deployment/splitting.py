"""Writes the bundles of a case, with fresh keys. bundle.py has their format, and reads them."""

import json
import os
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import yaml

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice, Surroundings, slices_of
from dal_dispatch.case.writer import write_case
from dal_dispatch.configure import as_plain, write_settings
from dal_dispatch.deployment import bundle, names, systemd
from dal_dispatch.deployment.bundle import Manifest, key_name
from dal_dispatch.deployment.discovery import WHERE
from dal_dispatch.deployment.fallback_file import write_flows
from dal_dispatch.devices import Device, write_devices
from dal_dispatch.settings import RosSettings


def write_bundles(
    case: Case,
    settings: RosSettings,
    devices: Mapping[str, Sequence[Device]],
    folder: Path,
    *,
    signed: bool,
    field: bool,
    parts: Mapping[str, Slice] | None = None,
) -> list[Path]:
    """Write a bundle for each subsystem, then the operator's in the field, and else the plant's.

    `parts` are the case's slices, where they have been given fallback flows.
    """
    parts = parts or slices_of(case)
    places = []
    settings = replace(settings, devices=None, emulate=False)
    secret: dict[str, str] = defaultdict(lambda: secrets.token_hex(32))
    blank = Manifest(format=bundle.FORMAT, signed=signed)

    def write(name: str, manifest: Manifest, keys: Iterable[str]) -> Path:
        place = folder / name
        places.append(place)
        place.mkdir(parents=True, mode=0o700)
        _write_yaml(place / bundle.MANIFEST, asdict(manifest))
        if signed:
            _write_keys(place / bundle.KEYS, {key: secret[key] for key in keys})
        return place

    # Each subsystem has a key of its own for whoever commands it, so no other's moves its devices.
    above = {name: [key_name("operator" if field else "plant", name)] for name in parts}
    rig = {name: [key_name("rig", name)] if name in settings.rigs else [] for name in parts}
    for name, part in parts.items():
        links = [key_name("link", name, other) for other in part.graph.neighbours[name]]
        manifest = replace(
            blank, subsystem=name, surroundings=Surroundings.of(part), field=field or None
        )
        place = write(names.folder(name, field=field), manifest, above[name] + links + rig[name])
        write_case(part.case, place)
        write_flows(part, place)
        write_settings(_own_settings(settings, part, field=field), place / bundle.SETTINGS)
        systemd.write_unit(place, "site" if field else "controller")
        if name in devices:
            write_devices(devices[name], place / bundle.DEVICES)
            if not field:
                systemd.write_unit(place, "bridge")

    if field:
        keys = [key for name in parts for key in above[name]]
        place = write(names.OPERATOR, replace(blank, sites=tuple(parts)), keys)
        where = {name: value for name, value in as_plain(settings).items() if name in WHERE}
        _write_yaml(place / bundle.SETTINGS, where)
    elif settings.plant:
        keys = [key for name in parts for key in above[name] + rig[name]]
        place = write(names.PLANT, blank, [*keys, key_name("operator")])
        write_case(case, place)
        write_settings(settings, place / bundle.SETTINGS)
        systemd.write_unit(place, "plant")
    return places


def _own_settings(settings: RosSettings, part: Slice, *, field: bool) -> RosSettings:
    """Remove the outages of units that another node simulates from a subsystem's settings."""
    own = {unit.id for unit in part.case.units} if field else set()
    return replace(settings, outages=tuple(o for o in settings.outages if o.unit in {None, *own}))


def _write_yaml(path: Path, content: Mapping[str, object]) -> None:
    given = {key: value for key, value in content.items() if value is not None}
    flat = not any(isinstance(value, (dict, list, tuple)) for value in given.values())
    text = yaml.safe_dump(
        given, sort_keys=False, allow_unicode=True, default_flow_style=False if flat else None
    )
    path.write_text(text, encoding="utf-8")


def _write_keys(path: Path, keys: Mapping[str, str]) -> None:
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        json.dump(keys, file, indent=1)
