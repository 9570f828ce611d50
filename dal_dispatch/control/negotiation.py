"""One step's rounds with the neighbours, from the measurement to a plan that can be issued.

Packets carry every cut link that their sender knows of. So the subsystems that can still talk come
to the same spanning tree, start their rounds again on it, and go on optimising together.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dal_dispatch.algorithms.method import Method, Plan
from dal_dispatch.arrays import Array
from dal_dispatch.case.neighbours import Link, link_between
from dal_dispatch.control.agreement import Agreement
from dal_dispatch.control.availability import Availability
from dal_dispatch.control.channel import NOTHING, Channel, Heard, LinkState
from dal_dispatch.control.cuts import LinkMonitor
from dal_dispatch.control.ending import Result, as_final, read_finals
from dal_dispatch.control.fallback import best_guesses, plan_alone
from dal_dispatch.control.rounds import Asynchronous, Lockstep
from dal_dispatch.messages import Confirmation, Measurement, Outcome, Packet
from dal_dispatch.qp.solvers import SolverError
from dal_dispatch.settings import Settings

_ROUNDS_IN_TURNS = 30  # and four more for each level of the spanning tree
_TRIAL_GAP = 0.02  # in multiples of the case's scale: a plan this near has answered a trial price
_ROUNDING_GAP = 0.1  # the same for a plan that is to be rounded, whose cost nobody compares
_TRIAL_ROUNDS = 15  # the most that admm spends on a trial, after news has crossed the network


@dataclass(frozen=True)
class Context:
    """The parts of a controller that last from one step's negotiation to the next."""

    method: Method
    settings: Settings
    availability: Availability
    monitor: LinkMonitor
    fingerprint: int
    faults: Counter[str]


class Negotiation:
    """A state machine: packets and the time go in, packets and at last a result come out."""

    def __init__(
        self, context: Context, measurement: Measurement, schedules: Mapping[str, Array], now: float
    ) -> None:
        settings = context.settings
        assert settings.deadline_s and settings.period_ms and settings.max_rounds
        self.measurement = measurement
        self._context = context
        self._schedules = dict(schedules)
        self._method = context.method
        self._name = context.method.part.name
        self._lockstep = settings.mode == "lockstep"
        self._max_rounds = settings.max_rounds
        self._now = now
        self._period_s = settings.period_ms / 1000
        left_s = settings.deadline_s if measurement.deadline_s is None else measurement.deadline_s
        self._deadline = now + left_s

        self.channels = {name: Channel(name, now, now + self._period_s) for name in schedules}
        self._pace = (Lockstep if self._lockstep else Asynchronous)(now, self._period_s)
        self._agreement = Agreement(self._method.part, settings)
        self._outgoing: list[tuple[str, Packet]] = []
        self._values: dict[str, Array] = {}  # of the current version's packets, by neighbour
        self._earlier_rounds = self._version = self._trial_began = 0
        self._confirmation: Confirmation | None = None
        self.plan: Plan | None = None
        self.result: Result | None = None
        self.residuals: list[tuple[int, float]] = []
        self._connect(frozenset())

    @property
    def rounds(self) -> int:
        return self._earlier_rounds + self._pace.round if self._lockstep else self._version

    @property
    def is_over(self) -> bool:
        return self.result is not None

    @property
    def wake_at(self) -> float:
        """When `advance` must be called again at the latest."""
        times = [c.repeat_at for c in self.channels.values() if self._needs_repeats(c)]
        if not self.result:
            times += [self._deadline, self._pace.wake_at]
        return min(times, default=math.inf)

    def receive(self, heard: Heard, now: float) -> None:
        """Take in a checked packet of this step."""
        packet = heard.packet
        channel = self.channels[packet.sender]
        if packet.incarnation < channel.incarnation:
            return
        has_restarted = self._context.monitor.shows_restart(channel, packet)
        channel.incarnation = packet.incarnation
        channel.heard_at = self._now = now
        if packet.round > 0:
            channel.received += 1
        if self.result:
            channel.store(heard, is_current=False)
        elif has_restarted:
            self._cut([channel], "restart in mid-step")
        elif packet.final or channel.state is not LinkState.CUT:
            if packet.final and link_between(self._name, channel.name) in packet.cuts - self._cuts:
                self._schedules[channel.name] = -heard.flows  # it has said what it holds
            if channel.state is not LinkState.CUT:
                self._learn_cuts(packet.cuts)
            channel.store(heard, is_current=packet.cuts == self._cuts)

    def advance(self, now: float) -> list[tuple[str, Packet]]:
        """Do all that can be done by now. Returns packets and whom they are for."""
        self._now = now
        if not self.result:
            self._cut_silent_links()
        if not self.result:
            self._pace.run(self, now)
        if not self.result and now >= self._deadline:
            self._context.faults["missed deadline"] += 1
            self._give_up("deadline")
        for channel in self.channels.values():
            if now >= channel.repeat_at and self._needs_repeats(channel):
                self._repeat(channel)
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    # A round, as the pace calls for it

    def in_use(self) -> list[Channel]:
        return [channel for channel in self.channels.values() if channel.state is LinkState.IN_USE]

    def is_active(self) -> bool:
        return self._context.availability.active(self.measurement.step, self._pace.round)

    def play(self) -> list[Channel]:
        linked = [
            channel for channel in self.in_use() if self._is_linked(channel, self._pace.round)
        ]
        if self._method.is_restless or (self._has_news and self._is_own_turn()):
            self._solve([channel.name for channel in linked])
        if self.plan is None or self.plan.solution.boundary is not self._method.boundary:
            self._cut(self.channels.values(), "no solution")
            self._give_up("abandoned")
        elif self._agreement.is_proof(self._confirmation):
            self._finish(Result.of_proof(self._agreement.records[self._version]), self._pace.round)
        else:
            for channel in linked:
                values = self._values_for(channel.name, self.plan)
                channel.outbox.append(
                    self._packet(channel, self._pace.round, values, self._confirmation)
                )
                self._send(channel, channel.outbox[-1])
        return linked

    def absorb(self, heard: Heard | None) -> None:
        """Give the method a neighbour's plan, if that is newer than the one that it has."""
        if (
            heard is None
            or not self.plan
            or self.plan.solution.boundary is not self._method.boundary
        ):
            return
        name = heard.packet.sender
        known = self._agreement.heard
        if name not in known or heard.packet.version > known[name].packet.version:
            known[name] = heard
            self._has_news = True
            self._method.absorb(name, heard.flows, heard.prices, heard.offer)

    def act_on_finals(self, channels: Iterable[Channel]) -> None:
        """Take these neighbours' final packets. End the step on a proof, or if none can come."""
        for channel in channels:
            channel.state = LinkState.FINISHED
        finished = (c for c in self.channels.values() if c.state is LinkState.FINISHED)
        finals = (channel.final.packet for channel in finished if channel.final)
        chosen = read_finals(finals, self._agreement.records, self._method.boundary)
        if not isinstance(chosen, bool):
            self._finish(Result.of_proof(chosen), self._pace.round + 1)
        elif self.rounds >= self._max_rounds:
            self._give_up("round_limit")
        elif not chosen:
            self._give_up("abandoned")

    def _is_own_turn(self) -> bool:
        """Whether to solve in this round. Where no round is ever missed, neighbours take turns.

        If all solved in every round, the odd and the even rounds would carry two separate
        exchanges on a tree, each of which gets there as fast as both. The deepest subsystems
        have the odd rounds. In a step that lasts, every round is used.
        """
        boundary, round_ = self._method.boundary, self._pace.round
        takes_turns = (
            self._lockstep
            and self._context.availability.is_certain
            and 1 < round_ <= _ROUNDS_IN_TURNS + 4 * boundary.height
            and len(boundary.links) > 0
            and not (boundary.has_loops or self._method.program.is_on_trial)
        )
        return not takes_turns or (round_ + boundary.height - boundary.depth) % 2 == 1

    def _solve(self, linked: list[str]) -> None:
        """Update the plan, unless it has settled, and confirm it if it can be confirmed."""
        method = self._method
        program = method.program
        # The gap is logged in each of the first 32 rounds, and then 16 times as the rounds double.
        is_logged = self.rounds % (1 << max(0, self.rounds.bit_length() - 5)) == 0
        is_needed = is_logged or program.is_on_trial or not method.is_restless
        gap = self._agreement.largest_gap(self.plan) if is_needed else math.inf
        whole_gap = gap if self._agreement.has_heard_all else math.inf
        if is_logged and whole_gap < math.inf:
            self._log(whole_gap)
        if program.is_on_trial and self.plan and self._has_answered_trial(whole_gap):
            program.end_trial(self.plan.solution)
            self._trial_began = self._version
            gap = math.inf
        # There is nothing to solve for while a neighbour is awaited, or an agreement is proved.
        must_solve = method.is_restless or not self._agreement.is_settled(gap)
        if must_solve:
            try:
                self.plan = method.iterate(linked)
            except SolverError:  # the last checked plan stands, and the next round tries again
                self._context.faults["solver failure"] += 1
                return
        assert self.plan
        is_inexact = self.plan.inner_gap > self._agreement.tolerance / 10
        self._has_news = program.is_on_trial or is_inexact or (must_solve and self._lockstep)
        version = self._version + 1
        confirmation = None if program.is_on_trial else self._agreement.judge(version, self.plan)
        # A new version is news, which the neighbours answer. So a repeat keeps its old one.
        is_counting = program.is_on_trial and self._agreement.has_heard_all
        if must_solve or is_counting or confirmation != self._confirmation:
            self._version = version
            self._confirmation = confirmation
            self._values.clear()

    def _log(self, gap: float) -> None:
        round_ = self.rounds - 1 if self._lockstep else self.rounds
        if self.residuals and self.residuals[-1][0] == round_:
            self.residuals.pop()
        self.residuals.append((round_, gap))

    def _has_answered_trial(self, gap: float) -> bool:
        """Whether the plan is good enough an answer to a trial of `Directions` or a `Switch`."""
        height = self._method.boundary.height
        if self._method.program.seeks_directions:
            least_rounds, largest_gap = 2 * height, _TRIAL_GAP
        else:
            least_rounds, largest_gap = height, _ROUNDING_GAP
        rounds = self._version - self._trial_began - least_rounds
        # What admm has left to settle by then is mostly ties, which change no cost.
        is_overdue = rounds > _TRIAL_ROUNDS and gap < math.inf and not self._method.is_restless
        return rounds > 0 and (gap < largest_gap or is_overdue)

    # Cuts

    @property
    def _cuts(self) -> frozenset[Link]:
        return self._method.boundary.cuts

    def _cut_silent_links(self) -> None:
        while not self.result and (
            silent := self._context.monitor.silent(self.in_use(), self._now)
        ):
            # A final packet still counts, though the one before it will never come.
            self.act_on_finals(channel for channel in silent if channel.final)
            if not self.result:
                self._cut([channel for channel in silent if not channel.final], "silence")

    def _cut(self, channels: Iterable[Channel], cause: str) -> None:
        names = [channel.name for channel in channels if channel.state is not LinkState.CUT]
        self._context.faults.update(f"{cause}: link to {name}" for name in names)
        self._learn_cuts(frozenset(link_between(self._name, name) for name in names))

    def _learn_cuts(self, cuts: frozenset[Link]) -> None:
        if not cuts <= self._cuts:
            self._connect(self._cuts | cuts)
            for channel in self.channels.values():
                channel.repeat_at = self._now

    def _connect(self, cuts: frozenset[Link]) -> None:
        """Start the rounds again on the spanning tree that is left without these links."""
        boundary = self._method.boundary_without(cuts)
        self._has_news = True
        self._trial_began = self._version
        self._confirmation = None
        self._earlier_rounds += self._pace.round
        self._pace.restart(self._now)
        self._method.connect(boundary, self._schedules)
        self._agreement.restart(boundary)
        for name, channel in self.channels.items():
            state = LinkState.IN_USE if name in boundary.links else LinkState.SPARE
            channel.restart(LinkState.CUT if link_between(self._name, name) in cuts else state)

    # Endings

    def _give_up(self, outcome: Outcome) -> None:
        """End the step without an agreement, on the best guess of the boundary flows."""
        method = self._method
        heard = self._agreement.heard
        flows = best_guesses(method.boundary, self.plan, heard, self.channels, self._schedules)
        plan = plan_alone(method, self.measurement, flows, self._context.settings.solver)
        if plan is None:
            self._context.faults["solver failure"] += 1
        self._finish(Result(outcome, plan), self._pace.round + 1)

    def _finish(self, result: Result, first_round: int) -> None:
        self.result = result
        for name, channel in self.channels.items():
            # In lockstep a final packet waits, like any other, for a round with a working link.
            due = next(k for k in itertools.count(first_round) if self._is_linked(channel, k))
            idle = self._method.boundary.without_flows(self._schedules[name])
            channel.outbox.append(as_final(self._packet(channel, due), name, result, idle))
            self._send(channel, channel.outbox[-1])

    # Packets

    def _values_for(self, neighbour: str, plan: Plan) -> Array:
        if neighbour not in self._values:
            rows = self._method.boundary.links[neighbour]
            parts = [
                plan.solution.flows[rows].ravel(),
                plan.prices[rows].ravel(),
                self._method.offer(neighbour),
                self._agreement.checkpoint(neighbour),
            ]
            self._values[neighbour] = np.concatenate(parts)
        return self._values[neighbour]

    def _is_linked(self, channel: Channel, round_: int) -> bool:
        return self._context.availability.linked(channel.name, self.measurement.step, round_)

    def _packet(
        self,
        channel: Channel,
        round_: int,
        values: Array = NOTHING,
        confirmation: Confirmation | None = None,
    ) -> Packet:
        return Packet(
            sender=self._name,
            fingerprint=self._context.fingerprint,
            run=self.measurement.run,
            step=self.measurement.step,
            incarnation=self._context.monitor.incarnation,
            your_incarnation=channel.incarnation,
            round=round_,
            version=self._version,
            values=values,
            confirmation=confirmation,
            cuts=self._cuts,
        )

    def _needs_repeats(self, channel: Channel) -> bool:
        """Whether to keep sending. After the step, only to a neighbour that may still wait."""
        if not self.result:
            return True
        return not channel.final and self._now - channel.heard_at <= self._context.monitor.silence_s

    def _repeat(self, channel: Channel) -> None:
        """Send again what may have been lost, or else a sign of life."""
        packets = channel.unconfirmed() if self._lockstep else []
        if self.result:
            packets = [*(packet for packet in packets if not packet.final), channel.outbox[-1]]
        for packet in packets or [self._packet(channel, 0)]:
            self._send(channel, packet)

    def _send(self, channel: Channel, packet: Packet) -> None:
        self._outgoing.append((channel.name, packet))
        channel.repeat_at = self._now + self._period_s
        if packet.round > 0:
            channel.sent += 1
        channel.sent_bytes += packet.size
