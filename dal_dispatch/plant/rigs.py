"""The plant's view of devices that live outside it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from dal_dispatch.case.model import Case
from dal_dispatch.messages import Readings
from dal_dispatch.state import LINE_TABLES

_UNIT_TABLES = ("power_kw", "power_kvar", "soc", "unit_state", "available_kw", "fallback_kw")
_UNIT_LISTS = ("offline", "unknown", "curtailed", "unreachable")
_TABLES = (*_UNIT_TABLES, "load_kw", "voltage_pu", "phase_voltage_pu", *LINE_TABLES)
_LISTS = (*_UNIT_LISTS, "unswitched")
_OFFER_HOLDS_S = 60.0


class Rigs:
    """The latest readings of each rig. A rig speaks for devices of its own subsystem only."""

    def __init__(self, cases: Mapping[str, Case], silence_s: float) -> None:
        self.cases, self._silence_s = cases, silence_s
        self._latest: dict[str, tuple[float, Readings]] = {}
        self.units: dict[str, set[str]] = {name: set() for name in cases}  # that each stands for
        self._metered: set[str] = set()  # the buses that have a meter of their load
        self._offers_kw: dict[str, tuple[float, float]] = {}  # last measured, and when

    def receive(self, readings: Readings, now: float) -> None:
        self._latest[readings.subsystem] = now, self._with_recent_offers(readings, now)
        self._metered.update(readings.load_kw, readings.unknown_load)
        for name in (*_UNIT_TABLES, *_UNIT_LISTS):
            self.expect(readings.subsystem, getattr(readings, name))

    def expect(self, rig: str, units: Iterable[str]) -> None:
        """Learn that a rig stands for these units, so that they are offline without it."""
        self.units[rig] |= {*units} & {unit.id for unit in self.cases[rig].units}

    def unheard(self) -> list[str]:
        return [name for name in self.cases if name not in self._latest]

    def silent(self, now: float) -> list[str]:
        heard = [name for name, (at, _) in self._latest.items() if now - at <= self._silence_s]
        return [name for name in self.cases if name not in heard]

    def unknown_load(self, now: float) -> list[str]:
        """The buses that have a meter, but no reading of it."""
        return sorted(self._metered - self.merged(now).load_kw.keys()) if self._metered else []

    def unsettled(self, run: int, step: int, now: float) -> list[str]:
        """The rigs that are alive but have not yet reached a step's set points."""
        behind = [
            name for name, (_, last) in self._latest.items() if (last.run, last.step) != (run, step)
        ]
        return [name for name in behind if name not in self.silent(now)]

    def merged(self, now: float) -> Readings:
        """All readings as one. Of a silent rig, every unit that it ever spoke of is unreachable."""
        silent = self.silent(now)
        rigs = [last for name, (_, last) in self._latest.items() if name not in silent]
        return joined(rigs + [self._without_news(name) for name in silent])

    def _with_recent_offers(self, readings: Readings, now: float) -> Readings:
        """A solar unit that is held near the offer that it has just shown still has that offer.

        To guess at more would have a plan count on power that is not there.
        """
        self._offers_kw |= {unit: (kw, now) for unit, kw in readings.available_kw.items()}
        recent_kw = {}
        for unit in self._offers_kw.keys() & readings.curtailed & readings.power_kw.keys():
            (offer_kw, seen_at), power_kw = self._offers_kw[unit], readings.power_kw[unit]
            if now - seen_at <= _OFFER_HOLDS_S and 0.9 * offer_kw < power_kw < 1.02 * offer_kw:
                recent_kw[unit] = max(offer_kw, power_kw)
        return replace(readings, available_kw={**recent_kw, **readings.available_kw})

    def _without_news(self, name: str) -> Readings:
        units = sorted(self.units[name])
        if name not in self._latest:
            return Readings(subsystem=name, offline=units)
        _, last = self._latest[name]
        return Readings(
            subsystem=name,
            offline=units,
            unreachable=units,
            fallback_kw=last.fallback_kw,
            unswitched=last.unswitched,
        )


def joined(rigs: Sequence[Readings]) -> Readings:
    """Several readings as one. Where two give the same value, the later one counts."""
    tables = {t: {k: v for rig in rigs for k, v in getattr(rig, t).items()} for t in _TABLES}
    lists = {name: [unit for rig in rigs for unit in getattr(rig, name)] for name in _LISTS}
    return Readings(subsystem="", **tables, **lists)  # type: ignore[arg-type]
