"""Random networks with wear, moving limits, demand charges and thermal loads."""

import pytest
from ac_reference import solve_day

from dal_dispatch import load_case, simulate
from dal_dispatch.case.writer import write_case
from dal_dispatch.simulation.random_case import random_case

SEED = 59  # which draws all four


def small(network):
    return random_case(SEED, 2, network=network, buses=1, horizon=3, steps=3)


@pytest.mark.parametrize("network", ["transport", "ac"])
def test_they_cost_what_ipopt_finds(network, tmp_path):
    case = load_case(write_case(small(network), tmp_path))
    (grid,) = case.grid
    assert grid.demand_charge
    assert grid.limit_profiles
    assert case.thermal_loads
    assert any(unit.wear_cost for unit in case.storage)
    totals, best = simulate(case).summary, sum(step.cost for step in solve_day(case))
    assert [totals["total_cost"], totals["central_cost"]] == pytest.approx([best, best], rel=1e-3)


def test_without_them_a_seed_draws_the_network_that_it_drew_in_version_1_1_0():
    case = random_case(7, extras=False)
    assert (len(case.buses), len(case.units)) == (7, 15)
    assert sum(bus.load_kw for bus in case.buses) == pytest.approx(947.388, abs=1e-3)
    assert sum(unit.size_kw for unit in case.units) == pytest.approx(568.328, abs=1e-3)
