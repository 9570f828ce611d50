"""Hardware in the loop: other plants, rigs, clocks, services and devices."""

import json
import math
import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from processes import outcomes_of, steps_of, wait_for
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import BatteryState
from std_msgs.msg import String, UInt8MultiArray
from std_srvs.srv import Trigger
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from support import chain, optimum, summary, table

from dal_dispatch.case.writer import write_case
from dal_dispatch.devices import loopback_devices
from dal_dispatch.series.profiles import Profiles

EXAMPLES = Path(__file__).parents[2] / "examples"
TOGETHER = ("--nodes-per-process", 3)


def example(start, domain, name, *arguments):
    local = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": 1}
    return start.command(sys.executable, EXAMPLES / name, *arguments, ROS_DOMAIN_ID=domain, **local)


def rows_of(folder, unit):
    return [row for row in table(folder / "units.csv") if row["unit"] == unit]


def test_an_external_plant_replaces_ours(start, domain):
    start("run", "ring6", "--no-plant", *TOGETHER, "--domain-id", domain)
    lines = [
        x
        for x in example(start, domain, "external_plant.py", 8).finish().splitlines()
        if x.startswith("step")
    ]
    assert [float(line.split()[3]) for line in lines] == pytest.approx(
        optimum("ring6")["flow_battery"][:8], abs=0.1
    )


def test_an_external_rig_replaces_one_subsystems_devices(start, domain, tmp_path):
    example(start, domain, "external_rig.py")
    start(
        "run",
        "ring6",
        "--rigs",
        "works",
        "--steps",
        3,
        *TOGETHER,
        "--domain-id",
        domain,
        "--out",
        "r",
    ).finish()
    soc = 0.6  # the rig's, not the case's
    for row in rows_of(tmp_path / "r", "flow_battery"):
        assert abs(float(row["setpoint_kw"])) > 1
        assert float(row["power_kw"]) == pytest.approx(0.9 * float(row["setpoint_kw"]))
        soc -= float(row["power_kw"]) / 300
        assert float(row["soc"]) == pytest.approx(soc)
    assert summary(tmp_path / "r")["steps"] == 3


def test_a_rig_that_never_appears_fails_the_run(start, domain, case):
    output = start(
        "run", case, "--rigs", "c", "--startup-s", 2, *TOGETHER, "--domain-id", domain
    ).finish(code=1)
    assert "rig c" in output
    assert "silent" not in output  # a rig that has yet to start is awaited, and no fault


def test_steps_follow_clock_through_jumps_and_obey_services_and_forecasts(
    start, domain, case, probe, tmp_path
):
    start(
        "run", case, "--clock", "sim", "--steps", 0, *TOGETHER, "--domain-id", domain, "--out", "r"
    )
    folder = tmp_path / "r"
    clock = probe.node.create_publisher(Clock, "/clock", 10)
    plant, batteries = (
        probe.collect("/dal/plant/status"),
        probe.collect("/dal/c/battery/battery", BatteryState),
    )

    def at(hours, step, phase="delivering"):
        """Hold the clock until the plant is there."""
        message = Clock()
        message.clock.sec = int(hours * 3600)
        plant.clear()
        wanted = {"step": step, "phase": phase}.items()
        probe.until(
            lambda: any(wanted <= probe.read(m).items() for m in plant),
            lambda: clock.publish(message),
        )

    def call(action):
        client = probe.node.create_client(Trigger, f"/dal/plant/{action}")
        probe.until(client.service_is_ready)
        answer = client.call_async(Trigger.Request())
        probe.until(answer.done)
        assert answer.result().success

    at(100, step=0)
    at(100.9, step=0)
    assert steps_of(folder) == []
    (tmp_path / "new.json").write_text(
        json.dumps({"format": 1, "profile_step": 1, "profiles": {"day": [0.5]}})
    )
    start("send", "new.json", folder).finish()
    at(101, step=1)
    at(500, step=2)  # one step for a jump ahead, not four hundred
    call("safe")
    call("pause")
    at(7, step=2, phase="between steps")
    call("resume")
    at(7, step=3)

    assert outcomes_of(folder) == ["converged", "converged", "safe"]
    assert float(steps_of(folder)[1]["load_kw"]) == pytest.approx(150)
    rows = rows_of(folder, "battery")
    assert [float(row["power_kw"]) > 0 for row in rows] == [True, True, False]
    probe.until(lambda: len(batteries) == 3)
    assert [state.percentage for state in batteries] == pytest.approx(
        [float(row["soc"]) for row in rows]
    )
    assert batteries[0].power_supply_status == BatteryState.POWER_SUPPLY_STATUS_DISCHARGING

    view = start("watch", folder)
    wait_for(
        lambda: any(
            line.split()[:3] == ["c", "idle", "3"] and "b 0%" in line
            for line in view.output.splitlines()
        )
    )
    wait_for(lambda: "chain: step 3, delivering" in view.output)
    view.send_signal(signal.SIGINT)
    view.finish()


def test_from_now_reads_the_profiles_at_the_time_of_day(start, domain, tmp_path):
    day = Profiles(columns={"day": np.ones(86_400 // 2)})
    case = write_case(chain(("a",), step_minutes=2 / 60, profiles=day), tmp_path / "case")
    flags = ["--clock", "wall", "--from-now", "--deadline-s", 60, "--steps", 1]
    before = time.time()
    start("run", case, *flags, "--domain-id", domain, "--out", "r", TZ="EAST-3").finish()
    began_s = int(steps_of(tmp_path / "r")[0]["profile_step"]) * 2 - 3 * 3600
    assert (began_s + 2 - before) % 86_400 < time.time() - before + 2


def test_bad_messages_and_qos_mismatches_show_on_diagnostics(start, domain, case, probe, tmp_path):
    start("run", case, "--no-plant", *TOGETHER, "--domain-id", domain)
    sound = {"format": 1, "run": 1, "step": 0, "profile_step": 0, "soc": {"battery": 0.5}}
    texts = {
        "not JSON": "{",
        "wrong version": json.dumps(sound | {"format": 2}),
        "NaN or absurd value in load_kw": json.dumps(sound | {"load_kw": {"bus c": math.nan}}),
        "NaN or absurd value in soc": json.dumps(sound | {"soc": {"battery": 50}}),
        "soc is missing": json.dumps(sound | {"soc": {}}),
    }
    answers = probe.collect("/dal/c/status")
    measurements = probe.node.create_publisher(String, "/dal/c/measurements", 10)
    # A publisher that promises no deadline cannot serve a controller, which asks for one.
    probe.node.create_publisher(
        UInt8MultiArray,
        "/dal/b/to/c",
        QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT),
    )
    faults = [f"{fault}: message from the plant" for fault in texts] + ["QoS mismatch: b/to/c"]
    probe.until(
        lambda: answers and all(probe.sees("controller_c", fault)() for fault in faults),
        lambda: [measurements.publish(String(data=text)) for text in texts.values()],
    )
    assert {probe.read(message)["run"] for message in answers} == {0}

    # Its neighbours get no measurement, so c cannot finish in time.
    measurements.publish(String(data=json.dumps(sound | {"deadline_s": 0.2})))
    probe.until(probe.sees("controller_c", "missed deadline"))


def test_a_battery_behind_modbus_follows_and_reverts_when_its_bridge_is_killed(
    start, domain, tmp_path
):
    # So large that it discharges all the time.
    big = chain(storage=(replace(chain().storage[0], capacity_kwh=1e6),))
    case = write_case(big, tmp_path / "case")
    port = loopback_devices(big)[0].port
    (tmp_path / "map.yaml").write_text(
        f"devices: [{{unit: battery, host: 127.0.0.1, port: {port}, "
        "reversion_s: 3, poll_s: 0.1, timeout_s: 0.5}]"
    )
    flags = [
        "--devices",
        "map.yaml",
        "--emulate",
        "--speed",
        3600,
        "--deadline-s",
        60,
        "--steps",
        0,
    ]
    run = start("hil", case, *flags, *TOGETHER, "--domain-id", domain, "--out", "r")
    wait_for(lambda: len(steps_of(tmp_path / "r")) >= 2)
    for row in rows_of(tmp_path / "r", "battery")[:2]:
        assert float(row["power_kw"]) == pytest.approx(float(row["setpoint_kw"]), abs=0.5)
        assert float(row["power_kw"]) > 30

    def measured_kw():
        device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port)
        device.scan()
        device.close()
        return device.models[701][0].W.cvalue / 1000

    assert measured_kw() > 30
    bridge = run.child("--bridges")
    run.send_signal(signal.SIGSTOP)  # or the supervisor would start the bridge again
    os.kill(bridge, signal.SIGKILL)
    try:
        wait_for(lambda: measured_kw() == 0)
    finally:
        run.send_signal(signal.SIGCONT)
    wait_for(lambda: measured_kw() > 30)
