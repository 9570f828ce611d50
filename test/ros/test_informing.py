"""What only informs, such as a topic for plots, never stops the dispatch."""

import json
import math
import sys

from listener import subscribe_to_new_topics
from processes import outcomes_of, split, steps_of
from sensor_msgs.msg import BatteryState
from std_msgs.msg import String
from support import chain, table

from dal_dispatch.case.writer import write_case

# A site in which everything that informs has a bug.
BROKEN = """
import sys
from dal_dispatch.cli.main import main
from dal_dispatch.ros.nodes import batteries, numeric, site_node
def fail(*_): raise KeyError("a bug")
batteries.Batteries.publish = numeric.StepTopics.publish = numeric.RoundTopics.publish = fail
site_node.SiteNode.problems = site_node.SiteNode.publish_status = fail
sys.exit(main(sys.argv[1:]))
"""


def site_bundle(tmp_path, domain, *flags):
    case = write_case(chain(("a",)), tmp_path / "case")
    flags = ("--field", "--speed", 7200, "--domain-id", domain, *flags)
    return split(case, tmp_path / "bundles", *flags) / "a"


def test_an_offline_battery_is_unknown_on_its_topic_while_every_topic_is_heard(
    start, domain, probe, tmp_path
):
    site = start("node", site_bundle(tmp_path, domain, "--rigs", "a"), "--out", "r")
    rig, heard = probe.node.create_publisher(String, "/dal/a/readings", 8), {}
    readings = json.dumps({"format": 1, "subsystem": "a", "offline": ["battery"]})

    def meanwhile():
        assert site.poll() is None, site.output
        subscribe_to_new_topics(probe.node, heard)
        rig.publish(String(data=readings))

    probe.until(lambda: len(heard.get("/dal/a/battery/battery", ())) > 1, meanwhile)
    state = heard["/dal/a/battery/battery"][-1]
    assert state.power_supply_status == BatteryState.POWER_SUPPLY_STATUS_UNKNOWN
    assert math.isnan(state.percentage)
    assert "failed" not in site.output


def test_a_site_dispatches_on_when_all_that_informs_fails(start, domain, tmp_path):
    command = (sys.executable, "-c", BROKEN, "node", site_bundle(tmp_path, domain))
    site = start.command(*command, "--steps", 4, "--out", "r")
    assert site.wait(120) == 0, site.output
    assert (len(steps_of(tmp_path / "r")), outcomes_of(tmp_path / "r")[-1]) == (4, "converged")
    faults = {row["fault"] for row in table(tmp_path / "r/faults.csv")}
    assert "publishing the batteries failed" in faults
    assert site.output.count("KeyError: 'a bug'") <= 6  # once for each, and not each time
