"""Bundles, keys, and nodes on separate machines."""

import array
import json
import re
import shutil
import signal
from collections import Counter
from pathlib import Path

import pytest
from processes import outcomes_of, split, steps_of
from std_msgs.msg import String, UInt8MultiArray
from support import optimum, summary, table

from dal_dispatch import InputError, load_case, simulate
from dal_dispatch.case.slice import slices_of
from dal_dispatch.cli.main import main
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.ros.wire import qos
from dal_dispatch.settings import RosSettings


def test_no_bundle_holds_anothers_costs_loads_or_unshared_keys(tmp_path):
    case, folder = load_case("ring6"), split("ring6", tmp_path / "b")
    private = {
        "town": ["utility", "tariff", "homes", "load_kw: 110"],
        "farm": ["biogas", "array", "0.0004", "load_kw: 25"],
        "works": ["diesel", "flow_battery", "shops", "load_kw: 130"],
    }
    for name in case.subsystems:
        text = "".join(path.read_text() for path in (folder / name).iterdir())
        for owner, words in private.items():
            assert [word in text for word in words] == [owner == name] * len(words)
        assert (folder / name / "keys.json").stat().st_mode & 0o777 == 0o600
        assert (
            f"node /opt/dal-dispatch/{name}\n"
            in (folder / name / f"dal-dispatch-{name}.service").read_text()
        )

    keys = {place.name: read_bundle(place).keys for place in folder.iterdir()}
    assert sorted(keys["farm"]) == ["link/farm/town", "link/farm/works", "plant/farm"]
    assert sorted(keys["plant"]) == ["operator", "plant/farm", "plant/town", "plant/works"]
    holders = Counter(key for held in keys.values() for key in held.values())
    assert sorted(holders.values()) == [1] + [2] * 6


def test_a_bundle_gives_back_its_slice(tmp_path):
    part, opened = (
        slices_of(load_case("ring6"))["farm"],
        read_bundle(split("ring6", tmp_path / "b") / "farm").part,
    )
    for field in ("ports", "line_numbers", "scale", "fingerprint"):
        assert getattr(opened, field) == getattr(part, field)
    assert (opened.case.units, opened.graph.links) == (part.case.units, part.graph.links)


def test_a_bundle_of_format_1_still_opens():
    opened = read_bundle(Path(__file__).parent / "format1/farm")
    assert [port.neighbour for port in opened.part.ports] == ["town", "town", "works"]
    assert opened.case.generators[0].ramp_kw == 15


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda b: (b / "keys.json").chmod(0o644), "chmod 600"),
        (lambda b: (b / "keys.json").unlink(), "cannot read the keys"),
        (lambda b: (b / "keys.json").write_text('{"plant/farm": "00"}'), "keys are damaged"),
        (lambda b: (b / "bundle.yaml").write_text("format: 2"), "Upgrade"),
        (
            lambda b: shutil.copytree(
                b.parent / "town", b, dirs_exist_ok=True, ignore=lambda *_: ["bundle.yaml"]
            ),
            "different networks",
        ),
    ],
)
def test_a_damaged_bundle_is_refused(tmp_path, damage, complaint):
    bundle = split("ring6", tmp_path / "b") / "farm"
    damage(bundle)
    with pytest.raises(InputError, match=complaint):
        read_bundle(bundle)


def test_off_localhost_a_node_needs_keys_and_a_signed_clock(tmp_path, capsys):
    bare, keyed = (
        split("ring6", tmp_path / "bare", "--unsigned"),
        split("ring6", tmp_path / "keyed"),
    )
    assert main(["node", str(bare / "farm"), "--peers", "127.0.0.2"]) == 2
    assert "--insecure" in capsys.readouterr().err
    assert main(["node", str(keyed / "plant"), "--peers", "127.0.0.2", "--clock", "sim"]) == 2
    assert "/clock cannot be signed" in capsys.readouterr().err
    assert main(["split", "ring6", "--out", str(keyed)]) == 2


def test_forged_and_replayed_messages_change_nothing_and_are_reported(
    start, domain, case, probe, tmp_path
):
    bundles = split(case, tmp_path / "b", "--domain-id", domain, "--steps", 0, "--deadline-s", 60)
    link_qos = qos.between_neighbours(RosSettings())
    packets, setpoints = (
        probe.collect("/dal/b/to/c", UInt8MultiArray, link_qos),
        probe.collect("/dal/c/setpoints"),
    )
    link = probe.node.create_publisher(UInt8MultiArray, "/dal/b/to/c", link_qos)
    to_plant = probe.node.create_publisher(String, "/dal/c/setpoints", 10)
    orders = probe.node.create_publisher(String, "/dal/plant/orders", 10)
    # The plant first, and its steps set by a ROS parameter: any order works.
    plant = start("node", bundles / "plant", "--out", "r", "--ros-args", "-p", "steps:=5000")
    controllers = [start("node", bundles / name) for name in "cab"]
    probe.until(lambda: len(packets) > 20 and any(map(probe.read, setpoints)))
    recorded = packets[-1], next(filter(probe.read, setpoints))

    def intrude():
        link.publish(recorded[0])
        link.publish(
            UInt8MultiArray(
                data=recorded[0].data[:80] + array.array("B", [7] * 8) + recorded[0].data[88:]
            )
        )
        to_plant.publish(recorded[1])
        latest = re.sub(
            r'"step": \d+', f'"step": {len(steps_of(tmp_path / "r"))}', recorded[1].data
        )
        to_plant.publish(String(data=re.sub(r'"battery": [^,}]+', '"battery": -40', latest)))
        orders.publish(String(data=json.dumps({"format": 1, "action": "safe"})))

    seen = [probe.sees("plant", "forged or unsigned: message from an operator")]
    for node, source in (("controller_c", "b"), ("plant", "c")):
        seen += [
            probe.sees(node, f"{fault}: message from {source}")
            for fault in ("replayed", "forged or unsigned")
        ]
    probe.until(lambda: all(check() for check in seen), intrude)

    plant.send_signal(signal.SIGINT)
    plant.finish()
    assert summary(tmp_path / "r")["steps_planned"] == 5000
    simulate(case, steps=summary(tmp_path / "r")["steps"], reference=False, out=tmp_path / "clean")
    assert table(tmp_path / "r/units.csv") == table(tmp_path / "clean/units.csv")

    # The controllers outlive the plant, and serve the next one.
    start("node", bundles / "plant", "--steps", 2, "--out", "next").finish()
    assert outcomes_of(tmp_path / "next") == ["converged"] * 2
    assert [controller.poll() for controller in controllers] == [None] * 3


def test_three_bundles_and_a_plant_on_lossy_machines_reach_the_single_machine_result(
    machines, start, tmp_path
):
    hosts = machines(4)
    flags = ["--peers", ",".join(host.address for host in hosts), "--period-ms", 10]
    bundles = sorted(
        split("ring6", tmp_path / "b", *flags, "--silence-s", 30, "--steps", 12).iterdir()
    )
    nodes = {
        bundle.name: start("node", bundle, "--out", "r", prefix=host.prefix)
        for bundle, host in zip(bundles, hosts, strict=True)
    }
    nodes["plant"].finish()

    totals = summary(tmp_path / "r")
    assert (totals["steps"], totals["unconverged_steps"]) == (12, 0)
    assert totals["total_cost"] == pytest.approx(optimum("ring6")["cost"][:12].sum(), rel=1e-4)
    simulate("ring6", steps=12, reference=False, out=tmp_path / "single")
    assert table(tmp_path / "r/units.csv") == table(tmp_path / "single/units.csv")
    assert hosts[0].dropped() > 100
    assert not any(host.fragments_sent() for host in hosts)
