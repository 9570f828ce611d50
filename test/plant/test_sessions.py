"""Charging sessions, from an operator or a rig, at a central plant and at a site."""

from dataclasses import replace

import pytest
from exact_day import ExactDay
from field_support import Meters, by_site, sites
from support import site

from dal_dispatch.configure import fit
from dal_dispatch.messages import Session
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.units.flexible_load import FlexibleLoad

CAR = FlexibleLoad(id="car", bus="bus b", max_kw=10, energy_kwh=10, opens="06:00", closes="08:00")
PRICES = [0.3, 0.25, 0.1, 0.2, 0.15, 0.05, 0.3, 0.2]


def street(car=CAR, **changes):
    return site(PRICES, flexible_loads=(car,), **changes)


def charge(kwh, departure):
    return Session(unit="car", energy_kwh=kwh, departure=departure)


def central(script, case=None):
    simulator = Simulator(*fit(case or street(), Settings()), script)
    return list(simulator), simulator.plant


def taken_kw(records):
    return [-record.delivery.power_kw["car"] for record in records]


def shed_kwh(records):
    return sum(sum(record.delivery.shed_kw.values()) for record in records)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_session_replaces_the_daily_window_at_the_least_cost(restarts):
    crashes = [Crash(None, step, 0.0, 1.0) for step in (1, 3)] if restarts else []
    records, plant = central([Sent(charge(15, "05:00"), 0, 0.0), *crashes])
    assert taken_kw(records) == pytest.approx([0, 0, 10, 0, 5, 0, 0, 0], abs=0.01)
    best = ExactDay(street(replace(CAR, energy_kwh=15, opens="01:00", closes="05:00")))
    assert sum(record.delivery.cost for record in records) == pytest.approx(best.cost, abs=0.01)
    assert ("session", "car needs 15 kWh by 05:00") in records[1].events
    assert plant.is_steered


def test_an_unplugged_car_takes_nothing_and_owes_nothing_until_its_window_is_back():
    script = [Sent(charge(40, "05:00"), 0, 0.0), Sent(Session(unit="car", action="unplug"), 2, 0.0)]
    records, _ = central(script)
    assert taken_kw(records) == pytest.approx([0, 10, 0, 0, 0, 0, 0, 0], abs=0.01)
    assert shed_kwh(records) == pytest.approx(0, abs=0.01)
    records, _ = central([*script, Sent(Session(unit="car", action="daily"), 4, 0.0)])
    assert taken_kw(records)[3:] == pytest.approx([0, 0, 0, 0, 10], abs=0.01)


def test_what_does_not_fit_is_announced_and_booked_as_shed():
    records, plant = central([Sent(charge(25, "03:30"), 0, 0.0)])
    assert "only 20.0 of its 25 kWh" in plant.status().warning
    assert shed_kwh(records) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(
    ("session", "cause"),
    [
        (replace(charge(5, "05:00"), unit="cra"), "no flexible load"),
        (charge(-5, "05:00"), "must be 0 or more"),
        (charge(None, "05:00"), "needs energy_kwh and a departure"),
        (charge(5, "25:00"), "is no time"),
        (charge(5, "00:30"), "leaves no time"),
        (charge(5, "2026-06-21T07:30"), "has no dates"),
        (replace(charge(5, "05:00"), action="unplug"), "takes no energy_kwh"),
    ],
)
def test_a_bad_session_is_refused_and_changes_nothing(session, cause):
    records, plant = central([Sent(session, 0, 0.0)], street(horizon=2))
    assert cause in plant.refusal
    assert taken_kw(records) == pytest.approx([0] * 7 + [10], abs=0.01)


def at_sites(script, read=lambda now, last: {}, car=CAR, steps=4):
    """Returns the records of the car's site, and its charger's set point at a time."""
    charger = Meters("b", read)
    case = street(car, horizon=4)
    charger.simulator = sites(case, script, {"b": charger}, steps=steps, replan_s=0.5)
    records = list(by_site(charger.simulator)["b"].values())

    def told_kw(at_s):
        return -[sent for now, sent in charger.commands if now <= at_s][-1].setpoint_kw["car"]

    return records, told_kw


@pytest.mark.parametrize("departure", ["02:00", "2024-10-04T04:00+02:00"])
def test_a_site_starts_and_stops_a_car_within_the_step(departure):
    gone = Sent(Session(unit="car", action="unplug"), 1, 5.0)
    records, told_kw = at_sites([Sent(charge(15, departure), 0, 4.0), gone], steps=2)
    # Of the first hour 0.6 are left, in which it needs the 5 kWh that the second has no room for.
    expected_kw = [0, 5 / 0.6, 10, 0]
    assert [told_kw(s) for s in (3.9, 4.1, 14.9, 15.1)] == pytest.approx(expected_kw, abs=0.05)
    assert shed_kwh(records) == pytest.approx(0, abs=0.05)


def test_a_second_car_is_not_credited_with_what_the_first_took_in_that_step():
    script = [Sent(charge(10, "01:00"), 0, 0.1), Sent(charge(8, "03:00"), 0, 5.0)]
    records, _ = at_sites([*script, Crash("b", 1, 2.0, 1.0)])
    assert taken_kw(records) == pytest.approx([4.9, 0, 8, 0], abs=0.1)


def test_a_rig_s_session_counts_once_and_a_plug_ends_it():
    def read(now, last):
        return {"sessions": [charge(25, "04:00")], "unplugged": ["car"] if now > 25 else []}

    records, _ = at_sites([], read)
    assert taken_kw(records) == pytest.approx([0, 5, 5, 0], abs=0.5)
    assert shed_kwh(records) == pytest.approx(0, abs=0.05)


def test_a_car_that_a_rig_shows_as_unplugged_misses_its_window_at_no_cost():
    car = replace(CAR, opens="00:00", closes="02:00")
    records, _ = at_sites([], lambda now, last: {"unplugged": ["car"]}, car, steps=2)
    assert (taken_kw(records), shed_kwh(records)) == ([0, 0], 0)


def test_a_session_goes_on_waiting_for_its_car_while_the_charger_does_not_answer():
    def read(now, last):
        if 4 < now < 6:
            return {"unreachable": ["car"], "offline": ["car"]}
        return {"unplugged": ["car"] if now < 8 else []}

    records, _ = at_sites([Sent(charge(10, "03:00"), 0, 2.0)], read, steps=3)
    assert sum(taken_kw(records[1:])) == pytest.approx(10, abs=0.05)


def test_a_new_car_is_counted_on_though_the_last_one_took_nothing():
    def read(now, last):
        return {"power_kw": {"car": last.get("car", 0.0) if now >= 12 else 0.0}}

    car = replace(CAR, min_kw=4, energy_kwh=40, opens="00:00", closes="04:00")
    _, told_kw = at_sites([Sent(charge(18, "03:00"), 1, 2.0)], read, car, steps=2)
    assert [told_kw(s) for s in (1, 11, 12.2)] == pytest.approx([10, 4, 10], abs=0.05)
