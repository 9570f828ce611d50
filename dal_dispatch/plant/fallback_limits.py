"""Works out the limits to which solar inverters revert when their sites are gone.

The limits rise together, as one share of each inverter's size, until the feeder reaches one of its
own limits. The inverters that add to that limit stay there, and the others rise on.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.errors import RunError
from dal_dispatch.plant.power_flow import AcNetwork, AcState
from dal_dispatch.plant.violations import Violation, violations
from dal_dispatch.state import State
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.unit import Unit

_HALVINGS = 12
_MOST_ROUNDS = 12  # after which the inverters that could still rise stay where they are
_MOST_SUBSETS = 6  # that each round adds to those that are tried
_MOST_ROWS = 1500  # of the profiles, that are searched for the most uneven load
_NOISE = 1e-6
_NEGLIGIBLE = 0.01  # of the largest effect that any inverter has on a limit


class LoadCase(NamedTuple):
    """The load of every bus, and the state that says how it is shared among the phases."""

    kva: np.ndarray
    state: State

    @classmethod
    def of(cls, case: Case, state: State) -> "LoadCase":
        ahead = case.ahead(state)
        return cls((case.loads_kw(ahead) + 1j * case.loads_kvar(ahead))[:, 0], state)


class _Overrun(NamedTuple):
    """A load and outputs of the solar units at which the feeder is beyond a bound."""

    load: LoadCase
    solar_kw: Array
    bound: int | None  # its place in `_Search._excess`, or None if the flow has no solution


class UnattendedFeeder:
    """A feeder with no site left. `given_kw` are the powers that a device map asks for then."""

    def __init__(self, case: Case, given_kw: Mapping[str, float]) -> None:
        self.case = case
        self._network = AcNetwork(case)
        ahead = case.ahead(State(profile_step=0))
        self._is_solar = np.array([isinstance(unit, Solar) for unit in case.units])
        self._kw = np.array([given_kw.get(unit.id, unit.safe_kw(ahead)) for unit in case.units])
        self._kvar = np.array(
            [np.clip(0.0, *unit.reactive_range(ahead, 0.0)) for unit in case.units]
        )

    def flow(self, load: LoadCase, solar_kw: Array) -> AcState | None:
        """The power flow at these outputs of the solar units, or None if it has no solution."""
        unit_kw = self._kw.copy()
        unit_kw[self._is_solar] = solar_kw
        try:
            return self._network.solve(
                load.kva.real,
                unit_kw,
                load_kvar=load.kva.imag,
                unit_kvar=self._kvar,
                state=load.state,
            )
        except RunError:
            return None


def voltage_bands(case: Case) -> tuple[Array, Array]:
    """Return the least and the most voltage of each bus, as columns to compare its phases with."""
    bands = np.array([case.voltage_band(bus) for bus in case.buses])
    return bands[:, :1], bands[:, 1:]


def _most_kw(case: Case, unit: Solar) -> float:
    """The most that a solar unit gives without a limit."""
    brightest = float(case.profiles.columns[unit.profile].max()) if unit.profile else 1.0
    return min(unit.peak_kw * max(brightest, 1.0), unit.range_kw[1])


def _firm_least_kw(case: Case, unit: Unit) -> float:
    """Return the least power that a grid connection may have in every step of its profiles."""
    lowest = {name: [case.profiles.columns[name].min()] for name in unit.profile_names.values()}
    return unit.allowed_kw(case.ahead(State(profile_step=0, forecast=lowest)))[0]


def with_fallback_limits(case: Case, given_kw: Mapping[str, float]) -> Case:
    """Return the case with a `fallback_kw` on every solar unit.

    A unit keeps the power that `given_kw` names for it, or else the limit that it has already.
    """
    if not case.solar:
        return case
    given = [given_kw.get(unit.id, unit.fallback_kw) for unit in case.solar]
    sizes_kw = np.array([_most_kw(case, unit) for unit in case.solar])
    is_free = np.array([kw is None for kw in given])
    limits_kw = np.minimum([kw or 0.0 for kw in given], sizes_kw)
    limits_kw = _Search(UnattendedFeeder(case, given_kw), limits_kw, sizes_kw).raise_limits(is_free)
    solar = (
        replace(unit, fallback_kw=kw)
        for unit, kw in zip(case.solar, limits_kw.tolist(), strict=True)
    )
    return replace(case, solar=tuple(solar))


def broken_by_sun(case: Case, given_kw: Mapping[str, float]) -> list[Violation]:
    """Return the limits that are broken at the least load, with solar power at `fallback_kw`."""
    limits_kw = np.array([unit.fallback_kw or 0.0 for unit in case.solar])
    ac = UnattendedFeeder(case, given_kw).flow(_least_load(case), limits_kw)
    if ac:  # a voltage that is too low is no matter of solar power
        ac = replace(ac, outside_band_pu=np.maximum(ac.outside_band_pu, 0.0))
    return list(violations(case, ac))


class _Search:
    """Raises limits while the feeder stays within bounds, at each load and subset of inverters.

    Subsets matter because one inverter can relieve another, such as one on another phase.
    """

    def __init__(self, feeder: UnattendedFeeder, limits_kw: Array, sizes_kw: Array) -> None:
        case = feeder.case
        self._feeder = feeder
        self._limits_kw = limits_kw
        self._sizes_kw = sizes_kw
        self._least_pu, self._most_pu = voltage_bands(case)
        self._line_kw = np.array([min(line.max_kw, line.max_kva) or 1.0 for line in case.lines])
        self._subsets = [np.ones(len(sizes_kw), dtype=bool)]
        # Each load comes with the excess that it has anyway, which no limit of ours can cure.
        self._loads: list[tuple[LoadCase, Array]] = []
        for load in [_least_load(case), *_uneven_loads(feeder)]:
            without_sun = feeder.flow(load, np.zeros_like(limits_kw))
            flows = [without_sun, feeder.flow(load, limits_kw)]
            if without_sun:
                anyway = np.max([self._excess(ac) for ac in flows if ac], axis=0).clip(min=0)
                is_too_low = (without_sun.phase_voltage_pu < self._least_pu).ravel()
                anyway[: is_too_low.size][is_too_low] = np.inf
                self._loads.append((load, anyway + _NOISE))

    def raise_limits(self, is_free: np.ndarray) -> Array:
        """Return the limits, with those of the free inverters raised as far as the bounds allow."""
        is_rising = is_free.copy()
        share = 0.0
        for _ in range(_MOST_ROUNDS):
            if not (self._loads and is_rising.any()) or share == 1:
                break
            highest = self._highest_share(is_rising, share)
            if self._add_subsets(self._at(is_rising, highest)):
                highest = self._highest_share(is_rising, share)
            share = highest
            self._limits_kw = self._at(is_rising, share)
            if share < 1:
                is_rising &= ~self._causing_overrun(is_rising, share + 2 ** (1 - _HALVINGS))
        is_cut = is_free & (self._limits_kw < self._sizes_kw)
        return np.where(is_cut, np.floor(self._limits_kw * 100) / 100, self._limits_kw)

    def _at(self, is_rising: np.ndarray, share: float) -> Array:
        """Return the limits, with those of the rising inverters at a share of their size."""
        return np.where(is_rising, share * self._sizes_kw, self._limits_kw)

    def _highest_share(self, is_rising: np.ndarray, least: float) -> float:
        """Find by bisection the highest share at which no bound is broken."""
        most = 1.0
        if not self._first_overrun(self._at(is_rising, most)):
            return most
        for _ in range(_HALVINGS):
            middle = (least + most) / 2
            if self._first_overrun(self._at(is_rising, middle)):
                most = middle
            else:
                least = middle
        return least

    def _first_overrun(self, limits_kw: Array) -> _Overrun | None:
        """Return the first load and subset of inverters that break a bound under these limits."""
        for subset in reversed(self._subsets):
            for load, allowed in self._loads:
                solar_kw = subset * limits_kw
                if not (ac := self._feeder.flow(load, solar_kw)):
                    return _Overrun(load, solar_kw, None)
                if (beyond := self._excess(ac) - allowed).max() > 0:
                    return _Overrun(load, solar_kw, int(beyond.argmax()))
        return None

    def _causing_overrun(self, is_rising: np.ndarray, share: float) -> np.ndarray:
        """The rising inverters that push the feeder past a bound at this share."""
        overrun = self._first_overrun(self._at(is_rising, share))
        if overrun is None or overrun.bound is None:
            return is_rising
        effects = self._effects(overrun.load, overrun.solar_kw)[:, overrun.bound] * is_rising
        return effects > _NEGLIGIBLE * effects.max() if effects.max() > 0 else is_rising

    def _add_subsets(self, limits_kw: Array) -> bool:
        """Add the subsets of inverters that come nearest to a bound. Return whether any is new.

        The subset for a bound leaves out the inverters that relieve it.
        """
        load, allowed = self._loads[0]
        if not (ac := self._feeder.flow(load, limits_kw)):
            return False
        effects = self._effects(load, limits_kw)
        relief = -effects.clip(max=0).sum(axis=0)
        beyond = self._excess(ac) + relief - allowed
        known = len(self._subsets)
        for bound in np.argsort(-beyond):
            if beyond[bound] < -relief.max() or len(self._subsets) == known + _MOST_SUBSETS:
                break
            subset = effects[:, bound] > -_NOISE
            if subset.any() and not any((subset == other).all() for other in self._subsets):
                self._subsets.append(subset)
        return len(self._subsets) > known

    def _effects(self, load: LoadCase, solar_kw: Array) -> Array:
        """What each inverter's output adds to each excess, to first order, by inverter."""
        whole = self._feeder.flow(load, solar_kw)
        assert whole
        excess = self._excess(whole)
        effects = np.zeros((len(solar_kw), len(excess)))
        for number in np.flatnonzero(solar_kw):
            less_kw = solar_kw.copy()
            less_kw[number] *= 0.9
            if ac := self._feeder.flow(load, less_kw):
                effects[number] = (excess - self._excess(ac)) / 0.1
        return effects

    def _excess(self, ac: AcState) -> Array:
        """How far the feeder is beyond each of its bounds, with the low voltages first.

        Voltages are in p.u., and powers are shares. A bound that does not apply has -1.
        """
        voltage_pu = ac.phase_voltage_pu
        flow = ac.from_kw / self._line_kw
        parts = [self._least_pu - voltage_pu, voltage_pu - self._most_pu, ac.loading - 1]
        parts += [flow - 1, -flow - 1]  # by direction, since flows from two sides may cancel
        total_kw = max(float(self._sizes_kw.sum()), 1.0)
        for unit, kw, kvar in zip(self._feeder.case.units, ac.unit_kw, ac.unit_kvar, strict=True):
            if unit.held_voltage_pu is not None:
                least_kw = _firm_least_kw(self._feeder.case, unit)
                beyond = [
                    least_kw - kw,
                    unit.min_kvar - kvar,
                    kvar - unit.max_kvar,
                    np.hypot(kw, kvar) - unit.rating_kva,
                ]
                parts.append(np.array(beyond) / total_kw)
        return np.fmax(np.concatenate([part.ravel() for part in parts]), -1.0)


def _least_load(case: Case) -> LoadCase:
    """Every load at the least that its profile ever gives."""
    columns = case.profiles.columns.items()
    low = State(profile_step=0, forecast={name: [float(values.min())] for name, values in columns})
    high = State(profile_step=0, forecast={name: [float(values.max())] for name, values in columns})
    # A negative load is at its least where its profile is highest.
    ends = np.hstack([case.loads_kva(case.ahead(state)) for state in (low, high)])
    return LoadCase(case.load_table.by_bus(ends.real.min(axis=1) + 1j * ends.imag.min(axis=1)), low)


def _uneven_loads(feeder: UnattendedFeeder) -> list[LoadCase]:
    """Return, for each phase, the row's load that raises its voltage at a solar unit the most.

    Load on one phase can raise the voltage of another, so the least load need not be the worst.
    """
    case = feeder.case
    if not case.is_unbalanced:
        return []
    count = len(case.profiles) or 1
    no_solar_kw = np.zeros(len(case.solar))
    _, most_pu = voltage_bands(case)
    has_sun = np.isin([bus.id for bus in case.buses], [unit.bus for unit in case.solar])
    rows, heights_pu = [], []
    for row in range(0, count, 1 + (count - 1) // _MOST_ROWS):
        if ac := feeder.flow(LoadCase.of(case, State(profile_step=row)), no_solar_kw):
            rows.append(row)
            heights_pu.append(np.fmax((ac.phase_voltage_pu - most_pu)[has_sun], -1).max(axis=0))
    highest = sorted({rows[number] for number in np.argmax(heights_pu, axis=0)}) if rows else []
    return [LoadCase.of(case, State(profile_step=row)) for row in highest]
