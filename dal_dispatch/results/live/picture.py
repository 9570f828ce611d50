"""The latest message from each node of a running system, for the terminal and for the live page."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from dal_dispatch.messages import PlantStatus, Status

SILENT_S = 3.0  # a node speaks every second
MOST_NODES = 2000  # of each kind, so that names that come and go cannot fill the memory


class Alarm(NamedTuple):
    """An error or a warning of one node."""

    source: str
    text: str
    heard_at: float


@dataclass
class Picture:
    """Each node's last message, with the time at which it came."""

    plant: tuple[float, PlantStatus] | None = None
    controllers: dict[str, tuple[float, Status]] = field(default_factory=dict)  # by topic
    sites: dict[str, tuple[float, PlantStatus]] = field(default_factory=dict)  # by those topics
    warnings: dict[str, tuple[float, str]] = field(default_factory=dict)  # by node

    def copy(self) -> "Picture":
        return Picture(self.plant, dict(self.controllers), dict(self.sites), dict(self.warnings))

    @property
    def has_plant_ended(self) -> bool:
        """Whether the plant has said that its run is over, after its last step or before."""
        return bool(self.plant and (self.plant[1].phase == "done" or self.plant[1].is_shut_down))

    def add_plant(self, heard_at: float, status: PlantStatus) -> None:
        self._forget_ended_run(status)
        self.plant = heard_at, status

    def add_site(self, topic: str, heard_at: float, status: PlantStatus) -> None:
        self._forget_ended_run(status)
        self.sites[topic] = heard_at, status

    def plants(self) -> dict[str, tuple[float, PlantStatus]]:
        """The nodes that have units and sensors, by name: the plant, or else the sites."""
        found = {"plant": self.plant} if self.plant else {}
        for topic, (_, status) in self.controllers.items():
            if topic in self.sites:
                found[status.subsystem] = self.sites[topic]
        return {name: found[name] for name in sorted(found, key=natural)}

    def violations(self) -> list[Alarm]:
        """The limits that sensors show to be broken."""
        return [
            Alarm(name, text, heard_at)
            for name, (heard_at, status) in self.plants().items()
            for text in status.violations
        ]

    def other_warnings(self) -> list[Alarm]:
        """Each node's warnings as one text, without those that repeat a violation."""
        shown = {alarm.text for alarm in self.violations()}
        found = []
        for name, (heard_at, message) in sorted(self.warnings.items()):
            if text := "; ".join(part for part in message.split("; ") if not _repeats(part, shown)):
                found.append(Alarm(name, text, heard_at))
        return found

    def _forget_ended_run(self, newer: PlantStatus) -> None:
        """Forget a run that has ended once another begins, which may have other subsystems."""
        if self.plant and self.has_plant_ended and newer.run != self.plant[1].run:
            self.plant = None
            self.controllers.clear()
            self.warnings.clear()


def natural(name: str) -> list[str]:
    """A key that sorts `s2` before `s10`."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def time_of_day(status: PlantStatus) -> str:
    """When a node's step began, as in `14:15`. Empty if the node does not say."""
    match = re.search(r"\d\d:\d\d:\d\d", status.time)
    return match[0].removesuffix(":00") if match else ""


def time_zone(status: PlantStatus) -> str:
    """The zone of that time, as in `UTC+02:00`. Empty if the node does not say."""
    match = re.search(r"[+-]\d\d:\d\d$", status.time)
    return f"UTC{match[0]}".removesuffix("+00:00") if match else ""


def without_phase(name: str) -> str:
    """Remove the phase from a sensor's name, so that all phases of a bus have the same one."""
    return re.sub(r" phase [abc]$", "", name)


def _repeats(warning: str, errors: Collection[str]) -> bool:
    """Whether a warning is about a violation that is shown as an error, at whatever amount."""
    fault = warning.rpartition(" at ")[0]
    return any(error.rpartition(" at ")[0] in (fault, warning) for error in errors)
