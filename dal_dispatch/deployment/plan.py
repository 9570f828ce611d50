"""The deployment plan: which processes make a run. `run` and the launch files both follow it."""

import dataclasses
import json
import math
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.deployment.discovery import claim_domain, require_protection
from dal_dispatch.deployment.names import slug
from dal_dispatch.devices import Device, load_devices, write_devices
from dal_dispatch.documents.text import listing, printable
from dal_dispatch.errors import InputError
from dal_dispatch.results.folder import CASE, SUMMARY, claim_folder
from dal_dispatch.settings import RosSettings

DEVICES = "input/devices.yaml"
_MOST_PROCESSES = 90  # discovery looks for 100
_OWN_PROCESS_UP_TO = 16


@dataclasses.dataclass(frozen=True)
class Process:
    """One `dal-dispatch` command."""

    role: Literal["plant", "controller", "bridge", "emulator"]
    subsystems: Sequence[str]  # whose nodes it holds
    arguments: Sequence[str]

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"{self.role} {listing(self.subsystems, 3)}" if self.subsystems else self.role

    @property
    def name(self) -> str:
        """What `launch` puts before its output: its first node's name, and how many more it has."""
        if not self.subsystems:
            return self.role
        first = f"{self.role}_{slug(self.subsystems[0])}"
        more = len(self.subsystems) - 1
        return f"{first}_and_{more}_more" if more else first


@dataclasses.dataclass(frozen=True)
class Plan:
    """A run that is ready to start. Its ROS domain stays claimed while this object lives."""

    folder: Path
    settings: RosSettings
    processes: Sequence[Process]
    claim: socket.socket

    @property
    def greeting(self) -> str:
        place = f"ROS domain {self.settings.domain_id}, namespace {self.settings.namespace}"
        return f"{len(self.processes)} processes in {place}"

    def failure(self, process: Process, code: int) -> str | None:
        """Why a process's end fails the run. None if it is to restart, or the run is over."""
        path = self.folder / SUMMARY
        summary = json.loads(path.read_bytes()) if path.exists() else {}
        if process.role == "plant":
            is_finished = summary.get("status") == "finished"
            return None if is_finished else f"the plant ended early, with code {code}"
        if code == 2 or (code == 1 and not summary.get("steps")):
            return f"{process.label} did not start"
        return None


def hil_defaults(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of `hil`: real time for real devices, and 180 times that for emulated ones."""
    emulate = chosen.get("emulate", "devices" not in chosen)
    is_sped_up = emulate and chosen.get("clock", "wall") == "wall" and not chosen.get("from_now")
    return {"clock": "wall", "emulate": emulate, "speed": 180.0 if is_sped_up else 1.0}


def devices_by_subsystem(case: Case, settings: RosSettings) -> dict[str, list[Device]]:
    """The device map of the settings, or an emulated one, by owner."""
    devices: Sequence[Device] = ()
    if settings.devices:
        devices = load_devices(settings.devices, case)
    elif settings.emulate:
        from dal_dispatch.devices import loopback_devices

        devices = loopback_devices(case)
        if not devices:
            cause = "there is no battery to emulate. Give a map with --devices."
            raise InputError(f"{printable(case.name)}: {cause}")
    owner = bus_owners(case)
    grouped: dict[str, list[Device]] = {}
    for device in devices:
        grouped.setdefault(owner[device.bus_in(case) or ""], []).append(device)
    return grouped


def with_bridges(settings: RosSettings, bridged: Sequence[str]) -> RosSettings:
    """Add the subsystems that have a bridge to `rigs`, since to the plant a bridge is a rig."""
    return dataclasses.replace(settings, rigs=tuple(dict.fromkeys([*settings.rigs, *bridged])))


def make_plan(case: Case, settings: RosSettings, out: Path | None, *, overwrite: bool) -> Plan:
    """Check everything, claim a domain and a folder, and list the processes."""
    require_protection(settings, has_keys=False)
    names = list(case.subsystems)
    usual_size = 1 if len(names) <= _OWN_PROCESS_UP_TO else math.ceil(len(names) / 8)
    size = settings.nodes_per_process or usual_size
    if len(names) > size * _MOST_PROCESSES:
        raise InputError(
            f"nodes_per_process is {size}, which takes over {_MOST_PROCESSES} processes. Raise it."
        )
    devices = devices_by_subsystem(case, settings)
    domain_id, claim = claim_domain(settings)
    settings = dataclasses.replace(with_bridges(settings, list(devices)), domain_id=domain_id)
    folder = claim_folder(out, case, settings, overwrite=overwrite)
    place = str(folder.absolute())

    def nodes(role: Literal["controller", "bridge"], group: Sequence[str]) -> Process:
        # By number: a command line is no place for users' text.
        numbers = ",".join(str(names.index(name)) for name in group)
        return Process(role, group, ["node", place, f"--{role}s", numbers])

    processes = [
        nodes("controller", names[first : first + size]) for first in range(0, len(names), size)
    ]
    if devices:
        write_devices([device for own in devices.values() for device in own], folder / DEVICES)
        processes.append(nodes("bridge", list(devices)))
    if settings.emulate:
        arguments = [
            "emulate",
            f"{place}/{CASE}",
            "--devices",
            f"{place}/{DEVICES}",
            "--speed",
            str(settings.speed),
        ]
        processes.append(Process("emulator", (), arguments))
    if settings.plant:
        processes.append(Process("plant", (), ["node", place, "--plant-of-run"]))
    return Plan(folder, settings, processes, claim)
