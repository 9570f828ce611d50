"""The plant's view of devices that live outside it."""

from collections.abc import Mapping
from dataclasses import replace

from dal_dispatch.case.model import Case
from dal_dispatch.messages import Readings


class Rigs:
    """The latest readings of each rig. A rig speaks for devices of its own subsystem only."""

    def __init__(self, cases: Mapping[str, Case], silence_s: float) -> None:
        self.cases, self._silence_s = cases, silence_s
        self._latest: dict[str, tuple[float, Readings]] = {}

    def receive(self, readings: Readings, now: float) -> None:
        self._latest[readings.subsystem] = now, readings

    def unheard(self) -> list[str]:
        return [name for name in self.cases if name not in self._latest]

    def silent(self, now: float) -> list[str]:
        return [name for name, (at, _) in self._latest.items() if now - at > self._silence_s]

    def unsettled(self, run: int, step: int, now: float) -> list[str]:
        """The rigs that are alive but have not yet reached a step's set points."""
        behind = [
            name for name, (_, last) in self._latest.items() if (last.run, last.step) != (run, step)
        ]
        return [name for name in behind if name not in self.silent(now)]

    def merged(self, now: float) -> Readings:
        """All readings as one. The units of a silent rig are offline."""
        rigs = [
            replace(
                last,
                power_kw={},
                load_kw={},
                available_kw={},
                offline=[*last.power_kw, *last.offline],
            )
            if name in self.silent(now)
            else last
            for name, (_, last) in self._latest.items()
        ]
        return Readings(
            subsystem="",
            power_kw={key: value for rig in rigs for key, value in rig.power_kw.items()},
            soc={key: value for rig in rigs for key, value in rig.soc.items()},
            load_kw={key: value for rig in rigs for key, value in rig.load_kw.items()},
            available_kw={key: value for rig in rigs for key, value in rig.available_kw.items()},
            offline=[unit for rig in rigs for unit in rig.offline],
        )
