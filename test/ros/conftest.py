"""Real processes, real rclpy and real DDS, on loopback. A missing rclpy is an error, not a skip."""

import contextlib
import itertools
import json
import socket
import sys
import time

import listener
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from machines import Network
from processes import PATIENCE_S, Processes
from std_msgs.msg import String
from support import chain

from dal_dispatch.case.writer import write_case
from dal_dispatch.ros.nodes.runtime import ros_context
from dal_dispatch.settings import RosSettings


@pytest.fixture
def domain():
    """A ROS domain that no other test has, far from those that runs pick for themselves."""
    with socket.socket(socket.AF_UNIX) as claim:
        for number in itertools.count(60):
            with contextlib.suppress(OSError):
                claim.bind(f"\0dal-dispatch-test/{number}")
                break
        yield number


@pytest.fixture
def start(tmp_path, domain, request):  # the domain stays claimed until the processes have ended
    with Processes(tmp_path) as processes:
        if request.config.getoption("--subscribe-to-all"):
            processes.command(sys.executable, listener.__file__, domain)
        yield processes


@pytest.fixture
def machines():
    """Makes so many machines on a network of their own. Name it before `start`, to outlast that."""
    with Network() as network:
        yield network


@pytest.fixture
def case(tmp_path):
    return write_case(chain(), tmp_path / "case")


class Probe:
    """A node of the test's own."""

    def __init__(self):
        self.node = rclpy.create_node("probe", namespace="dal")
        self.faults = {}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def _on_diagnostics(self, report):
        for status in report.status:
            self.faults.setdefault(status.name, {}).update(
                {item.key: item.value for item in status.values}
            )

    def collect(self, topic, kind=String, qos=50):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def until(self, condition, meanwhile=lambda: None):
        ends, due = time.monotonic() + PATIENCE_S, 0
        while not condition():
            assert time.monotonic() < ends, f"gave up waiting; diagnostics: {self.faults}"
            if time.monotonic() > due:
                meanwhile()
                due = time.monotonic() + 0.2
            rclpy.spin_once(self.node, timeout_sec=0.05)

    def sees(self, node, fault):
        return lambda: fault in self.faults.get(f"/dal/{node}", {})

    @staticmethod
    def read(message):
        return json.loads(message.data.split("\n")[0] or "{}")


@pytest.fixture
def probe(domain):
    with ros_context(RosSettings(domain_id=domain)):
        made = Probe()
        yield made
        made.node.destroy_node()
