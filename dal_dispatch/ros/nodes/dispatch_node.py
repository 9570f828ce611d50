"""What all our nodes share: settings as parameters, and faults on /diagnostics."""

import contextlib
import dataclasses
import time
import traceback
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from dal_dispatch.configure import as_plain, typed_options
from dal_dispatch.deployment.discovery import require_protection
from dal_dispatch.errors import InputError
from dal_dispatch.options import options
from dal_dispatch.ros.nodes.runtime import Reach
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire.peer import NO_EVENTS, Peer
from dal_dispatch.settings import CHANGEABLE, RosSettings

# These have had their effect before a node exists to read a parameter.
_FIXED = (
    "horizon",
    "network",
    "devices",
    "emulate",
    "rigs",
    "namespace",
    "domain_id",
    "discovery",
    "peers",
    "insecure",
    "executor",
)
_WARN_FOR_S = 10.0


class DispatchNode(Node):
    """A node with a parameter for every setting, and a fault counter."""

    def __init__(self, name: str, settings: RosSettings, keys: Mapping[str, bytes]) -> None:
        # Parameter services cannot be signed, so a node with keys has none.
        super().__init__(name, namespace=settings.namespace, start_parameter_services=not keys)
        self.settings = self._declare(settings)
        self.keys = keys
        require_protection(self.settings, has_keys=bool(keys))  # parameters may have changed it
        self._changeable = set(CHANGEABLE)
        self.add_on_set_parameters_callback(self._on_set_parameters)
        self.faults: Counter[str] = Counter()
        self.reach: Reach | None = None  # set by `hosting.host`
        self._needed: list[Peer] = []
        self._reported_faults: Counter[str] = Counter()
        self._latest_faults = ""  # the text of a warning that lasts for _WARN_FOR_S
        self._latest_faults_at = -_WARN_FOR_S
        self._diagnostics = self.create_publisher(
            DiagnosticArray, "/diagnostics", 10, event_callbacks=NO_EVENTS
        )
        TIMERS.every(1.0, self._diagnose)

    def peer(self, name: str, key_name: str) -> Peer:
        """Add a node that this one needs. `has_found_everyone` waits for it."""
        peer = Peer(self, name, self.key(key_name), self.faults)
        self._needed.append(peer)
        return peer

    def key(self, name: str) -> bytes | None:
        if self.keys and name not in self.keys:
            raise InputError(f"the bundle has no key for {name}. Split the case again.")
        return self.keys.get(name)

    @property
    def has_found_everyone(self) -> bool:
        return all(peer.is_connected for peer in self._needed)

    @contextlib.contextmanager
    def informing(self, task: str) -> Iterator[None]:
        """Guard a block that only reports or records, so that its failure cannot stop dispatch.

        An exception is counted as a fault, and logged the first time.
        """
        try:
            yield
        except Exception:
            fault = f"{task} failed"
            if not self.faults[fault]:
                self.get_logger().error(f"{fault}: {traceback.format_exc()}")
            self.faults[fault] += 1

    def problems(self) -> Mapping[str, str]:
        """What is wrong right now, by source."""
        return {}

    def errors(self) -> Sequence[str]:
        """The limits of the network that are measured to be broken right now."""
        return ()

    def values(self) -> Mapping[str, object]:
        """Figures for /diagnostics, which a healthy node shows too."""
        return {}

    @property
    def is_done(self) -> bool:
        return False

    def declare_changeable(self, name: str, meaning: str) -> None:
        """Declare a parameter that is no setting, and so can only be set during the run."""
        about = ParameterDescriptor(description=meaning, dynamic_typing=True)
        self.declare_parameter(name, "", about, ignore_override=True)
        self._changeable.add(name)

    def change_parameters(self, values: Mapping[str, Any]) -> str:
        """Take new values during the run. Returns the reason if they are refused."""
        plant = f"{self.get_namespace()}/plant"
        return f"Set {min(values)} on {plant}, which records the change and hands it on."

    def close(self) -> None:
        """Leave things safe. Called once, before the node is destroyed."""

    def _declare(self, settings: RosSettings) -> RosSettings:
        """Declare a parameter for each setting. Returns the settings with ROS's overrides."""
        plain = as_plain(settings)
        given: dict[str, Any] = {}
        for name, option in options(RosSettings).items():
            value = plain.get(name, "")
            value = ",".join(value) if isinstance(value, list) else value
            # Typed loosely: launch and YAML hand over 2 for a double, and 1e-5 as a string.
            about = ParameterDescriptor(
                description=option.help, read_only=name not in CHANGEABLE, dynamic_typing=True
            )
            if (found := self.declare_parameter(name, value, about).value) != value:
                given[name] = found
        if self.get_parameter("use_sim_time").value:
            given["clock"] = "sim"
        typed = typed_options(RosSettings, given)
        for name in _FIXED:
            if name in typed and typed[name] != getattr(settings, name):
                raise InputError(
                    f"{name} cannot be set as a ROS parameter. Give it as a flag, or to split."
                )
        return dataclasses.replace(settings, **typed)

    def _on_set_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        values = {item.name: item.value for item in parameters if item.name in self._changeable}
        reason = self.change_parameters(values) if values else ""
        return SetParametersResult(successful=not reason, reason=reason)

    def _diagnose(self) -> None:
        problems = dict(self.reach.problems()) if self.reach else {}
        values: Mapping[str, object] = {}
        errors: Sequence[str] = ()
        with self.informing("gathering the diagnostics"):
            errors = self.errors()
            problems |= self.problems()
            values = self.values()
        with self.informing("publishing the diagnostics"):
            self._publish_diagnostics(values, problems, errors)

    def _publish_diagnostics(
        self, values: Mapping[str, object], problems: Mapping[str, str], errors: Sequence[str]
    ) -> None:
        if fresh := self.faults - self._reported_faults:
            for fault in fresh.keys() - self._reported_faults.keys():
                self.get_logger().warning(ascii(fault)[1:-1])  # escaped, but without quotes
            self._reported_faults = self.faults.copy()
            self._latest_faults = "; ".join(fresh)
            self._latest_faults_at = time.monotonic()
        is_recent = time.monotonic() - self._latest_faults_at < _WARN_FOR_S
        warnings = [self._latest_faults] if is_recent else []
        warnings += [f"{source} {text}" for source, text in problems.items()]
        texts = [*errors, *(text for text in warnings if text not in errors)]
        level = DiagnosticStatus.WARN if texts else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if errors else level,
            name=self.get_fully_qualified_name(),
            message="; ".join(texts) or "OK",
            values=[
                KeyValue(key=key, value=str(value))
                for table in (values, self.faults, problems)
                for key, value in table.items()
            ],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
