"""Meshes are relayed along the spanning tree, so they can lose links."""

from dataclasses import replace

import pytest
from support import chain, outcomes, records

from dal_dispatch.case import neighbours
from dal_dispatch.case.slice import slices_of
from dal_dispatch.settings import Outage

RING = chain(tuple("abcde"), ring=True, steps=2)


def powers(steps):
    return [kw for step in steps for kw in step.delivery.power_kw.values()]


@pytest.fixture(scope="module")
def best():
    return powers(records(RING, algorithm="central"))


@pytest.mark.parametrize(
    ("link", "mode"),
    [*zip(slices_of(RING)["a"].graph.links, ["lockstep", "async"] * 3, strict=False)],
)
def test_a_ring_loses_no_optimality_with_any_link(best, link, mode):
    outage = Outage(link=link, steps=2, after_s=0.03)
    steps = records(RING, outages=(outage,), mode=mode, delay_ms=10, loss=0.2, silence_s=0.6)
    assert {outcome for step in steps for outcome in outcomes(step).values()} == {"converged"}
    assert powers(steps) == pytest.approx(best, abs=0.2)


def test_a_ring_that_loses_two_links_holds_both():
    outages = tuple(Outage(link=link, step=1) for link in (("a", "b"), ("c", "d")))
    step = records(RING, outages=outages, steps=2)[1]
    assert set(outcomes(step).values()) == {"partitioned"}
    supply_kw, load_kw = (sum(x.values()) for x in (step.delivery.power_kw, step.delivery.load_kw))
    assert supply_kw == pytest.approx(load_kw, abs=0.1)


def test_a_dead_link_is_waited_for_once_and_found_when_it_heals():
    steps = records(chain(), outages=(Outage(link=("b", "c"), step=1, steps=3),), steps=5)
    assert [step.agree_s >= 5 for step in steps] == [False, True, False, False, False]
    assert max(step.agree_s for step in steps[2:]) < 0.2
    assert [outcomes(step)["c"] for step in steps[3:]] == ["partitioned", "converged"]


def test_beyond_the_limit_on_relays_a_loop_is_agreed_directly(best, monkeypatch):
    def rounds_by_link(step):
        return sorted(sent for r in step.reports.values() for sent, *_ in r.traffic.values())

    assert rounds_by_link(records(RING, steps=1)[0])[0] == 1  # a final packet alone
    monkeypatch.setattr(neighbours, "MOST_LINES", 1)
    steps = records(replace(RING))
    assert rounds_by_link(steps[0])[0] > 10
    assert powers(steps) == pytest.approx(best, abs=0.2)


@pytest.mark.parametrize("burst", [1, 4])
def test_a_lossy_link_is_found_in_the_step_in_which_it_heals(burst):
    outages = (Outage(link=("b", "c"), steps=1),)
    for seed in range(5):
        settings = {"mode": "async", "loss": 0.7, "burst": burst, "seed": seed}
        _, healed = records(chain(), outages=outages, steps=2, **settings)
        assert set(outcomes(healed).values()) == {"converged"}
