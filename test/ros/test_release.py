"""The releases' own bundles and example programs, against today's nodes."""

import shutil
import sys
import time
from pathlib import Path

import pytest
from processes import outcomes_of
from support import optimum, summary, table

from dal_dispatch.cli.target import recipients
from dal_dispatch.messages import Order
from dal_dispatch.ros.nodes.operating import Sending

STORED = Path(__file__).parents[1] / "release/format1"
LOCAL = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": 1}
TEXT, NUMBER = "std_msgs/msg/String", "std_msgs/msg/Float64"
NUMBERS = "std_msgs/msg/Float64MultiArray"
TOPICS = {
    "/dal/works/to/farm": "std_msgs/msg/UInt8MultiArray",
    "/dal/works/battery/flow_battery": "sensor_msgs/msg/BatteryState",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
    **{f"/dal/works/{leaf}": TEXT for leaf in ("measurements", "setpoints", "status")},
    **{f"/dal/works/{leaf}": TEXT for leaf in ("commands", "readings")},
    **{f"/dal/plant/{leaf}": TEXT for leaf in ("status", "forecast", "orders")},
    **{f"/dal/plant/{leaf}": "std_srvs/srv/Trigger" for leaf in ("pause", "resume", "safe")},
    # Since 1.1.0
    "/dal/plant/changes": TEXT,
    **{f"/dal/works/to/farm/{leaf}": NUMBERS for leaf in ("flow_kw", "price_per_kwh")},
    **{f"/dal/works/{leaf}": NUMBER for leaf in ("gap_kw", "rounds", "load_kw")},
    **{f"/dal/works/unit/flow_battery/{x}": NUMBER for x in ("setpoint_kw", "power_kw", "soc")},
}
SITE_TOPICS = {
    "/dal/south/to/north": "std_msgs/msg/UInt8MultiArray",
    "/dal/south/battery/battery": "sensor_msgs/msg/BatteryState",
    **{f"/dal/south/{leaf}": TEXT for leaf in ("status", "to/north/heartbeat")},
    **{f"/dal/south/plant/{leaf}": TEXT for leaf in ("status", "forecast", "orders", "changes")},
    **{f"/dal/south/plant/{leaf}": "std_srvs/srv/Trigger" for leaf in ("pause", "resume", "safe")},
    **{f"/dal/south/unit/roof/{leaf}": NUMBER for leaf in ("setpoint_kvar", "power_kvar")},
}


def has_all(node, topics):
    found = dict(node.get_topic_names_and_types() + node.get_service_names_and_types())
    return all(found.get(name) == [kind] for name, kind in topics.items())


@pytest.fixture
def example(start, domain):
    return lambda name, *arguments: start.command(
        sys.executable, STORED / "examples" / name, *arguments, ROS_DOMAIN_ID=domain, **LOCAL
    )


@pytest.fixture
def ring6(start, domain):
    return lambda *flags: start(
        "run", "ring6", "--nodes-per-process", 3, "--domain-id", domain, *flags
    )


def test_topics_services_and_the_example_rig(ring6, example, probe, tmp_path):
    run = ring6("--rigs", "works", "--steps", 2, "--out", "r")  # It waits for the rig.
    probe.until(lambda: has_all(probe.node, TOPICS))
    example("external_rig.py")
    run.finish()
    rows = [row for row in table(tmp_path / "r/units.csv") if row["unit"] == "flow_battery"]
    assert [float(row["power_kw"]) / float(row["setpoint_kw"]) for row in rows] == pytest.approx(
        [0.9, 0.9]
    )


def test_the_example_plant(ring6, example):
    ring6("--no-plant")
    lines = example("external_plant.py", 2).finish().splitlines()
    battery_kw = [float(line.split()[3]) for line in lines if line.startswith("step")]
    assert battery_kw == pytest.approx(optimum("ring6")["flow_battery"][:2], abs=0.1)


def test_bundles(start, domain, tmp_path):
    bundles = shutil.copytree(STORED / "bundles", tmp_path / "bundles")
    for folder in bundles.iterdir():
        if folder.is_dir() and folder.name != "plant":
            start("node", folder, "--domain-id", domain)
    start("node", bundles / "plant", "--domain-id", domain, "--out", "r").finish()
    assert outcomes_of(tmp_path / "r") == ["converged"] * 2
    result = summary(tmp_path / "r")
    assert result["total_cost"] == pytest.approx(result["central_cost"], rel=1e-3)


def test_field_bundles_still_agree_and_obey_their_operator(start, domain, probe, tmp_path):
    stored = shutil.copytree(STORED / "v1.1.0", tmp_path / "stored")
    for keys in stored.rglob("keys.json"):
        keys.chmod(0o600)
    for name in ("north", "south"):
        start("node", stored / "field" / name, "--domain-id", domain, "--out", name)
    probe.until(lambda: has_all(probe.node, SITE_TOPICS))

    key = recipients(stored / "field/operator", ["south"])["south"]
    resume = Sending(
        probe.node, "south", key, Order(action="resume", receipt="1"), time.monotonic()
    )
    probe.until(lambda: resume.answer, resume.repeat)
    assert (resume.answer.order, resume.answer.refusal) == ("resume", "")
    probe.until(lambda: "converged" in outcomes_of(tmp_path / "south"))
