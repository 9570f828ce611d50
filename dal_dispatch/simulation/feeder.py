"""A simulated feeder for sites in virtual time: their devices and meters, on one power flow."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.field.means import Means
from dal_dispatch.messages import Commands, Readings
from dal_dispatch.plant.equipment import Equipment, Targets, power_flow
from dal_dispatch.plant.plant_case import plant_case_of
from dal_dispatch.plant.power_flow import AcNetwork, AcState
from dal_dispatch.plant.record import Delivery
from dal_dispatch.plant.routing import own_readings
from dal_dispatch.plant.simulated_devices import SimulatedDevices
from dal_dispatch.settings import Failure, Settings
from dal_dispatch.state import State

_NOTHING = Readings(subsystem="")


class Moment(NamedTuple):
    """The true feeder from some time on. What needs a power flow is None without one."""

    time_s: float
    lowest_pu: float | None
    highest_pu: float | None
    outside_band_pu: float | None  # of the worst bus
    loading: float | None  # of the fullest line
    grid_kw: float


class SimulatedFeeder:
    """Moves the sites' simulated units to their commands, and gives each site its readings.

    Call `begin` and `end` for each step, and `poll` whenever the meters are to be read. `case` is
    what the sites believe, with their fallback limits. Units follow their commands at the next
    poll.
    """

    def __init__(self, case: Case, parts: Mapping[str, Slice], settings: Settings) -> None:
        self.true = plant_case_of(case, settings)
        self._simulated = SimulatedDevices(case, self.true, settings)
        self._parts = parts
        self._limits_kw = {unit.id: unit.fallback_kw or 0.0 for unit in case.solar}
        self._network = (
            AcNetwork(self.true) if settings.power_flow or self.true.network == "ac" else None
        )
        self._equipment = Equipment(self.true, settings, self._network)
        self.rigs = {
            name: _SiteRig([u.id for u in part.case.units]) for name, part in parts.items()
        }
        self.moments: list[Moment] = []  # one for each change, until they are taken away
        delays_s = [x.value or 0.0 for x in settings.failures if x.kind == "late"]
        self._longest_delay_s = max(delays_s, default=0.0)
        self._commanded: deque[tuple[float, Targets]] = deque()  # as far back as that delay
        self._powers = Targets()
        self._ac: AcState | None = None

    @property
    def state(self) -> State:
        """The true state at the start of the current step."""
        return self._equipment.state

    def begin(self, step: int, now: float) -> None:
        """Show the sites a step's load and sun, which reach the network with the next poll.

        A profile jumps where real load drifts, and so the sites get to plan for the jump first.
        """
        self._step = step
        self._means = Means(now)
        self._equipment.begin(step, State(profile_step=step), _NOTHING, ())
        self._solved_for: tuple[Targets, list[Failure]] | None = None
        self._read(self._simulated.failures(step, 0.0))

    def poll(self, now: float, elapsed_s: float) -> None:
        """Move the units to their commands, and give each site's rig new readings."""
        state = self._equipment.state
        failures = self._simulated.failures(self._step, elapsed_s)
        wanted = self._followed(self._wanted(now), failures, now)
        if (wanted, failures) != self._solved_for:
            self._solved_for = wanted, failures
            self._powers = self._simulated.respond(self._equipment.limit(wanted), state, failures)
            if self._network:
                self._ac = power_flow(self.true, self._network, state, self._powers)
            self._sample(now)
            self.moments.append(self._moment(now, self._ac))
        self._read(failures)

    def end(self, now: float) -> Delivery:
        """End the step, and return what its mean powers did."""
        self._sample(now)
        shed_kw = {bus: kw for bus, kw in self._means.of("shed_kw").items() if kw}
        powers = Targets(self._means.of("kw"), self._means.of("kvar"), shed_kw)
        return self._equipment.deliver(powers, _NOTHING)

    def _read(self, failures: Collection[Failure]) -> None:
        readings = self._simulated.read(self._equipment.state, self._powers, self._ac, failures)
        for name, rig in self.rigs.items():
            rig.unread = own_readings(self._parts[name], readings)

    def _wanted(self, now: float) -> Targets:
        """The set points in force. Without one, solar power takes its fallback limit."""
        kw: dict[str, float] = {}
        kvar: dict[str, float] = {}
        shed_kw: dict[str, float] = {}
        for rig in self.rigs.values():
            commands = rig.commands
            if not (commands and commands.stopped):
                kw |= {unit: self._limits_kw[unit] for unit in rig.units if unit in self._limits_kw}
            if commands and now <= rig.commanded_at + commands.valid_s:
                kw |= {**commands.setpoint_kw, **dict.fromkeys(commands.released, math.inf)}
                kvar |= commands.setpoint_kvar
                shed_kw |= commands.shed_kw
            rig.now = now
        return Targets(kw, kvar, shed_kw)

    def _followed(self, wanted: Targets, failures: Collection[Failure], now: float) -> Targets:
        """The set points that the units follow. A late unit follows those of an earlier poll."""
        commanded = self._commanded
        commanded.append((now, wanted))
        while len(commanded) > 1 and commanded[1][0] <= now - self._longest_delay_s:
            commanded.popleft()
        kw, kvar = dict(wanted.kw), dict(wanted.kvar)
        for failure in failures:
            if failure.kind == "late" and failure.value:
                due = [then for at, then in commanded if at <= now - failure.value]
                earlier = due[-1] if due else commanded[0][1]
                kw[failure.of] = earlier.kw.get(failure.of, 0.0)
                kvar[failure.of] = earlier.kvar.get(failure.of, 0.0)
        return Targets(kw, kvar, wanted.shed_kw)

    def _sample(self, now: float) -> None:
        kw, kvar, shed_kw = self._powers
        by_bus = {bus.id: shed_kw.get(bus.id, 0.0) for bus in self.true.buses}
        self._means.sample(now, kw=kw, kvar=kvar, shed_kw=by_bus)

    def _moment(self, now: float, ac: AcState | None) -> Moment:
        grid_kw = sum(self._powers.kw[unit.id] for unit in self.true.grid)
        if ac is None:
            return Moment(now, None, None, None, None, grid_kw)
        outside_pu = max(np.nan_to_num(ac.outside_band_pu).tolist(), key=abs)
        voltages_pu = ac.phase_voltage_pu.ravel()
        return Moment(
            time_s=now,
            lowest_pu=float(np.fmin.reduce(voltages_pu, initial=math.nan)),
            highest_pu=float(np.fmax.reduce(voltages_pu, initial=math.nan)),
            outside_band_pu=outside_pu,
            loading=float(np.fmax.reduce(ac.loading, initial=math.nan)),
            grid_kw=ac.substation_kw,
        )


class _SiteRig:
    """The rig of one site."""

    def __init__(self, units: Collection[str]) -> None:
        self.units = units
        self.commands: Commands | None = None
        self.unread: Readings | None = None
        self.now = self.commanded_at = 0.0

    def command(self, commands: Commands) -> None:
        self.commands = commands
        self.commanded_at = self.now

    def readings(self) -> Readings | None:
        readings, self.unread = self.unread, None
        return readings
