"""The loads of a case as arrays, and how a bus's measured load is spread over them."""

from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.elements import Bus, Load
from dal_dispatch.units.horizon import Horizon


class LoadTable:
    """Every load of a case, in the order of their buses. Each bus has one at least."""

    def __init__(self, buses: Sequence[Bus], loads: Sequence[Load]) -> None:
        by_bus: dict[str, list[Load]] = {bus.id: [] for bus in buses}
        for load in loads:
            by_bus[load.bus].append(load)
        groups = [by_bus[bus.id] for bus in buses]
        for bus, group in zip(buses, groups, strict=True):
            if bus.load_kw or bus.load_kvar or not group:
                group.insert(0, _own_load(bus))
        self.loads = tuple(load for group in groups for load in group)
        counts = [len(group) for group in groups]
        self.bus = np.repeat(np.arange(len(buses)), counts)  # the place of each load's bus
        self.kw = np.array([load.kw for load in self.loads], dtype=float)
        self.kvar = np.array([load.kvar for load in self.loads], dtype=float)
        self._ids = [bus.id for bus in buses]
        self._firsts = np.cumsum([0, *counts[:-1]])
        self._has_kvar_profile = np.array([bool(load.kvar_profile) for load in self.loads])

    def by_bus(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of each bus's loads."""
        return np.add.reduceat(values, self._firsts, axis=0)

    def active_kw(self, ahead: Horizon) -> Array:
        """Active power by load and step: measured now, and forecast later."""
        kw = self.kw[:, None] * _shapes(ahead, [load.profile for load in self.loads])
        if measured := ahead.state.load_kw:
            expected = zip(self._ids, self.by_bus(kw[:, 0]).tolist(), strict=True)
            totals = np.array([measured.get(bus, total) for bus, total in expected])
            kw[:, 0] = self._spread(totals, kw[:, 0])
        return kw

    def power_kva(self, ahead: Horizon) -> Complex:
        """Complex power by load and step. A measured load keeps its expected power factor."""
        kw = self.active_kw(ahead)
        names = [load.kvar_profile or load.profile for load in self.loads]
        kvar = self.kvar[:, None] * _shapes(ahead, names)
        if measured := ahead.state.load_kw:
            expected_kw = self.kw * _shapes(ahead, [load.profile for load in self.loads])[:, 0]
            with_kw = np.where(self._has_kvar_profile, expected_kw, self.kw)
            with_kvar = np.where(self._has_kvar_profile, kvar[:, 0], self.kvar)
            follows = np.array([bus in measured for bus in self._ids])[self.bus] & (with_kw != 0)
            kvar[follows, 0] = with_kvar[follows] * kw[follows, 0] / with_kw[follows]
        return kw + 1j * kvar

    def served_kva(self, expected_kva: Complex, bus_kw: Array, bus_kvar: Array) -> Complex:
        """The power of each load, given what each is expected to draw and what each bus is served.

        A bus that is served less than expected sheds the same share of each of its loads.
        """
        expected_kw = self.by_bus(expected_kva.real)
        share = np.ones(len(bus_kw))
        np.divide(bus_kw, expected_kw, out=share, where=expected_kw > 0)
        kva = expected_kva * np.clip(share, 0, 1)[self.bus]
        return self._spread(bus_kw, kva.real) + 1j * self._spread(bus_kvar, kva.imag)

    def _spread(self, totals: Array, expected: Array) -> Array:
        """Share out what each bus's total differs from the expected, by the sizes of its loads."""
        sizes = np.abs(expected)
        for otherwise in (np.abs(self.kw), 1.0):  # at a bus where all are zero
            sizes = np.where(self.by_bus(sizes)[self.bus] > 0, sizes, otherwise)
        shares = sizes / self.by_bus(sizes)[self.bus]
        return totals[self.bus] * shares + (expected - self.by_bus(expected)[self.bus] * shares)


def _own_load(bus: Bus) -> Load:
    return Load(
        id=bus.id,
        bus=bus.id,
        phase=bus.phase,
        kw=bus.load_kw,
        kvar=bus.load_kvar,
        profile=bus.profile,
        kvar_profile=bus.kvar_profile,
    )


def _shapes(ahead: Horizon, names: Sequence[str | None]) -> Array:
    shapes = {name: ahead.profile(name) for name in set(names)}
    return np.array([shapes[name] for name in names])
