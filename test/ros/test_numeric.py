"""The numeric topics, and what a controller shows on /diagnostics."""

import json
import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from processes import steps_of, wait_for
from std_msgs.msg import Float64, Float64MultiArray, String
from support import chain, table

from dal_dispatch.case.slice import slices_of
from dal_dispatch.case.writer import write_case
from dal_dispatch.ros.nodes import controller_node
from dal_dispatch.ros.nodes.numeric import RoundTopics, StepTopics
from dal_dispatch.ros.nodes.timers import Timers
from dal_dispatch.settings import RosSettings

BATTERY = ("setpoint_kw", "power_kw", "soc")
LISTENER = """
import rclpy
from std_msgs.msg import Float64MultiArray
rclpy.init()
node = rclpy.create_node("slow_plot")
node.create_subscription(Float64MultiArray, "/dal/b/to/a/flow_kw", lambda _: print("heard"), 10)
rclpy.spin(node)
"""


def values(messages):
    return [message.data for message in messages]


def test_the_topics_say_what_the_run_folder_says_and_a_stalled_listener_holds_up_nothing(
    start, domain, probe, tmp_path
):
    case, folder = write_case(chain(("a", "b")), tmp_path / "case"), tmp_path / "r"
    leaves = ["rounds", "load_kw", *(f"unit/battery/{leaf}" for leaf in BATTERY)]
    heard = {leaf: probe.collect(f"/dal/b/{leaf}", Float64, 1000) for leaf in [*leaves, "gap_kw"]}
    flows, prices = (
        probe.collect(f"/dal/b/to/a/{leaf}", Float64MultiArray, 1000)
        for leaf in ("flow_kw", "price_per_kwh")
    )
    local = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": 1}
    listener = start.command(sys.executable, "-uc", LISTENER, ROS_DOMAIN_ID=domain, **local)
    flags = ["--clock", "wall", "--speed", 3600 * 20, "--deadline-s", 60, "--steps", 0]
    start("run", case, *flags, "--nodes-per-process", 2, "--domain-id", domain, "--out", "r")
    probe.until(lambda: "heard" in listener.output and all(heard.values()) and flows and prices)

    os.kill(listener.pid, signal.SIGSTOP)
    try:  # more messages than a publisher's history holds
        before = len(flows)
        probe.until(lambda: len(flows) > before + 150)
    finally:
        listener.kill()
    plant = probe.collect("/dal/plant/status")
    orders = probe.node.create_publisher(String, "/dal/plant/orders", 8)
    probe.until(
        lambda: plant and probe.read(plant[-1])["phase"] == "between steps",
        lambda: orders.publish(String(data='{"format": 1, "action": "pause"}')),
    )
    step = probe.read(plant[-1])["step"]
    wait_for(lambda: len(steps_of(folder)) == step + 1)

    def rows(name, **cells):
        return [row for row in table(folder / name) if cells.items() <= row.items()]

    def ends_with(leaf, expected):
        probe.until(lambda: values(heard[leaf][-3:]) == pytest.approx(expected[-3:], abs=1e-5))

    for leaf in BATTERY:
        ends_with(
            f"unit/battery/{leaf}", [float(r[leaf]) for r in rows("units.csv", unit="battery")]
        )
    ends_with("load_kw", [float(row["load_kw"]) / 2 for row in steps_of(folder)])
    assert {row["outcome"] for row in steps_of(folder)[:-1]} == {"converged"}
    assert 1 <= min(values(heard["rounds"])) <= max(values(heard["rounds"])) < 100
    assert min(values(heard["gap_kw"])) < 0.1 < max(values(heard["gap_kw"]))

    # In the last plan, b imports what its own units leave of its load, at a's marginal cost.
    dimensions = [(d.label, d.size, d.stride) for d in flows[-1].layout.dim]
    assert dimensions == [("line", 1, 3), ("step", 3, 3)]
    told_kw = {row["unit"]: float(row["setpoint_kw"]) for row in rows("units.csv", step=str(step))}
    import_kw = heard["load_kw"][-1].data - told_kw["gen b"] - told_kw["battery"]
    probe.until(lambda: flows[-1].data[0] == pytest.approx(import_kw, abs=0.1))
    marginal_cost = 0.1 + 2 * 2e-4 * told_kw["gen a"]
    probe.until(lambda: prices[-1].data[0] == pytest.approx(marginal_cost, abs=1e-3))

    shown = probe.faults["/dal/controller_b"]
    probe.until(lambda: (shown.get("step"), shown["state"]) == (str(step), "idle"))
    probe.until(lambda: int(shown["rounds"]) == heard["rounds"][-1].data)
    assert np.all(np.array([shown["gap_kw"], shown["loss/a"]], float) < 0.1)
    assert float(shown["solver_s"]) > 0


def test_beside_another_plant_a_controller_publishes_its_steps_and_warns_of_silence(
    start, domain, probe, tmp_path
):
    case = write_case(chain(("a",)), tmp_path / "case")
    heard = {leaf: probe.collect(f"/dal/a/unit/battery/{leaf}", Float64) for leaf in BATTERY}
    answers = probe.collect("/dal/a/setpoints")
    run = start("run", case, "--no-plant", "--startup-s", 1, "--domain-id", domain)
    probe.until(probe.sees("controller_a", "the plant"))
    assert "has sent no measurement for" in probe.faults["/dal/controller_a"]["the plant"]
    wait_for(lambda: "the plant has sent no measurement" in run.output)

    plant = probe.node.create_publisher(String, "/dal/a/measurements", 10)
    measurement = {"format": 1, "run": 1, "step": 0, "profile_step": 0, "soc": {"battery": 0.7}}
    probe.until(
        lambda: len(answers) > 2, lambda: plant.publish(String(data=json.dumps(measurement)))
    )
    probe.until(lambda: probe.faults["/dal/controller_a"].get("step") == "0")
    assert {leaf: values(messages) for leaf, messages in heard.items()} == {
        "setpoint_kw": [probe.read(answers[0])["setpoint_kw"]["battery"]],  # once, not each repeat
        "power_kw": [],  # unknown, which is not zero
        "soc": [0.7],
    }

    def next_step():
        measurement["step"] += 1
        plant.publish(String(data=json.dumps(measurement)))

    reports = probe.collect("/diagnostics", DiagnosticArray)
    probe.until(lambda: any(report.status[0].message == "OK" for report in reports), next_step)


def test_a_plant_that_leaves_after_a_long_step_is_not_missed_at_once(probe, monkeypatch, capfd):
    clock = SimpleNamespace(monotonic=lambda: now_s, time_ns=lambda: 1)
    now_s, timers = 0.0, Timers()
    monkeypatch.setattr(controller_node, "time", clock)
    monkeypatch.setattr(controller_node, "TIMERS", timers)
    node = controller_node.ControllerNode(
        slices_of(chain(("a",)))["a"], RosSettings(clock="wall", startup_s=60), {}
    )
    statuses, answers = probe.collect("/dal/a/status"), probe.collect("/dal/a/setpoints")
    plant = probe.node.create_publisher(String, "/dal/a/measurements", 10)
    measurement = {"format": 1, "run": 1, "step": 0, "profile_step": 0, "soc": {"battery": 0.7}}

    def measure():
        plant.publish(String(data=json.dumps(measurement)))
        rclpy.spin_once(node, timeout_sec=0.1)
        timers.run_due(timers.next_at)

    def warnings_at(time_s):
        """Whether it warns on /diagnostics, and whether in its log."""
        nonlocal now_s
        now_s = time_s
        timers.run_due(timers.next_at)
        return bool(node.problems()), "no measurement" in capfd.readouterr().err

    probe.until(lambda: statuses and answers, measure)
    assert warnings_at(3599) == (False, False)
    probe.node.destroy_publisher(plant)
    probe.until(lambda: not node.has_found_everyone)
    assert warnings_at(3600) == (False, False)
    assert warnings_at(3620) == (True, False)
    assert warnings_at(3670) == (True, True)
    node.destroy_node()


def test_off_localhost_and_in_a_large_network_they_must_be_asked_for(probe):
    """Only the choice is under test here: the probe itself stays on loopback."""

    def topics(subsystems=3, **settings):
        part = slices_of(chain(tuple(f"s{k}" for k in range(subsystems))))["s0"]
        before = len(list(probe.node.publishers))
        RoundTopics(probe.node, part, RosSettings(**settings))
        StepTopics(probe.node, {"s0": part}, RosSettings(**settings))
        return len(list(probe.node.publishers)) - before

    assert topics() == topics(51, discovery="subnet", numeric_topics=True) == 7
    assert topics(numeric_topics=False) == topics(51) == 0
    assert topics(discovery="subnet") == topics(peers=("localhost",)) == 0
