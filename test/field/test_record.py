"""A site books what happened, also when it, its clock or a meter fails for a while."""

from dataclasses import replace
from datetime import datetime, timezone

import numpy as np
import pytest
from field_support import MIDNIGHT, PERIOD_S, Meters, by_site, ends, sites
from support import chain

from dal_dispatch.field.forecast_file import ForecastFile
from dal_dispatch.messages import Forecast, Order
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.simulation.sites import Jump
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar

ALONE = chain(("a",), storage=(), horizon=1, profiles=Profiles(columns={"day": np.ones(24)}))
PUMP = FlexibleLoad(id="pump", bus="bus a", max_kw=10, energy_kwh=80, opens="00:00", closes="08:00")
PUMPING = replace(ALONE, flexible_loads=(PUMP,))


def test_shedding_is_booked_for_as_long_as_it_lasted():
    rig = Meters("a", lambda now, kw: {"load_kw": {"bus a": 400 if now < 1 else 100}})
    rig.simulator = sites(ALONE, (), {"a": rig}, steps=1)
    record = by_site(rig.simulator)["a"][0]
    assert record.reports["a"].shed_kw == {"bus a": pytest.approx(100)}
    assert record.delivery.shed_kw == {"bus a": pytest.approx(10, abs=1e-3)}


@pytest.mark.parametrize(
    "script",
    [
        [Crash("a", 1, 0.001, 0.9 * PERIOD_S - 0.001)],
        [Sent(Order(action="pause"), 0, 5.0), Sent(Order(action="resume"), 1, 0.9 * PERIOD_S)],
    ],
    ids=["down", "paused"],
)
@pytest.mark.parametrize("is_metered", [False, True])
def test_units_are_credited_only_for_the_time_in_which_their_site_ran(script, is_metered):
    case = replace(PUMPING, solar=(Solar(id="roof", bus="bus a", peak_kw=20, fallback_kw=5),))
    rig = Meters("a", lambda now, kw: {"power_kw": {"pump": -10, "roof": 20} if is_metered else {}})
    rig.simulator = sites(case, script, {"a": rig}, steps=2)
    power_kw = by_site(rig.simulator)["a"][1].delivery.power_kw
    assert power_kw["pump"] == pytest.approx(-1, abs=1e-3)
    assert power_kw.get("roof") == (None if is_metered else pytest.approx(6.5, abs=1e-3))
    saved = rig.simulator.sites["a"].snapshot()
    assert saved["equipment"]["energy_kwh"]["pump"] == pytest.approx(11, abs=1e-3)


def test_a_sites_very_first_step_has_the_means_that_it_saw_but_credits_no_more():
    power_kw = by_site(sites(PUMPING, offsets_s={"a": 9.0}, steps=1))["a"][0].delivery.power_kw
    assert power_kw == pytest.approx({"gen a": 110, "pump": -1}, abs=1e-3)


def test_a_site_that_stalls_does_not_book_the_time_in_which_its_commands_had_expired():
    simulator = sites(PUMPING, steps=2, silence_s=1)
    next(iter(simulator))
    site, start_s = simulator.sites["a"], MIDNIGHT * PERIOD_S
    record = site.advance(20.0, start_s + 20.0).record
    assert record.delivery.power_kw["pump"] == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize(
    "read",
    [
        lambda now, kw: {"load_kw": {"bus a": 30} if now < 15 else {}},
        lambda now, kw: {"unknown_load": ["bus a"]},
    ],
    ids=["it dies", "it never answers"],
)
def test_a_dead_load_meter_is_a_fault_and_leaves_the_balance_unknown(read):
    rig = Meters("a", read)
    rig.simulator = simulator = sites(ALONE, (), {"a": rig}, steps=2)
    record = by_site(simulator)["a"][1]
    assert record.faults == {"load unknown: bus a": 1}
    assert (record.delivery.imbalance_kw, record.uncovered_kw) == (None, None)
    assert "the meter of bus bus a" in simulator.sites["a"].problems(simulator.now)


def test_a_clock_that_jumps_and_comes_straight_back_changes_nothing():
    case = chain(("a", "b"), flexible_loads=(PUMP,))
    jumps = [Jump("a", 1, 9.0, 50 * PERIOD_S), Jump("a", 2, 1.0, -50 * PERIOD_S)]
    calm, rough = (by_site(sites(case, script, steps=3))["a"] for script in ([], jumps))
    assert ends(rough) == ends(calm)
    assert rough[2].delivery.power_kw == pytest.approx(calm[2].delivery.power_kw)
    assert "the clock jumped" in rough[1].faults


@pytest.mark.parametrize("by_steps", [10, 48])
def test_a_clock_that_comes_back_later_loses_no_forecast_and_no_progress(by_steps):
    pump = replace(PUMP, energy_kwh=60)
    script = [
        Sent(Forecast(profile_step=4, profiles={"day": [0.5]}), 0, 1.0),
        Jump("a", 2, 0.1, by_steps * PERIOD_S),
        Jump("a", 2, 6.0, -by_steps * PERIOD_S),
    ]
    simulator = sites(replace(ALONE, flexible_loads=(pump,)), script, steps=8)
    booked = [(record.step - MIDNIGHT, record.delivery) for _, record in simulator]
    assert 2 + by_steps in dict(booked)
    assert dict(booked)[4].load_kw == {"bus a": pytest.approx(50)}
    assert sum(sum(delivery.shed_kw.values()) for _, delivery in booked) < 1e-3
    assert sum(delivery.power_kw["pump"] for _, delivery in booked) == pytest.approx(-60, abs=1e-3)


def test_the_newer_of_a_file_and_a_message_counts_however_far_ahead(tmp_path):
    case, path = replace(ALONE, time_zone=timezone.utc), tmp_path / "forecast.csv"
    calendar, file = Calendar(case), ForecastFile(path)
    forecasts = Forecasts(case, calendar)

    def write(value):
        times = (datetime.fromtimestamp((MIDNIGHT + k) * 3600, timezone.utc) for k in range(200))
        path.write_text("time,day\n" + "".join(f"{time},{value}\n" for time in times))

    def value_at(step):
        forecast, replaced = file.news(calendar, MIDNIGHT + step, 1)
        forecasts.add_from_file(forecast, MIDNIGHT + step, replaced)
        return forecasts.ahead(MIDNIGHT + step)["day"][0]

    forecasts.add(Forecast(profile_step=MIDNIGHT + 60, profiles={"day": [0.2]}), MIDNIGHT)
    write(0.5)
    assert value_at(0) == 0.5
    for step, values in [(80, [0.9]), (100, [])]:
        forecasts.add(Forecast(profile_step=MIDNIGHT + step, profiles={"day": values}), MIDNIGHT)
    assert [value_at(step) for step in (60, 80, 81, 100)] == [0.5, 0.9, 0.5, 1]
    write(0.25)
    assert value_at(101) == 0.25
