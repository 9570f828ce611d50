"""Subsystems decide among themselves when to stop, on any graph."""

from dataclasses import replace

import numpy as np
import pytest
from support import chain, optimum

from dal_dispatch import InputError, simulate

FIVE = chain(tuple("abcde"))
GRAPHS = {
    "one subsystem": replace(FIVE, subsystems={"all": tuple(bus.id for bus in FIVE.buses)}),
    "tree": FIVE,
    "ring": chain(tuple("abcde"), ring=True),
    "islands": replace(FIVE, lines=FIVE.lines[:1] + FIVE.lines[3:]),
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "admm", "activity": 0.7},
        {"algorithm": "admm", "mode": "async", "loss": 0.5, "delay_ms": 20},
        {"algorithm": "dal", "activity": 0.7},
        {"algorithm": "dal", "mode": "async", "loss": 0.5, "delay_ms": 20},
        {"algorithm": "acdal"},
    ],
    ids=lambda settings: " ".join(map(str, settings.values())),
)
def test_every_algorithm_stops_at_the_optimum(graph, settings):
    result = simulate(GRAPHS[graph], steps=2, link_up=0.9, **settings)
    best = simulate(GRAPHS[graph], steps=2, algorithm="central")
    assert result.steps["converged"].all()
    for unit, power_kw in best.power_kw.items():
        assert result.power_kw[unit] == pytest.approx(power_kw, abs=0.3)


def test_ring6_ends_at_its_optimum():
    summary = simulate("ring6", link_up=0.9, reference=False).summary
    assert summary["unconverged_steps"] == 0
    assert summary["mean_iterations"] <= 15
    assert summary["total_cost"] == pytest.approx(optimum("ring6")["cost"].sum(), rel=2e-3)


def test_a_step_at_its_round_limit_is_reported_and_stays_within_limits():
    result = simulate("pge69", steps=3, max_rounds=3)
    assert result.steps["outcome"].tolist() == ["round_limit"] * 3
    assert result.steps["iterations"].tolist() == [3] * 3
    assert result.summary["unconverged_steps"] == 3
    assert all(np.array_equal(kw, result.power_kw[unit]) for unit, kw in result.setpoint_kw.items())


def test_the_papers_stop_bounds_flows_only_and_can_be_far_off():
    def run(stop):
        return simulate(chain(), algorithm="dal", penalty=1e-2, stop=stop, steps=1)

    paper, optimal = run("paper"), run("optimal")
    assert 0 < paper.steps["coupled_imbalance_kw"][0] <= 1
    assert paper.summary["total_cost"] > 1.01 * paper.summary["central_cost"]
    assert optimal.summary["total_cost"] == pytest.approx(optimal.summary["central_cost"], rel=1e-3)


def test_acceleration_and_warm_start_both_save_rounds():
    def rounds(**settings):
        common = {"stop": "paper", "penalty": 4e-5, "link_up": 0.9, "steps": 2}
        return simulate(chain(), **common, **settings).summary["mean_iterations"]

    plain = rounds(algorithm="dal")
    assert rounds(algorithm="acdal") < 0.6 * plain
    assert rounds(algorithm="dal", warm_start=False) > plain


def test_algorithm_4_as_printed_does_not_converge():
    settings = {
        "algorithm": "acdal",
        "stop": "paper",
        "penalty": 4e-5,
        "steps": 1,
        "max_rounds": 500,
    }
    assert simulate(FIVE, **settings).steps["converged"].all()
    assert not simulate(FIVE, momentum_cap=1, **settings).steps["converged"].any()


@pytest.mark.parametrize(
    ("settings", "why"), [({"activity": 0.7}, "Assumption 5"), ({"mode": "async"}, "needs rounds")]
)
def test_acdal_refuses_what_it_cannot_do(settings, why):
    with pytest.raises(InputError, match=why):
        simulate(FIVE, algorithm="acdal", **settings)
