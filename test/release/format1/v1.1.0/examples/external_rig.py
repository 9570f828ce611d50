"""A rig for one subsystem of ring6: a battery that delivers only 90% of what it is told.

dal-dispatch run ring6 --rigs works --domain-id 7 &
ROS_DOMAIN_ID=7 ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST python examples/external_rig.py
"""

import contextlib
import json
import math
import time

import rclpy
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from std_msgs.msg import String

BATTERY, CAPACITY_KWH = "flow_battery", 300


class Rig(Node):
    def __init__(self) -> None:
        # Its topics are relative, so a launch file can move it to the namespace of any run.
        super().__init__("my_rig", namespace="dal")
        self.soc, self.power_kw, self.power_kvar = 0.6, 0.0, 0.0
        self.step: dict[str, int] = {}  # run and step of the commands that it has followed
        self.valid_until = math.inf
        self.readings = self.create_publisher(String, "works/readings", 8)
        self.create_subscription(String, "works/commands", self.follow, 8)
        self.create_timer(0.5, self.report)

    def follow(self, message: String) -> None:
        commands = json.loads(message.data)
        # A unit that is not named takes its safe state. Only an AC case names reactive power.
        self.power_kw = 0.9 * commands["setpoint_kw"].get(BATTERY, 0.0)
        self.power_kvar = 0.9 * commands.get("setpoint_kvar", {}).get(BATTERY, 0.0)
        self.valid_until = time.monotonic() + commands["valid_s"]
        step = {"run": commands["run"], "step": commands["step"]}
        if step != self.step:  # commands are repeated
            self.step = step
            self.soc -= self.power_kw * commands["duration_s"] / 3600 / CAPACITY_KWH
        self.report()

    def report(self) -> None:
        if time.monotonic() > self.valid_until:  # the plant has fallen silent
            self.power_kw = self.power_kvar = 0.0
        readings = {
            "format": 1,
            "subsystem": "works",
            **self.step,
            "soc": {BATTERY: self.soc},
            "power_kw": {BATTERY: self.power_kw},
            "power_kvar": {BATTERY: self.power_kvar},
        }
        self.readings.publish(String(data=json.dumps(readings)))


def main() -> None:
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Rig())


if __name__ == "__main__":
    main()
