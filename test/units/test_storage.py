from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from support import site
from tariffs import excess, random_home

from dal_dispatch import simulate
from dal_dispatch.case.notes import find_notes
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage

BATTERY = Storage(
    id="battery", bus="bus b", capacity_kwh=100, charge_kw=20, discharge_kw=20, soc_initial=0.2
)


def with_battery(prices, battery, **changes):
    return site(prices, storage=(replace(BATTERY, **battery),), **changes)


@pytest.mark.parametrize("target", [{"soc_final": 0.8}, {"soc_by": {"01:00": 0.6, "02:00": 0.6}}])
@pytest.mark.parametrize("efficiency", [1.0, 0.7])
def test_load_outranks_a_target_and_the_target_outranks_money(target, efficiency):
    battery = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    battery |= {"soc_initial": 0.35, **target}
    short = simulate(with_battery([0.1, 0.1], battery, load_kw=105))
    assert short.summary["shed_kwh"] == 0
    assert short.power_kw["battery"] == pytest.approx([5, 5], abs=0.02)
    dear = simulate(with_battery([3.0, 3.0], battery, load_kw=10))
    assert dear.power_kw["battery"][0] == pytest.approx(-20, abs=0.02)


def test_a_limit_outranks_load():
    result = simulate(with_battery([0.1], {"soc_min": 0.3}, load_kw=100))
    assert (result.soc["battery"][0], result.summary["shed_kwh"]) == pytest.approx((0.3, 10), 1e-3)


@pytest.mark.parametrize("horizon", [1, 2, 5])
@pytest.mark.parametrize(
    ("battery", "spare_kw"),
    [({}, 100), ({}, 7), ({"charge_kw": 9, "charge_efficiency": 0.8, "retention": 0.998}, 100)],
    ids=["plenty", "a weak supply", "a slow battery with losses"],
)
def test_a_time_beyond_the_horizon_is_met_though_waiting_would_be_cheaper(
    horizon, battery, spare_kw
):
    falling = [0.5 - 0.04 * hour for hour in range(10)]
    battery = {"soc_by": {"08:00": 0.7}, **battery}
    case = with_battery(falling, battery, horizon=horizon, load_kw=100 - spare_kw)
    result = simulate(case, algorithm="central")
    assert result.soc["battery"][7] >= 0.699
    assert result.summary["shed_kwh"] == 0


def test_a_time_follows_the_clock_through_its_change():
    case = with_battery([0.5 - 0.04 * hour for hour in range(8)], {"soc_by": {"06:00": 0.4}})
    start = datetime(2025, 3, 30, tzinfo=ZoneInfo("Europe/Berlin"))  # six o'clock is five hours on
    result = simulate(replace(case, profiles=replace(case.profiles, start=start)))
    assert result.soc["battery"][3:5] == pytest.approx([0.2, 0.4], abs=1e-3)


def test_a_start_outside_the_limits_is_worth_a_note():
    (note,) = find_notes(with_battery([0.1], {"soc_min": 0.3}))
    assert note.startswith("storage battery: soc_initial is 0.2, outside soc_min and soc_max")


@pytest.mark.parametrize(
    ("soc_by", "words"),
    [
        ({"6 am": 0.5}, "no time of day"),
        ({"06:00": 70}, "Did you mean 0.7"),
        ({"6:00": 1}, "soc_max"),
    ],
)
def test_a_bad_target_is_named(soc_by, words):
    ((key, fault),) = replace(BATTERY, soc_by=soc_by, soc_max=0.9).faults()
    assert key == "soc_by"
    assert words in fault


@pytest.mark.parametrize("efficiency", [1.0, 0.6])
@pytest.mark.parametrize("grid", [{}, {"export_kw": 50, "export_price": 0}], ids=["shut", "unpaid"])
def test_free_power_is_stored_though_the_plan_sees_no_use_for_it(efficiency, grid):
    roof = Solar(id="roof", bus="bus a", peak_kw=30)
    case = with_battery([0.3], {"charge_efficiency": efficiency}, solar=(roof,), grid=grid)
    assert simulate(case).power_kw["battery"] == pytest.approx([-20], abs=0.05)


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_wear_costs_what_an_independent_solver_finds(seed):
    case = random_home(seed, 8)
    grid = replace(case.grid[0], export_price_profile=None)
    batteries = tuple(replace(unit, wear_cost=0.04) for unit in case.storage)
    assert batteries
    share, _ = excess(replace(case, grid=(grid,), storage=batteries, flexible_loads=()), "central")
    assert share == pytest.approx(0, abs=1e-3)


def test_check_points_from_a_linear_cost_to_wear():
    (note,) = find_notes(with_battery([0.1], {"cost_linear": 0.05}))
    assert "use wear_cost" in note
    assert not list(find_notes(with_battery([0.1], {"wear_cost": 0.05})))
