"""One subsystem's controller: the loop of Algorithm 1 as a state machine without I/O."""

import math
import zlib
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dal_dispatch.algorithms.admm import Admm
from dal_dispatch.algorithms.dal import Dal
from dal_dispatch.algorithms.method import Method
from dal_dispatch.arrays import Array
from dal_dispatch.case.neighbours import link_between
from dal_dispatch.case.slice import Slice
from dal_dispatch.control.availability import Availability
from dal_dispatch.control.channel import Heard, take_apart
from dal_dispatch.control.cuts import LinkMonitor
from dal_dispatch.control.ending import Result
from dal_dispatch.control.fallback import aged, plan_alone
from dal_dispatch.control.negotiation import Context, Negotiation
from dal_dispatch.control.own_feedback import OwnFeedback
from dal_dispatch.control.setpoints import first_step
from dal_dispatch.errors import InputError
from dal_dispatch.messages import Measurement, Packet, Rejected, Setpoints, Status
from dal_dispatch.network.model import Network
from dal_dispatch.network.transport import Transport
from dal_dispatch.settings import Settings
from dal_dispatch.state import Sensor, State

# Neighbours that differ in any of these would agree on nonsense, or wait for each other for ever.
_SHARED = (
    "algorithm",
    "network",
    "mode",
    "stop",
    "tolerance",
    "penalty",
    "eta",
    "momentum_cap",
    "lines",
    "max_rounds",
    "seed",
    "link_up",
    "activity",
    "links",
    "subsystems",
)


class Output(NamedTuple):
    packets: list[tuple[str, Packet]]  # each with the neighbour that it is for
    reply: Setpoints | Status | None  # for the plant
    wake_at: float


class Coupled(NamedTuple):
    """The planned flows and prices on the lines to one neighbour, by line and step.

    A flow is positive into this subsystem.
    """

    lines: list[int]  # by their places in the case
    flow_kw: Array
    price_per_kwh: Array


class Controller:
    """Agrees with its neighbours on each step's plan, and turns it into set points.

    Give it what arrives with `measure` and `receive`, then call `advance`. `incarnation` must be
    above zero and grow with each restart. `settings` must have been fitted.
    """

    def __init__(self, part: Slice, settings: Settings, incarnation: int) -> None:
        self.part = part
        self.faults: Counter[str] = Counter()  # since the start, by kind and source
        self._reported: Counter[str] = Counter()
        self._method = _method(part, settings)
        shared = ascii([part.fingerprint, *(getattr(settings, name) for name in _SHARED)])
        self._context = Context(
            self._method,
            settings,
            Availability(part, settings),
            LinkMonitor(part.name, settings, incarnation),
            zlib.crc32(shared.encode()),
            self.faults,
        )
        self._whole = self._method.boundary_without(frozenset())
        self._early: dict[str, deque[Heard]] = {
            name: deque(maxlen=4) for name in self._whole.direct
        }
        self._schedules: dict[str, Array] = {}
        self._step: Negotiation | None = None
        self._setpoints: Setpoints | None = None
        self._outcome = ""
        self._feedback: OwnFeedback | None = None  # once a measurement has had sensors' values
        self._past_runs: deque[int] = deque(maxlen=16)
        self._owes_reply = False

    def measure(self, measurement: Measurement, now: float) -> None:
        """Start a new step. A repeated measurement asks for the set points, or a sign of life."""
        last = self._step.measurement if self._step else None
        if last and (measurement.run, measurement.step) == (last.run, last.step):
            self._owes_reply = True
            return
        if measurement.run in self._past_runs:
            return
        elapsed = None  # steps since the last measurement, if that was of the same run
        if last and measurement.run == last.run:
            elapsed = measurement.step - last.step
            if elapsed < 0:
                return
        elif last:
            self._past_runs.append(last.run)
        self._schedules = {
            name: aged(self._schedules[name], elapsed, self._whole)
            if elapsed
            else np.zeros((len(rows), self.part.case.horizon))
            for name, rows in self._whole.direct.items()
        }
        if measurement.by_sensor() or measurement.power_kvar:
            self._feedback = self._feedback or OwnFeedback(self.part)
        if self._feedback:
            measurement = self._feedback.corrected(measurement, self.expected())
            self.faults.update(self._feedback.faults())
        self._begin(measurement, elapsed, now)
        for queue in self._early.values():
            for _ in range(len(queue)):
                self._route(queue.popleft(), now)

    def agree_again(
        self, measurement: Measurement, now: float, schedules: Mapping[str, Array] | None = None
    ) -> None:
        """Start another agreement in the place of the last, without moving on by a step.

        The caller has to keep the packets of the two apart. Lines that are cut hold `schedules`, or
        else their last agreed ones.
        """
        self._schedules = dict(schedules or self._schedules)
        self._begin(measurement, 0 if self._step else None, now)

    def receive(self, packet: Packet, now: float) -> None:
        """Take in a neighbour's packet, or count why it cannot be used."""
        try:
            if packet.fingerprint != self._context.fingerprint:
                raise Rejected("other case or algorithm")
            self._route(take_apart(packet, self._method), now)
            self._context.monitor.hear(packet.sender)
        except Rejected as fault:
            self.faults[f"{fault}: message from {packet.sender}"] += 1

    def advance(self, now: float) -> Output:
        """Do the work that is due."""
        if self._step is None:
            return Output([], None, math.inf)
        packets = self._step.advance(now)
        if self._step.result and not self._setpoints:
            self._setpoints = self._conclude(self._step, self._step.result)
            self._owes_reply = True
        reply = (self._setpoints or self.status()) if self._owes_reply else None
        self._owes_reply = False
        return Output(packets, reply, self._step.wake_at)

    def status(self) -> Status:
        if self._step is None:
            return Status(subsystem=self.part.name, state="idle")
        measurement = self._step.measurement
        return Status(
            subsystem=self.part.name,
            state="idle" if self._setpoints else "working",
            run=measurement.run,
            step=measurement.step,
            rounds=self._step.rounds,
            outcome=self._outcome,
            soc=measurement.soc,
        )

    def replan(self, state: State) -> Setpoints | None:
        """Plan alone for a newer state of the same step, holding the issued boundary flows."""
        if not (self._setpoints and self._step and self._step.result and self._step.result.plan):
            return None
        issued = self._step.result.plan
        rows = issued.solution.boundary.direct
        flows = {name: issued.v[rows[name]] for name in rows}
        prices = None
        if self._step.result.record:
            prices = {name: issued.prices[rows[name]] for name in self._step.result.agreed}
        solver = self._context.settings.solver
        if not (plan := plan_alone(self._method, state, flows, solver, prices)):
            return None
        return replace(self._setpoints, **first_step(self.part, plan, state, ()))

    def wait_for(self, neighbour: str, now: float) -> None:
        """Count a neighbour's silence from now, since its step has not begun."""
        self._context.monitor.hear(neighbour)
        if self._step and not self._step.result:
            self._step.channels[neighbour].heard_at = now

    def coupled(self, neighbour: str) -> Coupled | None:
        """The current plan for the lines to a neighbour, if there is one."""
        if not (self._step and self._step.plan):
            return None
        plan, scale = self._step.plan, self.part.scale
        rows = plan.solution.boundary.active_power(plan.solution.boundary.direct[neighbour])
        lines = [port.line for port in self.part.ports if port.neighbour == neighbour]
        return Coupled(lines, plan.v[rows] * scale.power_kw, plan.prices[rows] * scale.price)

    def expected(self) -> dict[Sensor, float]:
        """Return what sensors would show under the agreed plan, or nothing if there is none."""
        result = self._step.result if self._step else None
        return result.record.plan.solution.sensors() if result and result.record else {}

    @property
    def schedules(self) -> Mapping[str, Array]:
        """What the lines to each neighbour hold if it falls silent."""
        return self._schedules

    @property
    def gap_kw(self) -> float | None:
        """The largest disagreement with a neighbour, as last worked out in this step."""
        if not (self._step and self._step.residuals):
            return None
        return self._step.residuals[-1][1] * self.part.scale.power_kw

    @property
    def solver_s(self) -> float:
        """The time that its QP has taken since the start."""
        return self._method.program.solver_s

    def _begin(self, measurement: Measurement, shift: int | None, now: float) -> None:
        self._method.begin(measurement, shift if self._context.settings.warm_start else None)
        self._step = Negotiation(self._context, measurement, self._schedules, now)
        self._setpoints = None
        self._owes_reply = False

    def _route(self, heard: Heard, now: float) -> None:
        """Pass a packet to the current step, keep it for a later one, or drop an old one."""
        packet = heard.packet
        current = self._step.measurement if self._step else None
        if self._step and current and (packet.run, packet.step) == (current.run, current.step):
            self._step.receive(heard, now)
        elif not current or packet.run != current.run or packet.step > current.step:
            self._early[packet.sender].append(heard)  # its measurement may be ahead of ours

    def _conclude(self, step: Negotiation, result: Result) -> Setpoints:
        agreed = result.agreed
        self._schedules |= agreed
        self._outcome = result.outcome
        faults = self.faults - self._reported
        self._reported = self.faults.copy()
        setpoints = Setpoints(
            subsystem=self.part.name,
            run=step.measurement.run,
            step=step.measurement.step,
            outcome=result.outcome,
            rounds=step.rounds,
            traffic={name: (c.sent, c.received, c.sent_bytes) for name, c in step.channels.items()},
            residuals_kw=[(k, gap * self.part.scale.power_kw) for k, gap in step.residuals],
            faults=dict(faults),
            **first_step(self.part, result.plan, step.measurement, agreed),
        )
        return self._feedback.with_trials(setpoints) if self._feedback else setpoints


def _network(part: Slice, *, is_ac: bool) -> Network:
    if not is_ac:
        return Transport(part)
    from dal_dispatch.network.ac import Ac  # it needs SciPy, which is slow to import

    return Ac(part)


def _method(part: Slice, settings: Settings) -> Method:
    assert settings.penalty is not None and settings.tolerance is not None
    penalty = settings.penalty * part.scale.power_kw / part.scale.price
    is_ac = (settings.network or part.case.network) == "ac"
    if is_ac and part.case.network != "ac":
        raise InputError("network is ac, but the case was split for transport. Split it again.")
    if settings.algorithm in ("admm", "central"):
        network = _network(part, is_ac=is_ac)
        tolerance = settings.tolerance / part.scale.power_kw
        return Admm(network, penalty=penalty, tolerance=tolerance, solver=settings.solver)
    etas = {link_between(*item.between): item.eta for item in settings.lines}
    ends = {port.line: (port.bus, port.far_bus) for port in part.ports}
    ends |= {
        n: (line.from_bus, line.to_bus)
        for n, line in zip(part.line_numbers, part.case.lines, strict=True)
    }
    return Dal(
        part,
        penalty=penalty,
        solver=settings.solver,
        etas={line: etas.get(link_between(*buses), settings.eta) for line, buses in ends.items()},
        momentum_cap=settings.momentum_cap if settings.algorithm == "acdal" else 0.0,
    )
