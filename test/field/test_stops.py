"""A site keeps its owner's stop and the operator's apart."""

import pytest
from field_support import by_site, sites
from support import chain

from dal_dispatch.messages import Order
from dal_dispatch.simulation.virtual_time import Crash, Sent

SENDERS = [("owner", "operator"), ("operator", "owner")]


def order(action, by, step, after_s=5.0):
    return Sent(Order(action=action, by=by), step, after_s)


@pytest.mark.parametrize(("one", "other"), SENDERS)
def test_a_stop_outlives_the_others_stop_resume_and_a_restart(one, other):
    script = [
        order("safe", one, 0),
        order("safe", other, 0, 6.0),
        Crash("a", 0, 7.0, 1.0),
        order("resume", other, 1),
        order("resume", other, 2),
        order("resume", one, 3),
    ]
    records = by_site(sites(chain(("a",)), script, steps=5))["a"]
    assert [records[step].overridden for step in range(1, 5)] == [True, True, True, False]
    assert [records[step].delivery.power_kw["gen a"] for step in (1, 2, 3)] == [0, 0, 0]
    orders = [text for r in records.values() for kind, text in r.events if kind == "order"]
    assert {"resume", "resume, by the owner"} <= {*orders}


@pytest.mark.parametrize(("one", "other"), SENDERS)
def test_safe_outranks_the_others_pause_and_a_resume_says_what_still_stands(one, other):
    simulator = sites(
        chain(("a",)), [order("safe", one, 0), order("pause", other, 0, 6.0)], steps=1
    )
    by_site(simulator)
    site = simulator.sites["a"]
    assert (site.status().order, site.status().stops) == ("safe", {one: "safe", other: "pause"})
    site.take(Order(action="resume", by=one))
    assert site.status().order == "pause"
    assert f"the {other}'s pause order still stands" in site.refusal
