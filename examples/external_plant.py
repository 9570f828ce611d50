"""A plant of your own for the ring6 case, using nothing but docs/ros-interface.md.

dal-dispatch run ring6 --no-plant --domain-id 7 &
ROS_DOMAIN_ID=7 ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST python examples/external_plant.py 24
kill $!    # the controllers would wait for another plant
"""

import json
import sys
import time

import rclpy
from std_msgs.msg import String

SUBSYSTEMS = ("town", "farm", "works")
CAPACITY_KWH, RETENTION, STEP_HOURS = 300, 0.995, 1


def main(steps: int) -> None:
    rclpy.init()
    node = rclpy.create_node("my_plant")
    run, soc = int(time.time()), 0.4
    power_kw: dict[str, dict[str, float]] = {name: {} for name in SUBSYSTEMS}
    answers: dict[tuple[int, int, str], dict[str, float]] = {}

    def on_setpoints(message: String) -> None:
        content = json.loads(message.data)
        answers[content["run"], content["step"], content["subsystem"]] = content["setpoint_kw"]

    publishers = {}
    for name in SUBSYSTEMS:
        publishers[name] = node.create_publisher(String, f"/dal/{name}/measurements", 8)
        node.create_subscription(String, f"/dal/{name}/setpoints", on_setpoints, 8)
    while not all(publisher.get_subscription_count() for publisher in publishers.values()):
        time.sleep(0.1)

    for step in range(steps):
        sent_at = 0.0
        # A real plant would also give up on a silent controller, and limit what it is told.
        while waiting := [name for name in SUBSYSTEMS if (run, step, name) not in answers]:
            if time.monotonic() - sent_at > 1:  # repeat until answered
                sent_at = time.monotonic()
                for name in waiting:
                    measurement = {"format": 1, "run": run, "step": step, "profile_step": step}
                    measurement["power_kw"] = power_kw[name]
                    measurement["soc"] = {"flow_battery": soc} if name == "works" else {}
                    publishers[name].publish(String(data=json.dumps(measurement)))
            rclpy.spin_once(node, timeout_sec=0.1)
        power_kw = {name: answers.pop((run, step, name)) for name in SUBSYSTEMS}
        battery_kw = power_kw["works"]["flow_battery"]
        soc = RETENTION * soc - battery_kw * STEP_HOURS / CAPACITY_KWH
        print(f"step {step}: battery {battery_kw:.2f} kW, SoC {soc:.3f}", flush=True)
    rclpy.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]))
