from dataclasses import replace

import numpy as np
import pytest
from measure import rescaled
from support import chain, optimum, records

from dal_dispatch import load_case, simulate
from dal_dispatch.algorithms import admm, balancing
from dal_dispatch.algorithms.method import gaps
from dal_dispatch.arrays import shifted
from dal_dispatch.qp.curvature import Curvature
from dal_dispatch.simulation.random_case import random_case


@pytest.mark.parametrize(
    ("name", "mean", "worst", "margin"), [("pge69", 9, 40, 1e-4), ("pge69_scarce", 25, 200, 2e-3)]
)
def test_the_whole_day_in_few_rounds(name, mean, worst, margin):
    result, best = simulate(name, link_up=0.9, reference=False), optimum(name)
    assert result.summary["unconverged_steps"] == 0
    assert result.summary["mean_iterations"] <= mean
    assert result.summary["max_iterations"] <= worst
    assert result.summary["total_cost"] == pytest.approx(best["cost"].sum(), rel=margin)
    assert result.summary["shed_kwh"] == pytest.approx(
        best["shed_kw"].sum() / 4, rel=margin, abs=1e-6
    )
    for unit in best.keys() - {"step", "cost", "shed_kw"}:
        assert np.abs(result.power_kw[unit] - best[unit]).max() < 1


def test_units_of_measure_do_not_matter():
    def run(case):
        return simulate(case, steps=6, link_up=0.9, reference=False).summary

    plain = run(case := load_case("pge69"))
    for power, cost in (1000, 1), (1, 100):
        scaled = run(rescaled(case, power, cost))
        assert scaled["mean_iterations"] == pytest.approx(plain["mean_iterations"], rel=0.2)
        assert scaled["total_cost"] == pytest.approx(plain["total_cost"] * power * cost, rel=1e-4)


@pytest.mark.parametrize("seed", [*range(6), 16])
def test_random_networks_reach_the_central_optimum(seed):
    summary = simulate(random_case(seed, steps=1 + (seed < 6)), link_up=0.9).summary
    assert summary["unconverged_steps"] == 0
    assert summary["total_cost"] == pytest.approx(summary["central_cost"], rel=2e-3)


def test_the_last_phase_has_equal_fixed_weights_and_converges(monkeypatch):
    monkeypatch.setattr(admm, "FULL_STEP_ROUNDS", -7)  # one round, at a height of 2
    monkeypatch.setattr(admm, "DAMPED_ROUNDS", 0)
    monkeypatch.setattr(balancing, "BALANCED_ROUNDS", 10)
    weights = {}
    iterate = admm.Admm.iterate

    def watched(self, linked):
        plan = iterate(self, linked)
        for name, curve in self._curves.items():
            weights.setdefault((self.part.name, name), []).append(curve.weight.matrix())
        return plan

    monkeypatch.setattr(admm.Admm, "iterate", watched)
    summary = simulate(chain(tuple("abcde")), steps=1, tolerance=1e-3).summary
    assert summary["unconverged_steps"] == 0
    assert summary["total_cost"] == pytest.approx(summary["central_cost"], rel=1e-3)
    late = weights["b", "c"][12:] + weights["c", "b"][12:]
    assert len(late) > 10
    assert all(np.array_equal(matrix, late[0]) for matrix in late)


def test_neighbours_take_turns_where_no_round_is_missed(monkeypatch):
    iterate, solves = admm.Admm.iterate, []

    def counted(self, linked):
        solves.append(self.part.name)
        return iterate(self, linked)

    monkeypatch.setattr(admm.Admm, "iterate", counted)
    summary = simulate(chain(tuple("abcde")), steps=1, reference=False).summary
    assert summary["unconverged_steps"] == 0
    assert max(map(solves.count, "abcde")) <= summary["max_iterations"] / 2 + 1


def test_slopes_are_kept_while_the_same_limits_bind(monkeypatch):
    update, steps = Curvature.update, []

    def counted(self, solution, *arguments):
        steps.append(solution.formulation._ahead.state.step)
        update(self, solution, *arguments)

    monkeypatch.setattr(Curvature, "update", counted)
    lines = tuple(replace(line, max_kw=np.inf) for line in chain().lines)
    generators = tuple(replace(unit, cost_linear=0.1) for unit in chain().generators)
    case = chain(storage=(), lines=lines, generators=generators, steps=4)
    assert simulate(case, reference=False).summary["unconverged_steps"] == 0
    assert steps.count(0) > 3
    assert steps.count(3) == 0


def test_messages_grow_linearly_with_the_horizon():
    def size(horizon):
        summary = simulate(chain(), horizon=horizon, steps=1, reference=False).summary
        return summary["bytes"] / summary["messages"]

    assert size(96) < 2.1 * size(48)


def test_warm_start_drops_the_past_and_repeats_the_last_value():
    assert shifted(np.array([[1.0, 2, 3, 4]]), 1).tolist() == [[2, 3, 4, 4]]


def test_prices_may_differ_only_across_a_line_that_is_full_towards_the_dearer_end():
    def gap(flow, own_price, their_price):
        return gaps(*(np.array([x]) for x in (flow, own_price, -flow, their_price)), 2.0)[0]

    assert gap(2.0, 1.0, 0.5) == 0
    assert gap(1.0, 1.0, 0.5) == 0.5
    assert gap(2.0, 0.5, 1.0) == 0.5


def test_the_plans_do_not_depend_on_which_offers_are_still_cached(monkeypatch):
    """Repeated and early packets decide what the cache holds, and they depend on timing."""

    def setpoints_kw():
        steps = records(chain(ring=True), link_up=0.8, seed=4, steps=3)
        return [step.delivery.power_kw for step in steps]

    cached = setpoints_kw()
    monkeypatch.setattr(admm.functools, "lru_cache", lambda size: lambda function: function)
    assert setpoints_kw() == cached
