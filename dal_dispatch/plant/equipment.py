"""The devices and the network as they really are, which may differ from what controllers assume."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.errors import RunError
from dal_dispatch.messages import Readings
from dal_dispatch.plant.record import Delivery
from dal_dispatch.plant.violations import Violation, violations
from dal_dispatch.settings import Settings
from dal_dispatch.state import State, UnitState, overlaid
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.unit import Effect, Unit

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcNetwork, AcState

_KEPT = ("soc", "power_kw", "energy_kwh", "unit_state")  # from one step to the next
_HEADROOM = 1.1  # a curtailed inverter could give more than it does, by an unknown amount


class Targets(NamedTuple):
    """Set points by unit, and the load to shed by bus."""

    kw: Mapping[str, float] = {}
    kvar: Mapping[str, float] = {}
    shed_kw: Mapping[str, float] = {}


class _Skip(NamedTuple):
    """Steps that the clock jumped over."""

    first: int
    lost_kwh: Mapping[str, float]  # the progress of each unit whose window closed in them


class Equipment:
    """The true state of every device, one step at a time."""

    def __init__(self, case: Case, settings: Settings, network: "AcNetwork | None") -> None:
        self._case = case
        self._settings = settings
        self._network = network
        self.state = case.initial_state
        self._modelled = self.state  # the same step without the rigs' readings
        self._missed_kw: dict[str, float] = {}  # what units failed to take, until it is booked
        self._earlier_kwh: dict[str, float] = {}  # taken in this step, before a session came
        self._skipped: _Skip | None = None

    def begin(self, step: int, expected: State, rigs: Readings, down: Collection[str]) -> State:
        """Move to the start of a step, and return its state as measured, with noise on each SoC.

        The true load and sun are those of `expected`, each with a random forecast error.
        """
        case, settings = self._case, self._settings
        random = np.random.default_rng([settings.seed, step])

        def error_factors(count: int) -> list[float]:
            factors = random.normal(1, settings.forecast_error, count)
            return [max(factor, 0.0) for factor in factors.tolist()]

        loads = case.loads_kw(case.ahead(expected))[:, 0] * error_factors(len(case.buses))
        sun = [float(unit.offer_kw(case.ahead(expected))[0]) for unit in case.solar]
        tripped = [item.unit for item in settings.outages if item.unit and item.covers(step)]
        self.state = self._modelled = replace(
            expected,
            soc={**self.state.soc, **rigs.soc},
            unit_state=overlaid(self.state.unit_state, rigs.unit_state),
            power_kw=self.state.power_kw,
            energy_kwh=self.state.energy_kwh,
            load_kw=dict(zip((bus.id for bus in case.buses), loads.tolist(), strict=True)),
            available_kw={
                unit.id: min(kw * factor, max(kw, unit.peak_kw))
                for unit, kw, factor in zip(case.solar, sun, error_factors(len(sun)), strict=True)
            },
            offline=[*tripped, *down],
        )
        self.observe(rigs)
        noise = random.normal(0, settings.soc_noise, len(self.state.soc)).tolist()
        measured_soc = {
            unit: clamp(soc + error, 0, 1)
            for (unit, soc), error in zip(self.state.soc.items(), noise, strict=True)
        }
        return replace(self.state, soc=measured_soc)

    def observe(self, rigs: Readings) -> State:
        """Update load, sun and outages from the rigs' readings, and return the state.

        Units keep the SoC and the states of the step's start, unless they were offline until now.
        """
        modelled, state = self._modelled, self.state
        available_kw = dict(modelled.available_kw)
        for unit in available_kw.keys() & rigs.curtailed & rigs.power_kw.keys():
            available_kw[unit] = max(available_kw[unit], _HEADROOM * rigs.power_kw[unit])
        new_soc = {unit: soc for unit, soc in rigs.soc.items() if unit in state.offline}
        new_states = {unit: own for unit, own in rigs.unit_state.items() if unit in state.offline}
        self.state = replace(
            modelled,
            soc={**state.soc, **new_soc},
            unit_state=overlaid(state.unit_state, new_states),
            load_kw={**modelled.load_kw, **rigs.load_kw},
            available_kw={**available_kw, **rigs.available_kw},
            offline=sorted({*modelled.offline, *rigs.offline}),
            unswitched=rigs.unswitched,
        )
        return self.state

    def revise_forecast(self, profiles: Mapping[str, Sequence[float]]) -> None:
        """Replace some profiles for the rest of the current step."""
        self._revise(forecast={**self.state.forecast, **profiles})

    def revise_sessions(self, newer: State, units: Collection[str]) -> None:
        """Take the sessions and the plugs of some units from a newer state of the current step."""
        sessions = {unit: own for unit, own in self.state.sessions.items() if unit not in units}
        sessions |= {unit: own for unit, own in newer.sessions.items() if unit in units}
        unplugged = {unit for unit in self.state.unplugged if unit not in units}
        unplugged |= {unit for unit in newer.unplugged if unit in units}
        self._revise(sessions=sessions, unplugged=sorted(unplugged))

    def count_anew(self, earlier_kwh: Mapping[str, float]) -> None:
        """Count the energy of some units from zero, without what they took earlier in this step."""
        self._revise(energy_kwh={**self.state.energy_kwh, **dict.fromkeys(earlier_kwh, 0.0)})
        self._earlier_kwh |= earlier_kwh

    def limit(self, wanted: Targets) -> Targets:
        """Hold set points to the devices' limits. A device without one takes its safe state."""
        case = self._case
        ahead = case.ahead(self.state)
        kw = {unit.id: unit.limit_kw(ahead, wanted.kw.get(unit.id, 0.0)) for unit in case.units}
        kvar = {
            unit.id: clamp(wanted.kvar.get(unit.id, 0.0), *unit.reactive_range(ahead, kw[unit.id]))
            for unit in case.units
            if case.network == "ac"
        }
        load_kw = self.state.load_kw
        shed_kw = {
            bus: clamp(cut, 0, max(load_kw[bus], 0))
            for bus, cut in wanted.shed_kw.items()
            if bus not in self.state.unswitched
        }
        return Targets(kw, kvar, shed_kw)

    def released(self, targets: Targets) -> list[str]:
        """Return the solar units that are not curtailed: their set point is all they can give."""
        return [
            unit
            for unit, available_kw in self.state.available_kw.items()
            if unit not in self.state.offline
            and available_kw - targets.kw.get(unit, -1.0) <= 0.005 * available_kw + 1e-3
        ]

    def deliver(self, targets: Targets, rigs: Readings) -> Delivery:
        """Run the step with limited set points (eq. 4), or with what the rigs measured."""
        case, state = self._case, self.state
        ahead = case.ahead(state)
        is_ac = case.network == "ac"
        kw = {**targets.kw, **rigs.power_kw}
        kvar = {**targets.kvar, **rigs.power_kvar} if is_ac else {}
        unknown = {*rigs.offline, *rigs.unknown} - rigs.power_kw.keys()
        load_kw = dict(state.load_kw)
        shed_kw = dict(targets.shed_kw)
        imbalance_kw = sum(kw.values()) + sum(shed_kw.values()) - sum(load_kw.values())
        is_balance_known = not unknown

        served = served_kva(case, state, shed_kw) if is_ac or self._network else {}
        powers = Targets(kw, kvar, shed_kw)
        ac = power_flow(case, self._network, state, powers) if self._network else None
        if is_ac and self._network:  # a grid connection supplies whatever the network draws
            if ac:  # loads that follow the voltage draw more or less than they were served
                served_kw = sum(kva.real for kva in served.values())
                imbalance_kw -= ac.losses_kw + float(ac.load_kw.sum()) - served_kw
            is_balance_known &= ac is not None
            for number, unit in enumerate(case.units):
                if unit.held_voltage_pu is not None and unit.id not in rigs.power_kw:
                    if ac:
                        kw[unit.id] = float(ac.unit_kw[number])
                        kvar[unit.id] = float(ac.unit_kvar[number])
                    else:
                        unknown.add(unit.id)

        effects = self._move_on(kw, rigs.unit_state)
        for unit in case.units:
            if missed_kw := self._missed_kw.pop(unit.id, 0.0):  # booked as load that was shed
                load_kw[unit.bus] += missed_kw
                shed_kw[unit.bus] = shed_kw.get(unit.bus, 0.0) + missed_kw
        # What a device did with a reactive set point is unknown unless it was measured.
        unmeasured = unknown | {
            unit.id
            for unit in case.units
            if unit.id in rigs.power_kw.keys() - rigs.power_kvar.keys()
            and (unit.min_kvar or unit.max_kvar)
        }
        known_kw = {name: value for name, value in kw.items() if name not in unknown}
        self.state = replace(
            self.state,
            soc={**self.state.soc, **rigs.soc},
            unit_state=overlaid(self.state.unit_state, rigs.unit_state),
            power_kw=known_kw,
        )
        cost, cost_by_bus = _costs(case, ahead, kw, shed_kw)
        return Delivery(
            power_kw=known_kw,
            power_kvar={name: value for name, value in kvar.items() if name not in unmeasured},
            soc={
                unit: soc
                for unit, soc in self.state.soc.items()
                if unit in rigs.soc or unit not in unknown
            },
            unit_state=self._recorded_states(rigs, unknown),
            load_kw=load_kw,
            shed_kw=shed_kw,
            served_kva=served,
            curtailed_kw=sum(effects[name].curtailed_kw for name in known_kw),
            cost=cost,
            cost_by_bus=cost_by_bus,
            imbalance_kw=imbalance_kw if is_balance_known else None,
            ac=ac,
        )

    def violations_in(self, delivery: Delivery) -> list[Violation]:
        """Return the limits that the last step's power flow breaks, if there is a network."""
        return list(violations(self._case, delivery.ac, self.state)) if self._network else []

    def idle(self, steps: Iterable[State]) -> None:
        """Let steps pass in which nobody dispatched: windows close, and generators run down."""
        for step in steps:
            kept = {name: getattr(self.state, name) for name in _KEPT}
            self.state = replace(step, **kept)
            self._move_on(self.limit(Targets()).kw, {})

    def skip(self, first: int, steps: Sequence[State]) -> None:
        """Pass over steps that the clock jumped. They took no time, so no energy is missed."""
        before = self.state
        missed_kw = dict(self._missed_kw)
        self.idle(steps)
        self.state = replace(before, energy_kwh=self.state.energy_kwh)
        self._missed_kw = missed_kw
        lost_kwh = {
            unit: kwh - self.state.energy_kwh.get(unit, 0.0)
            for unit, kwh in before.energy_kwh.items()
        }
        if any(lost_kwh.values()):
            self._skipped = _Skip(first, lost_kwh)

    def undo_skip(self, due: int) -> int:
        """Give back the progress that `skip` took, since the clock has gone back to step `due`.

        Returns the step from which the units have to be moved on to it.
        """
        skipped, self._skipped = self._skipped, None
        if skipped is None or due < skipped.first - 1:
            return due
        energy_kwh = {
            unit: kwh + skipped.lost_kwh.get(unit, 0.0)
            for unit, kwh in self.state.energy_kwh.items()
        }
        self.state = replace(self.state, energy_kwh=energy_kwh)
        return skipped.first

    def snapshot(self) -> dict[str, Any]:
        kept = {name: dict(getattr(self.state, name)) for name in _KEPT}
        return kept | {"missed_kw": dict(self._missed_kw)}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up the state of the units that are still there, as far as they still have it."""
        case = self._case
        initial = case.initial_state
        ids = {unit.id for unit in case.units}
        own = {
            name: {unit: value for unit, value in table.items() if unit in ids}
            for name, table in saved.items()
        }
        self._missed_kw = own["missed_kw"]
        soc = {**initial.soc, **own["soc"]}
        states = own.get("unit_state", {})
        self.state = replace(
            self.state,
            soc={unit.id: soc[unit.id] for unit in case.soc_units if unit.id in soc},
            power_kw=own["power_kw"],
            energy_kwh=own["energy_kwh"],
            unit_state={
                unit: {
                    name: states.get(unit, {}).get(name, value) for name, value in values.items()
                }
                for unit, values in initial.unit_state.items()
            },
        )

    def _revise(self, **fields: Any) -> None:
        """Replace fields of the current step's state, so that `observe` keeps the new values."""
        self.state = replace(self.state, **fields)
        self._modelled = replace(self._modelled, **fields)

    def _recorded_states(
        self, rigs: Readings, unknown: Collection[str]
    ) -> dict[str, dict[str, float | None]]:
        """Return the states after a step. One that follows from an unknown power is None."""
        recorded = {}
        for unit in self._case.units:
            values = {
                name: self.state.unit_state[unit.id][name]
                for name, variable in unit.state_variables.items()
                if not variable.is_internal
            }
            if unit.id in self.state.energy_kwh:
                values["energy_kwh"] = self.state.energy_kwh[unit.id]
            known = rigs.unit_state.get(unit.id, {}) if unit.id in unknown else values
            if values:
                recorded[unit.id] = {name: known.get(name) for name in values}
        return recorded

    def _move_on(self, power_kw: Mapping[str, float], measured: UnitState) -> dict[str, Effect]:
        """Let a step pass. `measured` has the states that rigs show at its end."""
        ahead = self._case.ahead(self.state)
        counted_kw = dict(power_kw)
        while self._earlier_kwh:
            name, kwh = self._earlier_kwh.popitem()
            counted_kw[name] = min(counted_kw[name] + kwh / ahead.step_hours, 0.0)
        effects = {unit.id: unit.effect(ahead, counted_kw[unit.id]) for unit in self._case.units}
        for unit in self._case.units:
            shed_kw = effects[unit.id].shed_kw
            if shed_kw and not _is_seen_to_be_served(unit, measured.get(unit.id, {})):
                self._missed_kw[unit.id] = self._missed_kw.get(unit.id, 0.0) + shed_kw
        self.state = replace(
            self.state,
            soc={name: e.soc for name, e in effects.items() if e.soc is not None},
            power_kw=power_kw,
            energy_kwh={k: e.energy_kwh for k, e in effects.items() if e.energy_kwh is not None},
            unit_state=overlaid(
                self.state.unit_state, {name: e.state for name, e in effects.items() if e.state}
            ),
        )
        return effects


def _is_seen_to_be_served(unit: Unit, measured: Mapping[str, float]) -> bool:
    """Whether its store was measured above the foot of its band, whatever the model expects."""
    is_above = [
        name in measured and measured[name] > variable.band[0]
        for name, variable in unit.state_variables.items()
        if variable.band
    ]
    return bool(is_above) and all(is_above)


def _costs(
    case: Case, ahead: Horizon, power_kw: Mapping[str, float], shed_kw: Mapping[str, float]
) -> tuple[float, dict[str, float]]:
    """Return the cost of a step's powers and shedding, in all and by bus."""
    per_hour = {unit.id: unit.cost_per_hour(ahead, power_kw[unit.id]) for unit in case.units}
    by_bus = {bus: case.shed_cost * kw * case.step_hours for bus, kw in shed_kw.items()}
    for unit in case.units:
        by_bus[unit.bus] = by_bus.get(unit.bus, 0.0) + per_hour[unit.id] * case.step_hours
    total_per_hour = sum(per_hour.values()) + case.shed_cost * sum(shed_kw.values())
    return total_per_hour * case.step_hours, by_bus


def served_kva(case: Case, state: State, shed_kw: Mapping[str, float]) -> dict[str, complex]:
    """Return each bus's load after shedding. Reactive load is shed in the same share as active."""
    ahead = case.ahead(state)
    loads = (case.loads_kw(ahead) + 1j * case.loads_kvar(ahead))[:, 0].tolist()
    return {
        bus.id: kva * (1 - shed_kw.get(bus.id, 0.0) / kva.real if kva.real > 0 else 1)
        for bus, kva in zip(case.buses, loads, strict=True)
    }


def power_flow(case: Case, network: "AcNetwork", state: State, powers: Targets) -> "AcState | None":
    """Solve the flow of some powers under a state's load. Return None if it has no solution."""
    loads = np.array(list(served_kva(case, state, powers.shed_kw).values()))
    try:
        return network.solve(
            loads.real,
            np.array([powers.kw.get(unit.id, 0.0) for unit in case.units]),
            load_kvar=loads.imag,
            unit_kvar=np.array([powers.kvar.get(unit.id, 0.0) for unit in case.units]),
            offline=state.offline,
            state=state,
        )
    except RunError:
        return None
