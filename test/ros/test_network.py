"""Where DDS listens, and peers that come late. All of it runs inside network namespaces."""

import sys

import pytest
from processes import bound_addresses, split, steps_of, wait_for
from support import chain

from dal_dispatch.case.writer import write_case

EVERY_INTERFACE = """<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <participant profile_name="mine" is_default_profile="true"><rtps/></participant>
</profiles>
"""
# A node whose profile has had no effect, as under a Fast DDS that reads it differently.
WITHOUT_OUR_PROFILE = """
import sys
from dal_dispatch.cli.main import main
from dal_dispatch.deployment import discovery
discovery.fast_dds_profile = lambda *_: None
sys.exit(main(sys.argv[1:]))
"""
# Sends messages as large as those of loop33, and prints the size of each one that it gets.
LARGE_MESSAGES = """
import contextlib, sys, rclpy
from std_msgs.msg import String
from dal_dispatch.ros.nodes.runtime import ros_context
from dal_dispatch.ros.wire.qos import NEWEST
from dal_dispatch.settings import RosSettings
me, other, where = sys.argv[1:]
settings = RosSettings(discovery="subnet") if where == "subnet" else RosSettings(peers=(where,))
with ros_context(settings) if me == "ours" else contextlib.nullcontext(rclpy.init()):
    node = rclpy.create_node(me)
    node.create_subscription(String, other, lambda m: print(len(m.data), flush=True), NEWEST)
    publisher = node.create_publisher(String, me, NEWEST)
    node.create_timer(0.1, lambda: publisher.publish(String(data="x" * 18_000)))
    with contextlib.suppress(rclpy.executors.ExternalShutdownException):
        rclpy.spin(node)
"""


@pytest.mark.parametrize("discovery", ["peers", "subnet"])
def test_we_send_no_fragments_but_take_those_of_a_plain_ros_node(machines, start, discovery):
    hosts = machines(2, loss_percent=5)
    where = hosts[1].address if discovery == "peers" else "subnet"
    plain = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_LOCALHOST_ONLY": ""}
    nodes = [
        start.command(*host.prefix, sys.executable, "-c", LARGE_MESSAGES, *names, where, **plain)
        for host, names in zip(hosts, [("ours", "theirs"), ("theirs", "ours")], strict=True)
    ]
    wait_for(lambda: all("18000" in node.output for node in nodes))
    assert hosts[0].fragments_sent() == 0
    assert hosts[1].fragments_sent() > 0


def test_localhost_means_loopback_or_says_that_it_does_not(machines, start, tmp_path):
    (host,) = machines(1)
    bundles = split(write_case(chain(("a",)), tmp_path / "case"), tmp_path / "b")
    for name in ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml", "named.xml"):
        (tmp_path / name).write_text(EVERY_INTERFACE)
    tempting = {
        "FASTDDS_DEFAULT_PROFILES_FILE": "named.xml",
        "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
    }
    view = start("watch", bundles / "a", prefix=host.prefix, **tempting)
    leaky = start.command(
        *host.prefix, sys.executable, "-c", WITHOUT_OUR_PROFILE, "node", bundles / "a"
    )
    wait_for(lambda: "controller_a: loopback is not guaranteed" in view.output)
    assert "loopback is not guaranteed" in leaky.output
    assert "00000000" in bound_addresses(leaky.pid)

    assert bound_addresses(view.pid) == {"0100007F"}  # 127.0.0.1
    assert "named.xml is not used" in view.output


def test_nodes_start_before_their_peers_names_resolve_and_then_find_them(machines, start, tmp_path):
    hosts = machines(2, loss_percent=0)
    case = write_case(chain(("a",)), tmp_path / "case")
    bundles = split(case, tmp_path / "b", "--peers", "box1,box2", "--steps", 2)
    # Names come from this file alone, and only these two processes see it.
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n")
    (tmp_path / "nsswitch.conf").write_text("hosts: files\n")
    mounts = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf"
    private = ("unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh")
    plant, controller = (
        start("node", bundles / name, prefix=(*host.prefix, *private))
        for name, host in zip(("plant", "a"), hosts, strict=True)
    )
    wait_for(lambda: all("box2 has no IPv4 address" in node.output for node in (plant, controller)))

    with (tmp_path / "hosts").open("a") as file:
        file.write(f"{hosts[0].address} box1\n{hosts[1].address} box2\n")
    plant.finish()
    (folder,) = (tmp_path / "runs").iterdir()
    assert [row["outcome"] for row in steps_of(folder)] == ["converged"] * 2
