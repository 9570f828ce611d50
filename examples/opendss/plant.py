"""OpenDSS as the plant of an AC case. It reaches the controllers by the documented topics alone.

dal-dispatch import Master.dss --subsystems 3 --out feeder
dal-dispatch run feeder --no-plant --domain-id 7 &
ROS_DOMAIN_ID=7 ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST python plant.py Master.dss --case feeder
kill $!    # the controllers would wait for another plant

Without a file, it takes feeder.dss and case.yaml from this folder.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import rclpy
from feeder import Feeder
from rclpy.node import Node
from std_msgs.msg import String

from dal_dispatch import InputError, load_case

HERE = Path(__file__).parent
PATIENCE_S = 120


class Controllers(Node):
    """The ROS side, which is the same for any simulator."""

    def __init__(self, subsystems: list[str]) -> None:
        super().__init__("opendss_plant", namespace="dal")
        self.current = {"run": time.time_ns() // 10**6, "step": 0}
        self.answers: dict[str, dict] = {}
        self.measurements = {}
        for name in subsystems:
            self.measurements[name] = self.create_publisher(String, f"{name}/measurements", 8)
            self.create_subscription(String, f"{name}/setpoints", self.on_setpoints, 8)

    def on_setpoints(self, message: String) -> None:
        answer = json.loads(message.data)
        if self.current.items() <= answer.items():
            self.answers[answer["subsystem"]] = answer

    def ask(self, step: int, measured: dict[str, dict]) -> dict[str, dict]:
        """Start a step once all controllers listen, and return their set points."""
        self.current["step"], self.answers = step, {}
        sent_at, ends = 0.0, time.monotonic() + PATIENCE_S
        while waiting := [name for name in self.measurements if name not in self.answers]:
            if time.monotonic() > ends:
                sys.exit(f"No set points from {', '.join(waiting)}. Is the run in this domain?")
            is_heard = all(p.get_subscription_count() for p in self.measurements.values())
            if is_heard and time.monotonic() - sent_at > 1:  # repeat until answered
                sent_at = time.monotonic()
                for name in waiting:
                    message = {"format": 1, **self.current, "profile_step": step, **measured[name]}
                    self.measurements[name].publish(String(data=json.dumps(message)))
            rclpy.spin_once(self, timeout_sec=0.1)
        return self.answers


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", default=str(HERE / "feeder.dss"), help="a .dss file")
    parser.add_argument("--case", default=HERE, help="the case that the controllers run")
    parser.add_argument("--steps", type=int, help="how many steps to run (default: the case's)")
    arguments = parser.parse_args(rclpy.utilities.remove_ros_args()[1:])
    if arguments.file.isdigit():  # a number alone is the number of steps
        arguments.steps, arguments.file = int(arguments.file), HERE / "feeder.dss"
    return arguments


def main() -> None:
    arguments = read_arguments()
    try:
        case = load_case(arguments.case)
        feeder = Feeder(Path(arguments.file), case)
    except InputError as error:
        sys.exit(str(error))
    rclpy.init()
    controllers, taps = Controllers(list(case.subsystems)), None
    print("step lowest_pu highest_pu solar_kw solar_kvar battery_kw flexible_kw shed_kw tap_moves")
    for step in range(arguments.steps or case.steps):
        answers = controllers.ask(step, feeder.measure(step)).values()
        # Under `--network transport` there is no reactive power.
        kw, kvar, shed_kw = (
            {name: value for answer in answers for name, value in answer.get(key, {}).items()}
            for key in ("setpoint_kw", "setpoint_kvar", "shed_kw")
        )
        feeder.apply(step, kw, kvar, shed_kw)
        voltages_pu = [pu for bus in case.buses for pu in feeder.phase_voltages_pu(bus.id).values()]
        earlier, taps = taps or feeder.taps(), feeder.taps()
        print(
            f"{step:4} {min(voltages_pu):9.4f} {max(voltages_pu):10.4f}",
            f"{sum(kw[unit.id] for unit in case.solar):8.1f}",
            f"{sum(kvar.get(unit.id, 0) for unit in case.solar):10.1f}",
            f"{sum(kw[unit.id] for unit in case.storage):10.1f}",
            f"{sum(kw[unit.id] for unit in case.flexible_loads):11.1f}",
            f"{sum(shed_kw.values()):7.1f}",
            f"{sum(abs(new - old) for new, old in zip(taps, earlier, strict=True)):9}",
            flush=True,
        )
    rclpy.shutdown()


if __name__ == "__main__":
    main()
