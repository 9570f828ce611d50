from collections import Counter
from dataclasses import replace

import campaign
import campaign_streets
import pytest

from dal_dispatch import configure
from dal_dispatch.control import ending, negotiation
from dal_dispatch.feedback.corrections import Corrections
from dal_dispatch.plant.operation import Operation
from dal_dispatch.plant.orders import Orders
from dal_dispatch.plant.rigs import Rigs
from dal_dispatch.plant.sessions import Sessions

SEEDS = {
    "acdal, a silent rig and orders": 123,
    "a plant that restarts, a silent rig and orders": 406,
    "ac and orders": 172,
    "sites whose clocks jump": 59,
    "sites under ac, and a solver failure": 465,
}
CARS_SEED = 50


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
def test_a_slice_of_the_fault_campaign(seed):
    broken, ends = campaign.play(seed)
    assert broken == []
    assert ends["converged"] > 0


def test_a_street_of_the_campaign_passes_only_with_corrections(monkeypatch):
    assert list(campaign_streets.on_a_street(80, Counter())) == []
    monkeypatch.setattr(Corrections, "apply", lambda self, state: state)
    assert any("the true" in text for _, text in campaign_streets.on_a_street(80, Counter()))


def test_cars_of_the_campaign_pass_only_if_sessions_outlive_a_restart(monkeypatch):
    assert list(campaign.with_cars(CARS_SEED, Counter())) == []
    monkeypatch.setattr(Sessions, "restore", lambda *_: None)
    assert any("after it had left" in text for _, text in campaign.with_cars(CARS_SEED, Counter()))


def stop_too_early(patch):
    patch.setitem(configure._DEFAULTS, "tolerance", 0.5)


def forget_orders_at_a_restart(patch, start=Orders.__init__, restore=Operation.restore):
    patch.setattr(Orders, "__init__", lambda self, run, standing: start(self, run, ()))
    patch.setattr(
        Operation, "restore", lambda self, saved, **_: restore(self, saved, with_order=False)
    )


def take_any_resume(patch, add=Orders.add):
    patch.setattr(Orders, "add", lambda self, order: add(self, replace(order, ends=None)))


def trust_a_silent_rig(patch):
    patch.setattr(Rigs, "expect", lambda *_: None)


def promise_power_without_a_plan(patch):
    patch.setattr(
        negotiation, "as_final", lambda *known: ending.as_final(*known[:3], known[3] - 0.1)
    )


@pytest.mark.parametrize(
    ("fault", "seed", "words"),
    [
        (stop_too_early, 452, "called converged"),
        (stop_too_early, 172, "substation"),
        (forget_orders_at_a_restart, 406, "moved while it was stopped"),
        (take_any_resume, 406, "moved while it was stopped"),
        (trust_a_silent_rig, 406, "though its rig is silent"),
        (promise_power_without_a_plan, 538, "a neighbour that has no plan"),
    ],
)
def test_the_campaign_notices(fault, seed, words, monkeypatch):
    fault(monkeypatch)
    assert any(words in line for line in campaign.play(seed, extras=False)[0])
