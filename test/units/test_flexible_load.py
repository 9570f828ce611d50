from dataclasses import replace

import pytest
from support import site

from dal_dispatch import load_case, simulate
from dal_dispatch.case.notes import find_notes
from dal_dispatch.case.writer import write_case
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar

VAN = FlexibleLoad(id="van", bus="bus b", max_kw=10, energy_kwh=25, opens="01:00", closes="06:00")
FALLING = [0.5 - 0.01 * hour for hour in range(24)]


def with_van(prices=FALLING, van=(), **changes):
    return site(prices, flexible_loads=(replace(VAN, **dict(van)),), **changes)


@pytest.mark.parametrize("algorithm", ["central", "admm", "dal", "acdal"])
def test_it_takes_the_cheapest_hours_of_its_window(algorithm):
    result = simulate(with_van([0, 0.3, 0.1, 0.2, 0.1, 0.3, 0]), algorithm=algorithm, steps=3)
    assert result.power_kw["van"] == pytest.approx([0, 0, -10], abs=0.1)


@pytest.mark.parametrize("horizon", [1, 3, 30])
def test_each_night_gets_its_energy_whatever_the_horizon(horizon):
    van = {"opens": "21:30", "closes": "04:15", "energy_kwh": 40}
    result = simulate(with_van(van=van, horizon=horizon), algorithm="central", steps=56)
    taken = -result.power_kw["van"]
    assert [taken[:5].sum(), taken[21:29].sum(), taken[45:53].sum()] == pytest.approx(
        [40] * 3, 1e-4
    )
    assert taken.sum() == pytest.approx(120, 1e-4)
    assert (taken[[21, 28]] <= [5.0001, 2.5001]).all()
    assert result.summary["shed_kwh"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("priority", "sheds"), [(0.9, True), (0.1, False)])
def test_with_a_low_priority_no_home_down_the_cable_is_shed_for_a_car(priority, sheds):
    case = load_case("street_evening")
    car = replace(case.flexible_loads[0], priority=priority)
    case = replace(case, horizon=1, storage=(), solar=(), flexible_loads=(car,))
    case = replace(case, voltage_min_pu=0.968)
    result = simulate(case, algorithm="central", steps=1)
    assert (result.summary["shed_kwh"] > 0.01) == sheds
    assert (result.power_kw[car.id][0] < -8.5) == sheds


def test_fixed_load_comes_first_and_what_cannot_arrive_is_shed():
    result = simulate(with_van(load_kw=97, horizon=3), steps=8)
    assert result.power_kw["van"][1:6] == pytest.approx([-3] * 5, abs=0.01)
    assert result.steps["shed_kw"] == pytest.approx([0, 0, 0, 0, 0, 10, 0, 0], abs=0.05)
    assert result.steps["system_imbalance_kw"] == pytest.approx([0] * 8, abs=0.05)


def test_it_catches_up_after_an_outage(tmp_path):
    (tmp_path / "trip.yaml").write_text("outages: [{unit: van, step: 1, steps: 2}]")
    result = simulate(with_van([0.1] * 8, horizon=2), settings=tmp_path / "trip.yaml")
    assert result.power_kw["van"][:3].tolist() == [0, 0, 0]
    assert result.power_kw["van"].sum() == pytest.approx(-25, abs=0.02)


def test_it_is_written_and_read_under_the_keys_from_and_until(tmp_path, problems_of):
    path = write_case(with_van(), tmp_path)
    assert load_case(path).flexible_loads == (VAN,)
    path.write_text(path.read_text().replace('until: "06:00"', "until: dawn"))
    (problem,) = problems_of(load_case, path)
    assert "flexible load van: until: 'dawn' is no time of day" in problem


def test_a_window_that_is_too_short_is_worth_a_note():
    (note,) = find_notes(with_van(van={"energy_kwh": 60}))
    assert "its window holds 50 of its 60 kWh" in note


def test_it_takes_free_power_now_and_leaves_none_of_that_for_later():
    roof = Solar(id="roof", bus="bus b", peak_kw=8)
    case = with_van(van={"opens": "00:00"}, horizon=1, solar=(roof,))
    assert simulate(case, steps=1).power_kw["van"] == pytest.approx([-8], abs=0.05)
