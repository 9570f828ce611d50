"""What the plant's node and a site's share: they obey operators, and keep a record."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args, get_type_hints

from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from dal_dispatch.case.slice import Slice
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import key_name, owners_key
from dal_dispatch.deployment.standing_order import StandingOrder
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.messages import (
    Change,
    Forecast,
    OperatorMessage,
    Order,
    PlantStatus,
    Sender,
    Session,
)
from dal_dispatch.plant.base import Phase
from dal_dispatch.plant.orders import stop_of
from dal_dispatch.plant.plant import Plant
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.ros.nodes.batteries import Batteries
from dal_dispatch.ros.nodes.dispatch_node import DispatchNode
from dal_dispatch.ros.nodes.numeric import StepTopics
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire import changes
from dal_dispatch.ros.wire.peer import Peer
from dal_dispatch.settings import CHANGEABLE, RosSettings

if TYPE_CHECKING:
    from dal_dispatch.field.site import Site


@dataclass(frozen=True)
class Storage:
    """Where a node keeps what must outlive it."""

    open_recorder: Callable[[RosSettings], Recorder]  # gets the settings with ROS's overrides
    standing_order: StandingOrder | None = None  # a run of `run` or of a launch file starts afresh


class OperatedNode(DispatchNode):
    """A node that takes operators' messages, publishes its status and records its steps.

    A subclass opens `recorder`, makes its state machine, and then calls `serve`.
    """

    def __init__(
        self, name: str, settings: RosSettings, keys: Mapping[str, bytes], storage: Storage
    ) -> None:
        super().__init__(name, settings, keys)
        self._stored_order = storage.standing_order
        self.standing = self._stored_order.load() if self._stored_order else ()
        self.failure: RunError | None = None
        self.recorder: Recorder
        self._ordered_at: dict[Sender | None, float] = {}
        self._status_topics: dict[Sender, tuple[Peer, str]] = {}
        self._last_taken: object = None
        self._is_mirroring = False
        self._logged: set[str] = set()

    def serve(self, machine: "Plant | Site", parts: Mapping[str, Slice], site: str | None) -> None:
        """Take the messages of operators on the topics of the plant, or of that site."""
        self.machine = machine
        self.faults = machine.faults
        self._is_plant = site is None
        self._batteries = Batteries(self, parts)
        self._step_topics = StepTopics(self, parts, self.settings)
        topic = functools.partial(names.plant_topic, site)
        key = self.key(key_name("operator", site) if site else key_name("operator"))
        self.operators = Peer(self, "an operator", key, self.faults, several=True)
        self._take_orders_from("operator", self.operators, topic)
        if site is not None:
            owner = Peer(self, "the owner", owners_key(self.keys), self.faults, several=True)
            self._take_orders_from("owner", owner, functools.partial(names.owner_topic, site))
        self.operators.listen(topic("forecast"), Forecast, self._take)
        self.operators.listen(topic("changes"), Change, self._take)
        for action in get_args(get_type_hints(Order)["action"]):
            self.create_service(Trigger, topic(action), functools.partial(self._on_call, action))
        for name, meaning in changes.LISTS.items():
            self.declare_changeable(name, meaning)
        self._mirror(Change())
        self._store_order()
        TIMERS.every(1.0, self.announce)
        TIMERS.every(1.0, self._log_problems)
        TIMERS.every(0.5, self._record_violations)

    def advance(self) -> None:
        """Let the state machine do what is due."""
        raise NotImplementedError

    def clock_s(self) -> float:
        """The clock that paces the steps."""
        return time.time()

    @property
    def is_done(self) -> bool:
        return self.machine.phase is Phase.DONE or self.failure is not None

    def status(self) -> PlantStatus:
        return self.machine.status()

    def announce(self) -> None:
        with self.informing("publishing the status"):
            self.publish_status()

    def publish_status(self) -> None:
        """Send the status to the operator and the owner, each with the id of their own stop."""
        status = self.status()
        for sender, (peer, topic) in self._status_topics.items():
            stop = stop_of(sender, self.machine.standing)
            ordered_at = self._ordered_at.get(sender)
            age_s = None if ordered_at is None else time.monotonic() - ordered_at
            order_id = stop.receipt if stop else ""
            peer.send(topic, replace(status, order_id=order_id, order_age_s=age_s))

    def record(self, step: StepRecord) -> None:
        with self.informing("recording a step"):
            self.recorder.add(step, self.machine.snapshot())
        with self.informing("publishing the batteries"):
            self._batteries.publish(step.delivery)
        with self.informing("publishing the numbers of a step"):
            self._step_topics.publish(step.reports, step.delivery)

    def values(self) -> Mapping[str, object]:
        status = self.status()
        return {
            "step": status.step,
            "phase": status.phase,
            "order": status.order,
            "recorded_steps": self.recorder.summary.values["steps"],
        }

    def errors(self) -> Sequence[str]:
        return self.status().violations

    def problems(self) -> Mapping[str, str]:
        own = {
            "the record": f"has a gap: {self.recorder.problem}" if self.recorder.problem else "",
            "an order": self._stored_order.problem if self._stored_order else "",
        }
        found = {**self.machine.problems(time.monotonic()), **own}
        return {source: text for source, text in found.items() if text}

    def change_parameters(self, values: Mapping[str, Any]) -> str:
        if self._is_mirroring:
            return ""
        try:
            return self._take(changes.change_from(values), mirror=False)
        except InputError as error:
            return " ".join(error.problems)

    def _take_orders_from(self, sender: Sender, peer: Peer, topic: Callable[[str], str]) -> None:
        """Listen to one sender's orders and sessions, and send it the status.

        The topic and its key decide who gave an order, whatever the message claims.
        """
        peer.advertise(topic("status"))
        peer.listen(topic("orders"), Order, lambda order: self._take(replace(order, by=sender)))
        peer.listen(topic("sessions"), Session, self._take)
        self._status_topics[sender] = peer, topic("status")

    def _take(self, message: OperatorMessage, *, mirror: bool = True) -> str:
        """Hand a message to the state machine. Returns why it was refused, or "" if it was not."""
        # A sender repeats its message until it sees the receipt.
        if not (message.receipt and message == self._last_taken):
            self._last_taken = message
            before = self.machine.standing
            self.machine.take(message, self.clock_s())
            self.advance()  # the devices first, then the disk, and only then the receipt
            if isinstance(message, Order) and self.machine.standing != before:
                self._ordered_at[message.by] = time.monotonic()
                self._store_order()
            self.recorder.save(self.machine.snapshot())
            if mirror and isinstance(message, Change) and not self.machine.refusal:
                self._mirror(message)
        self.announce()
        return self.machine.refusal

    def _record_violations(self) -> None:
        """Put each measured violation into the record when it begins, and not after the step."""
        if self.is_done:  # the last step's record has them
            return
        with self.informing("recording a violation"):
            self.recorder.add_violations(max(self.machine.step, 0), self.machine.violations)

    def _log_problems(self) -> None:
        """Log each problem when it begins, for whoever reads the journal and not /diagnostics."""
        with self.informing("logging the problems"):
            problems, errors = self.problems(), self.errors()
            for source in sorted(problems.keys() - self._logged):
                text = f"{source} {problems[source]}"
                if text in errors:
                    self.get_logger().error(printable(text, 400))
                else:
                    self.get_logger().warning(printable(text, 400))
            self._logged = set(problems)

    def _store_order(self) -> None:
        if self._stored_order:
            self._stored_order.store(self.machine.standing)

    def _mirror(self, change: Change) -> None:
        """Copy a change that came on a topic into the parameters, for `ros2 param get` to show."""
        status = self.machine.status()
        values = {name: None if change.link else getattr(change, name) for name in CHANGEABLE}
        values["links_down"] = ",".join(map(":".join, status.links_down))
        values["units_down"] = ",".join(status.units_down)
        self._is_mirroring = True
        self.set_parameters([Parameter(k, value=v) for k, v in values.items() if v is not None])
        self._is_mirroring = False

    def _on_call(self, action: Any, _: Any, response: Any) -> Any:
        is_private = self.settings.is_local and not (self.reach and self.reach.leak)
        # Sites that share a machine may have different owners, so theirs is never open.
        if self.keys and not (self.settings.insecure or (is_private and self._is_plant)):
            self.faults["unsigned service call refused"] += 1
            response.message = "A service call cannot be signed. Use `dal-dispatch send`."
        else:
            refusal = self._take(Order(action=action))
            response.success = not refusal
            response.message = refusal or f"{action} at step {self.machine.step}"
        return response
