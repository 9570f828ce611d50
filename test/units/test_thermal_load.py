from dataclasses import replace

import numpy as np
import pytest
from field_support import Meters, by_site, sites
from scipy.integrate import solve_ivp
from support import site
from tariffs import excess, random_home

from dal_dispatch import load_case, simulate
from dal_dispatch.case.notes import find_notes
from dal_dispatch.case.writer import write_case
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.thermal_load import ThermalLoad

TANK = ThermalLoad(
    id="tank", bus="bus b", max_kw=4, cop=3, kwh_per_kelvin=0.6, min_c=40, max_c=60, initial_c=40
)


def with_tank(prices, tank, columns=(), **changes):
    case = site(prices, thermal_loads=(replace(TANK, **tank),), **changes)
    more = {name: np.array(values, dtype=float) for name, values in dict(columns).items()}
    return replace(case, profiles=replace(case.profiles, columns={**case.profiles.columns, **more}))


def celsius(result):
    return result.unit_state["tank"]["temperature_c"]


def test_the_temperature_follows_the_differential_equation_even_in_long_steps():
    columns = {"outside": [-5, 10, 0], "cop": [2, 4, 3], "tap": [0, 1, 0.5]}
    tank = {"loss_kw_per_kelvin": 0.1, "demand_kw": 2, "kwh_per_kelvin": 0.08}
    tank |= {"ambient_profile": "outside", "cop_profile": "cop", "demand_profile": "tap"}
    result = simulate(with_tank([0.01, 0.3, 0.3], tank, columns), reference=False)
    now_c = 40.0
    for step, (outside_c, cop, tap) in enumerate(zip(*columns.values(), strict=True)):
        heat_kw = -result.power_kw["tank"][step] * cop - 2 * tap + 0.1 * outside_c
        path = solve_ivp(lambda _, c, kw=heat_kw: (kw - 0.1 * c) / 0.08, (0, 1), [now_c], rtol=1e-8)
        now_c = path.y[0, -1]
        assert celsius(result)[step] == pytest.approx(now_c, abs=1e-4)
    assert celsius(result)[:2] == pytest.approx([60, 40], abs=0.05)


@pytest.mark.parametrize(("seed", "algorithm"), [(0, "central"), (3, "central"), (5, "admm")])
def test_a_day_costs_what_an_independent_solver_finds(seed, algorithm):
    case = random_home(seed, 8)
    columns = {**case.profiles.columns, "cop": np.linspace(2, 4, 9), "out": np.linspace(-5, 9, 9)}
    house = replace(TANK, bus="home", kwh_per_kelvin=5, min_c=19, max_c=23, initial_c=20)
    house = replace(house, loss_kw_per_kelvin=0.15, ambient_profile="out", cop_profile="cop")
    case = replace(
        case,
        grid=(replace(case.grid[0], export_price_profile=None),),
        storage=(),
        flexible_loads=(),
        thermal_loads=(house, replace(TANK, id="water", bus="home", demand_kw=1)),
        profiles=replace(case.profiles, columns=columns),
    )
    assert excess(case, algorithm)[0] == pytest.approx(0, abs=1e-3)


def test_load_outranks_comfort_and_comfort_outranks_money():
    # A better COP now than later must not make the heat worth shedding load for.
    tank = {"demand_kw": 6, "cop_profile": "cop"}
    short = simulate(with_tank([0.1, 0.1], tank, {"cop": [3, 1]}, load_kw=99), steps=1)
    assert short.power_kw["tank"] == pytest.approx([-1], abs=0.02)
    assert short.summary["shed_kwh"] == pytest.approx(1, abs=0.02)  # half of the hot water
    assert celsius(short) == pytest.approx([40], abs=0.01)
    dear = simulate(with_tank([8.0], {"demand_kw": 6}))
    assert dear.power_kw["tank"] == pytest.approx([-2], abs=0.01)


def test_comfort_ranks_with_a_flexible_load():
    van = FlexibleLoad(id="van", bus="bus b", max_kw=4, energy_kwh=4, opens="00:00", closes="01:00")
    case = with_tank([0.1], {"demand_kw": 12}, load_kw=96, flexible_loads=(van,))
    result = simulate(case, algorithm="central")
    assert [*result.power_kw["van"], *result.power_kw["tank"]] == pytest.approx([-2, -2], abs=0.1)


def test_without_power_it_cools_towards_the_ambient_and_no_further():
    tank = {"demand_kw": 3, "loss_kw_per_kelvin": 0.3, "ambient_c": 10}
    result = simulate(with_tank([0.1] * 12, tank, horizon=1, grid={"import_kw": 0}))
    assert celsius(result) == pytest.approx(10 + 30 * np.exp(-0.5 * np.arange(1, 13)), abs=1e-3)
    assert result.steps["shed_kw"] == pytest.approx([(3 + 0.3 * 30) / 3] * 12, abs=1e-3)


@pytest.mark.parametrize(("initial_c", "power_kw"), [(10, -4), (80, 0)])
def test_a_start_outside_the_band_is_steered_back(initial_c, power_kw):
    case = with_tank([-0.1, 0.3], {"initial_c": initial_c, "demand_kw": 1})
    result = simulate(case, steps=1)
    assert result.power_kw["tank"] == pytest.approx([power_kw], abs=0.01)
    assert (result.summary["unconverged_steps"], result.summary["shed_kwh"]) == (0, 0)
    assert "outside min_c and max_c" in " ".join(find_notes(case))


def test_free_power_goes_into_the_store():
    roof = Solar(id="roof", bus="bus a", peak_kw=3)
    result = simulate(with_tank([0.3], {}, solar=(roof,)))
    assert celsius(result) == pytest.approx([55], abs=0.1)


def test_a_site_heats_by_the_temperature_that_its_rig_reads():
    def read(now, last):
        return {"unit_state": {"tank": {"temperature_c": 30.0 if now < 9 else 45.0}}}

    rig = Meters("b", read)
    rig.simulator = sites(with_tank([0.1] * 24, {}, horizon=2), rigs={"b": rig}, steps=2)
    first, second = (record.delivery for record in by_site(rig.simulator)["b"].values())
    assert [first.power_kw["tank"], second.power_kw["tank"]] == pytest.approx([-2, 0], abs=0.01)
    assert first.unit_state == {"tank": {"temperature_c": 45.0}}


def test_a_store_that_is_held_at_its_least_temperature_sheds_nothing():
    case = with_tank([0.1] * 8, {"demand_kw": 3})
    tank, state = case.thermal_loads[0], case.initial_state
    shed_kw = []
    for _ in range(30):  # a set point that is always a little short
        effect = tank.effect(case.ahead(state), -0.999)
        state = replace(state, unit_state={"tank": effect.state})
        shed_kw.append(effect.shed_kw)
    assert shed_kw[0] == 0
    assert shed_kw[-1] == pytest.approx(0.001)
    assert effect.state["temperature_c"] > 39.9


@pytest.mark.parametrize(("read_c", "shed_kw"), [(41.0, 0), (39.0, 1)])
def test_no_heat_is_lacking_while_the_store_is_read_to_be_warm_enough(read_c, shed_kw):
    def read(now, last):
        return {"unit_state": {"tank": {"temperature_c": read_c}}, "power_kw": {"tank": 0.0}}

    rig = Meters("b", read)
    case = with_tank([0.1] * 24, {"demand_kw": 3}, horizon=2)
    rig.simulator = sites(case, rigs={"b": rig}, steps=1)
    delivery = by_site(rig.simulator)["b"][0].delivery
    assert sum(delivery.shed_kw.values()) == pytest.approx(shed_kw, abs=0.01)


@pytest.mark.parametrize(
    ("tank", "values", "words"),
    [
        ({"cop_profile": "x"}, [3, 0], "a COP is above 0"),
        ({"demand_profile": "x"}, [1, -1], "cannot be negative"),
        ({"ambient_profile": "x"}, [280, 283], "in °C"),
        ({"min_c": 70}, [0, 0], "above max_c"),
        ({"kwh_per_kelvin": 0}, [0, 0], "must be positive"),
    ],
)
def test_a_bad_key_or_profile_is_named(tank, values, words, tmp_path, problems_of):
    (problem,) = problems_of(
        load_case, write_case(with_tank([1, 1], tank, {"x": values}), tmp_path)
    )
    assert "thermal load tank" in problem
    assert words in problem


def test_a_heater_that_is_too_small_is_worth_a_note():
    (note,) = find_notes(with_tank([0.1], {"demand_kw": 13}))
    assert "needs 13 kW of heat on average, but can make only 12" in note
