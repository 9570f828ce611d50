"""Flexible loads that run at a least power or not at all."""

from dataclasses import replace

import pytest
from chargers import excess, random_street
from support import site

from dal_dispatch import load_case, simulate
from dal_dispatch.case.model import Bus
from dal_dispatch.case.writer import write_case
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.units.flexible_load import FlexibleLoad

CAR = FlexibleLoad(
    id="car", bus="bus b", max_kw=11, min_kw=4, energy_kwh=12, opens="00:00", closes="04:00"
)


def taken_kw(prices, car=CAR, **changes):
    result = simulate(site(prices, flexible_loads=(car,), **changes))
    assert result.summary["unconverged_steps"] == 0
    return -result.setpoint_kw["car"], result.summary["shed_kwh"]


@pytest.mark.parametrize(
    ("seed", "algorithm", "network"),
    [
        (0, "central", "transport"),
        (1, "admm", "transport"),
        (2, "central", "ac"),
        (4, "admm", "ac"),
    ],
)
def test_a_day_costs_about_what_a_mixed_integer_solver_finds(seed, algorithm, network):
    share, _, between = excess(random_street(seed, 6), algorithm, network)
    assert -0.002 < share < 0.06
    assert between == 0


def test_most_days_are_as_cheap_as_the_best():
    shares = [excess(random_street(seed), "central", "transport")[0] for seed in range(1, 4)]
    assert sorted(shares)[1] < 0.01


def test_two_cars_do_not_crowd_into_the_same_hours_of_sun():
    assert excess(random_street(1037), "central", "transport")[0] < 0.07


def test_after_the_first_step_it_takes_no_more_rounds():
    case = random_case(7113, steps=3, cars=True)
    free = tuple(replace(car, min_kw=0.0) for car in case.flexible_loads)
    rounds, free_rounds = (
        simulate(one, reference=False).steps["iterations"][1:].sum()
        for one in (case, replace(case, flexible_loads=free))
    )
    assert rounds <= free_rounds


def test_the_cheapest_step_leaves_enough_for_another():
    assert taken_kw([0.1, 0.3, 0.2, 0.4]) == (pytest.approx([8, 0, 4, 0], abs=0.02), 0)


def test_a_small_rest_is_given_at_the_least_power():
    kw, shed_kwh = taken_kw([0.3, 0.1, 0.2, 0.4], replace(CAR, energy_kwh=1))
    assert (kw, shed_kwh) == (pytest.approx([0, 4, 0, 0], abs=0.02), 0)


def test_the_plan_does_not_wait_for_cheap_steps_in_which_the_car_cannot_start():
    case = site([0.3, 0.1, 0.1, 0.1], grid={"import_kw": 11})
    columns = {**case.profiles.columns, "homes": case.profiles.columns["price"] < 0.2}
    changes = {
        "grid": {"import_kw": 11},
        "buses": (Bus(id="bus a", load_kw=8, profile="homes"), Bus(id="bus b")),
        "profiles": replace(case.profiles, columns={k: 1.0 * v for k, v in columns.items()}),
    }
    kw, shed_kwh = taken_kw([0.3, 0.1, 0.1, 0.1], replace(CAR, energy_kwh=9), **changes)
    assert kw == pytest.approx([9, 0, 0, 0], abs=0.02)
    assert shed_kwh == pytest.approx(0, abs=0.02)


def test_no_firm_load_is_shed_to_start_a_car():
    kw, shed_kwh = taken_kw([0.1] * 4, load_kw=8, grid={"import_kw": 11})
    assert kw == pytest.approx([0] * 4, abs=0.02)
    assert shed_kwh == pytest.approx(12, abs=0.05)


@pytest.mark.parametrize(("wanted_kw", "given_kw"), [(-2, 0), (-3.999, -4), (-5, -5)])
def test_the_plant_passes_on_no_set_point_below_it(wanted_kw, given_kw):
    case = site([0.1], flexible_loads=(CAR,))
    assert CAR.limit_kw(case.ahead(case.initial_state), wanted_kw) == given_kw


def test_it_must_not_be_above_max_kw(tmp_path, problems_of):
    case = site([0.1], flexible_loads=(replace(CAR, min_kw=12),))
    assert "min_kw is 12" in problems_of(load_case, write_case(case, tmp_path))[0]
