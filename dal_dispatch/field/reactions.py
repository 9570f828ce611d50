"""How a site answers its sensors within a step.

A broken limit is relieved at once with the site's own units. When the readings have settled, the
sites work out the model's power flow for them, which gives the biases. If those have moved, or a
unit has stopped or begun to obey, the site calls a new agreement.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from dal_dispatch.case.slice import Slice
from dal_dispatch.control.controller import Controller
from dal_dispatch.field.calls import Calls
from dal_dispatch.field.clocks import HARMLESS
from dal_dispatch.field.shared_flow import SharedFlow
from dal_dispatch.field.site_plant import SitePlant
from dal_dispatch.field.steady_state import SteadyState
from dal_dispatch.messages import Measurement, Packet
from dal_dispatch.plant.base import Phase
from dal_dispatch.plant.meters import Breach
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import Sensor

_AGREEMENTS_A_STEP = 6  # in the long run
_FLOWS_A_STEP = 12
_LAST_CALL_S = 10.0  # before the end of a step
_SLIGHT_PU = 0.008  # a smaller breach waits for the power flow
_SLIGHT_SHARE = 0.04  # the same for a power
_GONE_AFTER_S = 10.0  # without a heartbeat


class Reactions:
    """Decides when a site relieves a limit, calls a power flow, or calls a new agreement.

    Call `begin_step`, and then `receive` with the step's packets and `advance`.
    """

    def __init__(
        self, part: Slice, settings: RosSettings, plant: SitePlant, incarnation: int
    ) -> None:
        self._part = part
        self._settings = settings
        self._incarnation = incarnation
        self._plant = plant
        self._feedback = plant.feedback
        self._corrections = plant.feedback.corrections[part.name]
        period_s = plant.calendar.period_s
        steady_s = plant.patience.steady_s
        self._agreements = Calls(period_s, _AGREEMENTS_A_STEP, settings.replan_s or 0.0)
        self._flows = Calls(period_s, _FLOWS_A_STEP, steady_s)
        self._flow: SharedFlow | None = None  # most sites never need one
        self._compared: Mapping[Sensor, float] | None = None  # None until this plan is compared
        self._comparing: Mapping[Sensor, float] = {}  # with the power flow that is running
        self._steady_state = SteadyState(steady_s, part.scale.power_kw)
        self._relief_at = -math.inf
        self._relieved: dict[Sensor, float] = {}  # the readings that relief has answered
        self._broken_since: float | None = None
        self._has_breach = False  # that no agreement has answered
        self._is_breach_compared = False
        self._agreed_version = 0
        self._heard_at: dict[str, float] = {}  # by neighbour
        self._gone: set[str] = set()

    def begin_step(self, controller: Controller, measurement: Measurement) -> None:
        """Note that the step's first agreement has begun, on this measurement."""
        self._controller = controller
        self._numbered = measurement
        self._agreements.number = self._flows.number = 0
        if self._flow:
            self._flow.is_running = False
        self._note_agreement()

    @property
    def agreement_begins(self) -> float:
        """The share of the step that was over when the newest agreement was called."""
        return self._agreements.begins

    @property
    def until_last_call_s(self) -> float:
        """The time until the step is too near its end for another agreement."""
        return self._left_s() - min(_LAST_CALL_S, HARMLESS * self._plant.calendar.period_s)

    def ask_for_agreement(self) -> None:
        """Call a new agreement as soon as the rate allows, since a limit has changed."""
        self._has_breach = self._is_breach_compared = True

    def hear(self, neighbour: str, now: float) -> None:
        """Note a neighbour's heartbeat."""
        self._heard_at[neighbour] = now

    def receive(self, packet: Packet, now: float) -> None:
        """Take a packet of the current step, and join its call if that is a newer one."""
        calls = self._flows if packet.is_power_flow else self._agreements
        if calls.is_newer(packet.call):
            join = self._start_flow if packet.is_power_flow else self._agree_again
            join(packet.call, now)
        if packet.call != calls.number:
            return
        if not packet.is_power_flow:
            self._controller.receive(packet, now)
        elif self._flow:
            self._flow.receive(packet, now)

    def stamped(self, packets: list[tuple[str, Packet]]) -> list[tuple[str, Packet]]:
        """Return the controller's packets with the number of their agreement."""
        return [(name, packet._replace(call=self._agreements.number)) for name, packet in packets]

    def advance(self, now: float) -> tuple[list[tuple[str, Packet]], float]:
        """Do what is due. Returns the packets of the power flow, and when to call again."""
        self._relieve(now)
        self._watch_neighbours(now)
        compliance = self._feedback.compliance
        if self._agreements.number and self._is_agreeing():
            self._steady_state.restart(now)
        moved_at = now if compliance.is_undecided else compliance.moved_at
        self._steady_state.note(self._feedback.measured, moved_at, now)
        has_time = self.until_last_call_s > 0
        if has_time and self._plant.phase is Phase.DELIVERING and not self._is_busy():
            self._call(now)
        if not (self._flow and self._flows.number):
            return [], math.inf
        was_running = self._flow.is_running
        packets, wake_at = self._flow.advance(now)
        if was_running and not self._flow.is_running:
            self._learn(self._flow.modelled)
            wake_at = now
        stamped = [
            (name, packet._replace(call=self._flows.number, is_power_flow=True))
            for name, packet in packets
        ]
        return stamped, wake_at

    def _watch_neighbours(self, now: float) -> None:
        """Ask for an agreement when a neighbour dies or returns, since its devices then move.

        What that does to its own buses, no sensor of ours can show.
        """
        if not self._part.fallback:
            return
        period_s = self._plant.calendar.period_s
        silence_s = max(self._settings.silence_s or 0.0, min(_GONE_AFTER_S, period_s / 2))
        gone = {name for name, at in self._heard_at.items() if now - at > silence_s}
        if gone != self._gone:
            self._gone = gone
            self.ask_for_agreement()

    def _relieve(self, now: float) -> None:
        if not (self._feedback.breaches and self._settings.replan_s):
            self._broken_since = None
            return
        # The readings may be older than the last agreement, or its units still on their way.
        patience = self._plant.patience
        is_moving = self._feedback.compliance.is_settling
        if now < self._plant.agreed_at + (patience.settling_s if is_moving else patience.steady_s):
            self._broken_since = None
            return
        self._has_breach = True
        if self._broken_since is None:
            self._broken_since = now
        # A slight breach waits for the power flow. Relief would move the feeder away from the
        # point at which the bias has to be learned, and the next plan would break the limit again.
        is_slight = all(map(self._is_slight, self._feedback.breaches))
        may_wait = is_slight and now < self._broken_since + 3 * patience.steady_s
        if now >= self._relief_at and not may_wait:
            self._relief_at = now + self._settings.replan_s
            self._plant.relieve(self._unanswered_breaches(), now)

    def _unanswered_breaches(self) -> list[Breach]:
        """Take the breaches that relief is to answer, which it does once for each reading.

        A reading that relief has not moved is stuck, or out of the reach of the site's units.
        """
        found = []
        for breach in self._feedback.breaches:
            reading = {breach.sensor: self._feedback.measured[breach.sensor]}
            if self._steady_state.has_moved(reading, self._relieved):
                self._relieved |= reading
                found.append(breach)
        return found

    def _is_slight(self, breach: Breach) -> bool:
        if breach.sensor.quantity == "voltage_pu":
            return abs(breach.excess) < _SLIGHT_PU
        return abs(breach.excess) < _SLIGHT_SHARE * abs(self._feedback.measured[breach.sensor])

    def _call(self, now: float) -> None:
        """Start a power flow or an agreement, if one is wanted and the rate allows it."""
        compliance = self._feedback.compliance
        elapsed_s = self._plant.elapsed_s
        has_news = compliance.version != self._agreed_version and not compliance.is_undecided
        has_news |= self._corrections.has_news()
        # A breach waits for the power flow, or else the new plan might repeat the old one.
        has_news |= self._has_breach and (self._is_breach_compared or not self._can_compare())
        may_agree = self._settings.replan_s and self._agreements.allows(
            now, is_urgent=self._has_breach
        )
        if has_news and may_agree:
            self._agree_again(self._agreements.next_number(elapsed_s), now)
        elif self._is_flow_due(now):
            self._start_flow(self._flows.next_number(elapsed_s), now)

    def _is_flow_due(self, now: float) -> bool:
        plant = self._plant
        is_early = now < plant.agreed_at + min(plant.patience.steady_s, plant.calendar.period_s / 4)
        if is_early or not (self._can_compare() and self._steady_state.is_usable(now)):
            return False
        is_urgent = self._compared is None or (self._has_breach and not self._is_breach_compared)
        has_moved = self._steady_state.has_moved(self._feedback.measured, self._compared or {})
        return (is_urgent or has_moved) and self._flows.allows(now, is_urgent=is_urgent)

    def _can_compare(self) -> bool:
        """Whether the site has a sensor for which its model gives a value."""
        is_ac = self._part.case.network == "ac"
        return any(is_ac or s.quantity.endswith("_kw") for s in self._feedback.measured)

    def _start_flow(self, number: int, now: float) -> None:
        self._flow = self._flow or SharedFlow(self._part, self._settings, self._incarnation)
        self._flows.join(number, now, is_new=not self._flow.is_running)
        self._comparing = self._feedback.measured if self._steady_state.is_usable(now) else {}
        state, powers = self._plant.operating_point()
        self._flow.start(self._as_numbered(state), powers, self._controller.schedules, now)

    def _learn(self, modelled: Mapping[Sensor, float]) -> None:
        if not self._comparing:  # it has only taken part for a neighbour's sake
            return
        self._compared = self._comparing
        self._is_breach_compared = self._has_breach
        if modelled:
            self._feedback.learn(self._comparing, modelled)
        else:
            self._plant.faults["no power flow to compare the sensors with"] += 1

    def _agree_again(self, number: int, now: float) -> None:
        self._agreements.join(number, now, is_new=not self._is_agreeing())
        self._controller.agree_again(self._as_numbered(self._plant.measure_again()), now)
        self._note_agreement()

    def _note_agreement(self) -> None:
        self._corrections.note_agreement()
        self._agreed_version = self._feedback.compliance.version
        self._has_breach = self._is_breach_compared = False
        self._compared = None
        self._relieved = {}

    def _as_numbered(self, measurement: Measurement) -> Measurement:
        """Return a measurement with the packets' run and step, and half the time that is left."""
        assert self._settings.deadline_s
        deadline_s = min(self._settings.deadline_s, max(self._left_s(), 0.0) / 2)
        run, step = self._numbered.run, self._numbered.step
        return replace(measurement, run=run, step=step, deadline_s=deadline_s)

    def _left_s(self) -> float:
        return self._plant.calendar.period_s - self._plant.elapsed_s

    def _is_agreeing(self) -> bool:
        return self._controller.status().state == "working"

    def _is_busy(self) -> bool:
        return self._is_agreeing() or bool(self._flow and self._flow.is_running)
