"""One real site in a long step: its measured alarms, and who can end its owner's stop."""

from collections import Counter

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from processes import split
from support import chain

from dal_dispatch.case.writer import write_case
from dal_dispatch.deployment.bundle import owners_key, read_keys
from dal_dispatch.messages import Order, PlantStatus, Readings
from dal_dispatch.ros.wire.peer import Peer

ALARM = "measured voltage out of band: bus a at 1.080 p.u."


def peer(probe, key, topic):
    made = Peer(probe.node, "a", key, Counter())
    made.advertise(topic)
    return made


def test_a_violation_is_told_within_its_step_and_the_operator_cannot_pass_for_the_owner(
    start, domain, probe, tmp_path
):
    case = write_case(chain(("a", "b")), tmp_path / "case")
    bundles = split(
        case, tmp_path / "b", "--field", "--rigs", "a", "--silence-s", 60, "--domain-id", domain
    )
    keys, faults = read_keys(bundles / "a"), tmp_path / "r/faults.csv"
    site = start("node", bundles / "a", "--out", "r")
    view = start("watch", bundles / "operator")
    rig, reports = (
        peer(probe, keys["rig/a"], "a/readings"),
        probe.collect("/diagnostics", DiagnosticArray),
    )
    rig.listen("a/commands", Readings, lambda _: None)  # for the site's nonce

    def read(pu):
        return lambda: rig.send("a/readings", Readings(subsystem="a", voltage_pu={"bus a": pu}))

    def is_error():
        return reports and reports[-1].status[0].level == DiagnosticStatus.ERROR

    probe.until(lambda: "1.020 p.u.  0.95 to 1.05" in view.output, read(1.02))
    assert not is_error()
    probe.until(lambda: is_error() and f"ERROR a: {ALARM}" in view.output, read(1.08))
    assert reports[-1].status[0].message.startswith(ALARM)
    probe.until(lambda: ALARM in faults.read_text(), read(1.08))
    probe.until(lambda: not is_error(), read(1.02))
    assert "rig a is silent" not in site.output

    def answer(key, place, order):
        sender, statuses = peer(probe, key, f"a/{place}/orders"), []
        sender.listen(f"a/{place}/status", PlantStatus, statuses.append)
        probe.until(
            lambda: statuses and statuses[-1].receipt == order.receipt,
            lambda: sender.send(f"a/{place}/orders", order),
        )
        return statuses[-1]

    stop = Order(action="safe", receipt="1")
    assert answer(owners_key(keys), "owner", stop).stops == {"owner": "safe"}
    operators, resume = keys["operator/a"], Order(action="resume", receipt="2", by="owner")
    assert answer(operators, "plant", resume).stops == {"owner": "safe"}
    wrong_key = peer(probe, operators, "a/owner/orders")
    probe.until(
        probe.sees("site_a", "forged or unsigned: message from the owner"),
        lambda: wrong_key.send("a/owner/orders", resume),
    )
