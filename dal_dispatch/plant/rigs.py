"""Keeps the readings of rigs, whose devices are outside the plant's own simulation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.messages import Readings
from dal_dispatch.state import LINE_TABLES

_UNIT_TABLES = ("power_kw", "power_kvar", "soc", "unit_state", "available_kw", "fallback_kw")
_UNIT_LISTS = ("offline", "unknown", "curtailed", "unreachable")
_TABLES = (*_UNIT_TABLES, "load_kw", "voltage_pu", "phase_voltage_pu", *LINE_TABLES)
_LISTS = (*_UNIT_LISTS, "unswitched")
_AVAILABLE_HOLDS_S = 60.0


class Rigs:
    """The latest readings of each rig. A rig speaks for devices of its own subsystem only."""

    def __init__(self, cases: Mapping[str, Case], silence_s: float) -> None:
        self.cases = cases
        self._silence_s = silence_s
        self._latest: dict[str, Readings] = {}
        self._heard_at: dict[str, float] = {}
        self.units: dict[str, set[str]] = {name: set() for name in cases}  # that each stands for
        self._metered: set[str] = set()  # the buses that have a meter of their load
        self._available_kw: dict[str, tuple[float, float]] = {}  # last measured, and when

    def receive(self, readings: Readings, now: float) -> None:
        self._heard_at[readings.subsystem] = now
        self._latest[readings.subsystem] = self._with_recent_available_kw(readings, now)
        self._metered.update(readings.load_kw, readings.unknown_load)
        for name in (*_UNIT_TABLES, *_UNIT_LISTS):
            self.expect(readings.subsystem, getattr(readings, name))

    def expect(self, rig: str, units: Iterable[str]) -> None:
        """Learn that a rig stands for these units, so that they are offline without it."""
        self.units[rig] |= set(units) & {unit.id for unit in self.cases[rig].units}

    def unheard(self) -> list[str]:
        return [name for name in self.cases if name not in self._latest]

    def silent(self, now: float) -> list[str]:
        heard = [name for name, at in self._heard_at.items() if now - at <= self._silence_s]
        return [name for name in self.cases if name not in heard]

    def unknown_load(self, now: float) -> list[str]:
        """The buses that have a meter, but no reading of it."""
        return sorted(self._metered - self.merged(now).load_kw.keys()) if self._metered else []

    def unsettled(self, run: int, step: int, now: float) -> list[str]:
        """The rigs that are alive but have not yet reached a step's set points."""
        behind = [
            name for name, last in self._latest.items() if (last.run, last.step) != (run, step)
        ]
        return [name for name in behind if name not in self.silent(now)]

    def merged(self, now: float) -> Readings:
        """Return the readings of all rigs as one. The units of a silent rig are unreachable."""
        silent = self.silent(now)
        rigs = [last for name, last in self._latest.items() if name not in silent]
        return joined(rigs + [self._when_silent(name) for name in silent])

    def _with_recent_available_kw(self, readings: Readings, now: float) -> Readings:
        """Fill in the available power of curtailed solar units that still run near its last value.

        To guess at more would have a plan count on power that is not there.
        """
        self._available_kw |= {unit: (kw, now) for unit, kw in readings.available_kw.items()}
        recent_kw = {}
        for unit in self._available_kw.keys() & readings.curtailed & readings.power_kw.keys():
            last_kw, seen_at = self._available_kw[unit]
            power_kw = readings.power_kw[unit]
            if now - seen_at <= _AVAILABLE_HOLDS_S and 0.9 * last_kw < power_kw < 1.02 * last_kw:
                recent_kw[unit] = max(last_kw, power_kw)
        return replace(readings, available_kw={**recent_kw, **readings.available_kw})

    def _when_silent(self, name: str) -> Readings:
        """Return the readings that stand in for those of a silent rig."""
        units = sorted(self.units[name])
        if name not in self._latest:
            return Readings(subsystem=name, offline=units)
        last = self._latest[name]
        return Readings(
            subsystem=name,
            offline=units,
            unreachable=units,
            fallback_kw=last.fallback_kw,
            unswitched=last.unswitched,
        )


def joined(rigs: Sequence[Readings]) -> Readings:
    """Return several readings as one. Where two give the same quantity, the later one counts."""
    fields: dict[str, Any] = {}
    for name in _TABLES:
        fields[name] = {key: value for rig in rigs for key, value in getattr(rig, name).items()}
    for name in _LISTS:
        fields[name] = [entry for rig in rigs for entry in getattr(rig, name)]
    return Readings(subsystem="", **fields)
