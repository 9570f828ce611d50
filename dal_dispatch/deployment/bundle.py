"""Bundles: what one machine needs to run its node, and nothing more. See docs/edge.md."""

import contextlib
import dataclasses
import fcntl
import hmac
import json
import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case, load_part
from dal_dispatch.case.slice import Slice, Surroundings
from dal_dispatch.deployment import names
from dal_dispatch.deployment.fallback_file import read_flows
from dal_dispatch.devices import Device, load_devices
from dal_dispatch.documents import document
from dal_dispatch.documents.versions import check_format_key
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.settings import RosSettings

FORMAT = 1
MANIFEST = "bundle.yaml"
KEYS = "keys.json"
SETTINGS = "settings.yaml"
DEVICES = "devices.yaml"
FORECAST = "forecast.csv"


def key_name(kind: str, *subsystems: str) -> str:
    """The name of a key in both of its bundles. `kind` is link, plant, rig or operator."""
    return "/".join([kind, *sorted(map(names.slug, subsystems))])


def owners_key(keys: Mapping[str, bytes]) -> bytes | None:
    """The key of a site's owner, which is made from all the keys of that site's bundle.

    The operator lacks those of the links, and each neighbour lacks the operator's.
    """
    if not keys:
        return None
    return hmac.digest(b"".join(keys[name] for name in sorted(keys)), b"owner", "sha256")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Manifest:
    """bundle.yaml. What is None is not written."""

    format: int
    signed: bool
    field: bool | None = None  # the subsystem is a site, which needs no plant
    subsystem: str | None = None  # the plant and the operator have none
    surroundings: Surroundings | None = None
    sites: tuple[str, ...] | None = None  # the operator's alone

    @property
    def field_sites(self) -> Sequence[str]:
        """The sites to which this bundle can give orders."""
        if self.field and self.subsystem:
            return [self.subsystem]
        return self.sites or ()


@dataclasses.dataclass(frozen=True)
class Bundle:
    """The contents of a node's bundle. A subsystem's has a `part`, and the plant's has none."""

    case: Case
    part: Slice | None
    keys: Mapping[str, bytes]
    devices: Sequence[Device]
    is_site: bool = False


def is_bundle(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()


def read_bundle(folder: Path) -> Bundle:
    """Open a node's bundle. Raises InputError if it is damaged, or its keys are not private."""
    manifest, keys = read_manifest(folder), read_keys(folder)
    around = manifest.surroundings
    if manifest.sites:
        raise InputError(
            f"{folder}: this is the operator's bundle, so it is only for send and watch."
        )
    if manifest.subsystem is None and around is None:
        return Bundle(load_case(folder), None, keys, ())
    if manifest.subsystem is None or around is None:
        raise InputError(f"{folder / MANIFEST}: a part of it is missing. Copy the bundle again.")
    case = load_part(folder)
    if not (part := around.join(manifest.subsystem, case)):
        raise InputError(
            f"{folder}: case.yaml and {MANIFEST} describe different networks. Split the case again."
        )
    if manifest.field:
        part = dataclasses.replace(part, fallback=read_flows(part, folder))
    devices = load_devices(folder / DEVICES, part) if (folder / DEVICES).exists() else ()
    return Bundle(case, part, keys, devices, is_site=bool(manifest.field))


def read_manifest(folder: Path) -> Manifest:
    if not is_bundle(folder):
        raise InputError(
            f"{folder}: there is no {MANIFEST}. Name a bundle from `dal-dispatch split`."
        )
    check_format_key(document.Document(folder / MANIFEST), "bundle", FORMAT)
    return document.load(folder / MANIFEST, Manifest)


def require_wall_clock(settings: RosSettings) -> None:
    if settings.clock != "wall":
        raise InputError(
            f"clock is {settings.clock}, but sites take their steps from the wall clock. "
            "Leave it out, and use speed to go faster."
        )


@contextlib.contextmanager
def running_alone(folder: Path) -> Iterator[None]:
    """Keep a second process off the same devices. One that is just ending is waited for."""
    handle = os.open(folder, os.O_RDONLY)
    ends = time.monotonic() + 5
    try:
        while True:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > ends:
                    raise RunError(f"{folder}: this site is running already.") from None
                time.sleep(0.1)
                continue
            except OSError:  # a file system without locks
                pass
            break
        yield
    finally:
        os.close(handle)


def read_keys(folder: Path) -> dict[str, bytes]:
    """A bundle's keys by name. An unsigned one has none."""
    if not read_manifest(folder).signed:
        return {}
    path = folder / KEYS
    try:
        if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(
                f"{path}: other users can read or change these keys. Run: chmod 600 on it."
            )
        keys = {name: bytes.fromhex(key) for name, key in json.loads(path.read_bytes()).items()}
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the keys: {error.strerror}. Copy the whole bundle."
        ) from None
    except (ValueError, TypeError, AttributeError, RecursionError):
        keys = {}
    if not keys or any(len(key) < 32 for key in keys.values()):
        raise InputError(f"{path}: the keys are damaged. Copy the bundle again.")
    return keys
