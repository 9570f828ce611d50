"""Export that earns more than import costs."""

import pytest
from support import site
from tariffs import excess, random_home

from dal_dispatch import simulate
from dal_dispatch.results.verdict import verdict
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage

FEED_IN = {"export_kw": 100, "export_price": 0.12}


@pytest.mark.parametrize("algorithm", ["central", "admm"])
@pytest.mark.parametrize(
    ("price", "load_kw"), [(0.05, 10), (0.05, 60), (-0.05, 10), (-0.2, 10), (-0.2, 30), (-0.05, 60)]
)
def test_each_step_takes_the_better_direction(algorithm, price, load_kw):
    roof = Solar(id="roof", bus="bus b", peak_kw=40)
    case = site([price, 0.3], load_kw=load_kw, grid=FEED_IN, solar=(roof,))
    result = simulate(case, algorithm=algorithm, steps=1, reference=False)
    costs = [(price if kw > 0 else 0.12) * kw for kw in (load_kw, load_kw - 40)]
    assert result.steps["converged"].all()
    assert result.summary["total_cost"] == pytest.approx(min(costs), abs=0.01)


@pytest.mark.parametrize("algorithm", ["central", "admm", "dal"])
def test_a_plan_does_not_earn_by_buying_and_selling_at_once(algorithm):
    # If it could, both would be at their limits, and a kWh would seem to cost what export earns.
    battery = Storage(
        id="battery", bus="bus b", capacity_kwh=20, charge_kw=20, discharge_kw=20, soc_initial=0
    )
    case = site([0.05, 0.1], load_kw=50, grid=FEED_IN, storage=(battery,))
    result = simulate(case, algorithm=algorithm, steps=1, reference=False)
    assert result.power_kw["battery"] == pytest.approx([-20], abs=0.1)


@pytest.mark.parametrize("cost", [0.06, 0.08, 0.09, 0.11])
@pytest.mark.parametrize("max_kw", [40, 70])
def test_a_neighbour_s_cost_counts_though_it_is_never_told(cost, max_kw):
    engine = Generator(id="engine", bus="bus b", max_kw=max_kw, cost_linear=cost)
    case = site([0.05], load_kw=30, grid=FEED_IN, generators=(engine,))
    best = min(0.05 * 30, cost * max_kw - 0.12 * (max_kw - 30))
    assert simulate(case).summary["total_cost"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(
    ("algorithm", "seed", "steps"),
    [("central", 14, 24), ("central", 28, 12), ("admm", 38, 6)],
)
def test_a_day_comes_near_that_of_a_mixed_integer_solver(algorithm, seed, steps):
    share, _ = excess(random_home(seed, steps), algorithm)
    assert -1e-3 < share < 0.02


@pytest.mark.parametrize("algorithm", ["central", "admm"])
def test_a_guess_is_not_called_the_central_optimum(algorithm):
    # The step that is run has no choice to make, but its horizon does.
    guessed = simulate(site([0.3, 0.05], load_kw=10, grid=FEED_IN), algorithm=algorithm, steps=1)
    assert guessed.summary["central_cost"] is None
    assert "optimum" not in " ".join(verdict(guessed.summary))
    exact = simulate(site([0.3, 0.2], load_kw=10, grid=FEED_IN), algorithm=algorithm, steps=1)
    assert exact.summary["central_cost"] == pytest.approx(3)
