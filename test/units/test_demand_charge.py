from dataclasses import replace
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from field_support import Meters, by_site, sites
from support import site
from tariffs import excess, random_home

from dal_dispatch import simulate
from dal_dispatch.case.model import Bus
from dal_dispatch.case.slice import slices_of
from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main
from dal_dispatch.configure import fit
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.messages import Setpoints
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.plant import Plant
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.virtual_time import Crash
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.storage import Storage

BATTERY = Storage(
    id="battery", bus="bus b", capacity_kwh=10, charge_kw=10, discharge_kw=10, soc_initial=1
)
END_OF_JUNE = int(datetime(2026, 6, 30, 22, tzinfo=timezone.utc).timestamp()) // 3600  # a step


def charged(load_kw, grid=(), start=None, **changes):
    """Energy is free, so all that is booked is the demand charge of 2 a kW."""
    buses = (Bus(id="bus a"), Bus(id="bus b", load_kw=1, profile="load"))
    case = site([0] * len(load_kw), grid={"demand_charge": 2, **dict(grid)}, buses=buses, **changes)
    columns = {**case.profiles.columns, "load": np.array(load_kw, dtype=float)}
    return replace(case, profiles=replace(case.profiles, columns=columns, start=start))


def costs(records):
    return {step: round(record.delivery.cost, 1) for step, record in records.items()}


@pytest.mark.parametrize(("seed", "algorithm"), [(0, "central"), (3, "central"), (5, "admm")])
def test_a_day_costs_what_an_independent_solver_finds(seed, algorithm):
    case = random_home(seed, 8)
    grid = replace(case.grid[0], export_price_profile=None, demand_charge=0.7, initial_peak_kw=0.3)
    case = replace(case, grid=(grid,), flexible_loads=())
    assert excess(case, algorithm)[0] == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize(
    ("period", "day", "booked"),
    [("month", 29, [10, 0, 0, 4]), ("month", 30, [10, 0, 8, 6]), ("day", 29, [10, 0, 8, 6])],
)
def test_each_period_pays_as_its_peak_rises_by_the_local_calendar(period, day, booked):
    start = datetime(2026, 6, day, 22, tzinfo=ZoneInfo("Asia/Tokyo"))
    result = simulate(charged([5, 3, 4, 7], {"billing_period": period}, start))
    assert result.steps["cost"] == pytest.approx(booked, abs=0.01)
    assert result.unit_state["grid"]["peak_kw"][-1] == pytest.approx(7, abs=0.01)


def test_a_plan_uses_the_paid_peak_before_the_period_ends():
    empty, start = replace(BATTERY, soc_initial=0), datetime(2026, 6, 30, 23)
    result = simulate(charged([0, 6, 0], {"initial_peak_kw": 4}, start, storage=(empty,)), steps=2)
    assert result.power_kw["grid"] == pytest.approx([4, 2], abs=0.01)
    assert result.steps["cost"] == pytest.approx([0, 4], abs=0.02)


@pytest.mark.parametrize(("expected_kw", "cost"), [(0, 40), (10, 20)])
def test_an_expected_peak_saves_the_battery_for_when_it_counts(expected_kw, cost):
    grid = {"expected_peak_kw": expected_kw}
    result = simulate(charged([5, 5, 20], grid, horizon=1, storage=(BATTERY,)))
    assert result.summary["total_cost"] == pytest.approx(cost, abs=0.05)


def test_no_load_is_shed_for_a_charge_that_costs_more_than_shedding():
    case = charged([5, 5], {"demand_charge": 15, "expected_peak_kw": 1}, step_minutes=15)
    totals = simulate(case).summary
    assert (totals["shed_kwh"], totals["total_cost"]) == pytest.approx((0, 75), abs=0.05)


@pytest.mark.parametrize("algorithm", ["central", "admm"])
def test_all_of_a_charge_that_costs_more_than_shedding_is_planned(algorithm):
    # Each kW from the generator costs 2 over the four steps, and saves 15.
    diesel = Generator(id="diesel", bus="bus b", max_kw=3, cost_linear=2)
    case = charged([5] * 4, {"demand_charge": 15}, step_minutes=15, generators=(diesel,))
    totals = simulate(case, algorithm=algorithm, reference=False).summary
    assert (totals["shed_kwh"], totals["total_cost"]) == pytest.approx((0, 2 * 15 + 6), abs=0.05)


def test_every_bundle_knows_what_plans_count_for_shedding(tmp_path):
    case = write_case(charged([5] * 24, {"demand_charge": 15}), tmp_path / "case")
    assert main(["split", str(case), "--out", str(tmp_path / "bundles")]) == 0
    assert read_bundle(tmp_path / "bundles" / "b").part.scale.shed_cost == 30


def test_a_site_keeps_its_peak_through_a_restart_but_not_into_the_next_month():
    case = charged([5] * 24, {"initial_peak_kw": 3}, horizon=2)
    crashes = [Crash(name, 1, 0.01, 0.02) for name in "ab"]
    records = by_site(sites(case, crashes, first=END_OF_JUNE), END_OF_JUNE)
    assert costs(records["a"]) == {0: 4, 1: 0, 2: 10, 3: 0}


def test_a_meter_tells_a_site_the_peak_that_the_month_has_paid_for():
    meter = Meters("a", lambda now, last: {"unit_state": {"grid": {"peak_kw": 8.0}}})
    case = charged([5] * 24, horizon=2, storage=(replace(BATTERY, wear_cost=0.01),))
    meter.simulator = sites(case, rigs={"a": meter}, steps=1)
    delivery = by_site(meter.simulator)["a"][0].delivery
    assert (delivery.power_kw["grid"], delivery.cost) == pytest.approx((5, 0), abs=0.01)


def test_a_plant_on_the_clock_knows_the_month_though_its_profiles_repeat_daily():
    case, settings = fit(charged([5] * 24), Settings())
    calendar, saved, booked = Calendar(case, zone=timezone.utc), None, []
    for step in (END_OF_JUNE - 30, END_OF_JUNE, END_OF_JUNE + 100):  # it is down in between
        plant = Plant(case, slices_of(case), settings, run=1, calendar=calendar, saved=saved)
        for name, sent in plant.advance(0.0, step * 3600.0).measurements.items():
            plan = {"setpoint_kw": {"grid": 5.0}, "shed_kw": {}, "outcome": "converged"}
            plant.receive(Setpoints(subsystem=name, run=1, step=sent.step, rounds=1, **plan), 0.0)
        booked.append(plant.advance(0.0, step * 3600.0).record.delivery.cost)
        saved = plant.snapshot()
    assert booked == pytest.approx([10, 0, 10])
