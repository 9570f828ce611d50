from dataclasses import replace
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from field_support import MIDNIGHT, PERIOD_S, Meters, by_site, ends, sites
from support import chain, records

from dal_dispatch.field.forecast_file import ForecastFile
from dal_dispatch.messages import Change, Forecast, Order
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.simulation.sites import Jump
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar

CASE = chain()
ALONE = chain(("a",))
HOURS = Profiles(columns={"day": np.arange(24) / 100})  # a bus then draws its hour in kW


def loads(found):
    return [round(record.delivery.load_kw["bus a"], 6) for record in found["a"].values()]


def texts(record):
    return " | ".join([*record.faults, *(f"{kind}: {text}" for kind, text in record.events)])


# The second start crosses the end of a packet's step, and lies far beyond the year 9999.
@pytest.mark.parametrize(("first", "steps"), [(MIDNIGHT, 3), (100 * 2**31 - 8, 9)])
def test_sites_give_the_dispatch_of_the_plant_despite_loss(first, steps):
    case = CASE if first == MIDNIGHT else chain(("a", "b"))
    found = by_site(sites(case, first=first, steps=steps, loss=0.3), first)
    for expected in records(case, steps=steps):
        own = [site[expected.step] for site in found.values()]
        power_kw = {k: v for record in own for k, v in record.delivery.power_kw.items()}
        assert power_kw == pytest.approx(expected.delivery.power_kw, abs=0.05)
        assert [record.profile_step for record in own] == [expected.step] * len(own)
        assert [record.delivery.imbalance_kw for record in own] == pytest.approx([0] * len(own))


def test_the_others_go_on_in_the_step_in_which_a_site_dies_and_it_rejoins():
    found = by_site(sites(CASE, [Crash("c", 1, 0.001, 1.5 * PERIOD_S)], steps=5, delay_ms=5))
    assert ends(found["a"]) == dict(
        enumerate(["converged", *["partitioned"] * 2, *["converged"] * 2])
    )
    assert [*found["c"]] == [0, 2, 3, 4]
    assert found["a"][1].delivery.power_kw["gen a"] > 100
    assert "joined the step late" in texts(found["c"][2])
    before, after = found["c"][0].delivery, found["c"][2].delivery
    assert after.soc["battery"] == pytest.approx(
        before.soc["battery"] - after.power_kw["battery"] / 400
    )


def test_clocks_that_differ_by_a_tenth_of_a_step_do_no_harm():
    offsets_s = {"a": 0.1 * PERIOD_S, "c": -0.1 * PERIOD_S}
    found = by_site(sites(CASE, offsets_s=offsets_s, silence_s=0.4))
    for site in found.values():
        assert [ends(site)[step] for step in (1, 2)] == ["converged"] * 2
        assert "clock" not in texts(site[2])


@pytest.mark.parametrize(("steps", "words"), [(2.0, "20.00 s ahead of"), (-1.0, "10.00 s behind")])
def test_after_a_jump_the_offset_is_named_and_no_site_agrees_across_it(steps, words):
    by_s = steps * PERIOD_S
    simulator = sites(CASE, [Jump("c", 1, 5.0, by_s), Jump("c", 3, 5.0, -by_s)], steps=6)
    last_of_c = None
    found = {}
    for name, record in simulator:
        last_of_c = record if name == "c" else last_of_c
        if name == "b":
            found[record.step - MIDNIGHT] = record
        if (name, record.step - MIDNIGHT) == ("b", 2):
            assert simulator.sites["b"].problems(simulator.now) == {
                "the clock of c": f"is {words} ours"
            }
    assert [ends(found)[step] for step in (2, 3, 5)] == ["partitioned", "partitioned", "converged"]
    assert f"the clock of c is {words} ours" in texts(found[2])
    assert last_of_c.reports["c"].outcome == "converged"


@pytest.mark.parametrize(
    ("day", "hours"), [((3, 28, 23), [0, 1, 3, 4, 5]), ((10, 24, 22), [0, 1, 2, 2, 3])]
)
def test_steps_follow_the_time_zone_through_a_clock_change(day, hours):
    first = int(datetime(2026, *day, tzinfo=timezone.utc).timestamp()) // 3600
    pump = FlexibleLoad(
        id="pump", bus="bus a", max_kw=9, energy_kwh=8, opens="00:00", closes="02:30"
    )
    case = replace(
        ALONE, profiles=HOURS, time_zone=ZoneInfo("Europe/Berlin"), flexible_loads=(pump,)
    )
    found = by_site(sites(case, first=first, steps=5), first)
    assert loads(found) == hours
    assert [int(record.time[11:13]) for record in found["a"].values()] == hours
    assert sum(r.delivery.power_kw["pump"] for r in found["a"].values()) == pytest.approx(-8)


def test_a_restart_keeps_a_flexible_loads_progress_but_not_into_the_next_window():
    pump = FlexibleLoad(
        id="pump", bus="bus a", max_kw=10, energy_kwh=40, opens="00:00", closes="04:00"
    )
    case = replace(ALONE, flexible_loads=(pump,), storage=(), horizon=1)

    def run(down_steps, steps):
        found = by_site(sites(case, [Crash("a", 2, 1.0, down_steps * PERIOD_S - 1)], steps=steps))
        return [
            (r.delivery.power_kw["pump"], r.delivery.shed_kw.get("bus a", 0))
            for r in found["a"].values()
        ]

    # Down for the third hour, it misses that hour's energy and no more.
    assert np.array(run(1, 4)) == pytest.approx(np.array([(-10, 0), (-10, 0), (-10, 10)]), abs=1e-4)
    # Down until the next window opens, it books the 20 kWh as shed, and takes all 40 anew.
    assert np.array(run(22, 28)[2:]) == pytest.approx(
        np.array([(-10, 20), *[(-10, 0)] * 3]), abs=1e-4
    )


def test_a_stop_forecasts_and_changes_outlive_a_restart():
    script = [
        Sent(Order(action="safe", receipt="one"), 0, 5.0, to="c"),
        Sent(
            Forecast(profile_step=2, profiles={"day": [0.5], "of another site": [1]}),
            0,
            5.0,
            to="c",
        ),
        Sent(Change(links_down=[["a", "b"]], units_down=["gen b"]), 0, 5.0, to="a"),
        *(Crash(name, 0, 6.0, 1.0) for name in "ac"),
        Sent(Order(action="resume", ends="another"), 1, 5.0),
        Sent(Order(action="resume", ends="one"), 2, 5.0),
    ]
    found = by_site(sites(CASE, script))
    assert [record.overridden for record in found["c"].values()] == [True, True, True, False]
    assert [found["c"][2].delivery.power_kw[unit] for unit in ("gen c", "battery")] == [0, 0]
    assert found["c"][2].delivery.load_kw == {"bus c": 50}
    # The neighbour knows that the stopped site's units do nothing, and supplies its load.
    assert found["b"][2].reports["b"].from_end_kw["1"] == pytest.approx(50, abs=0.1)
    assert found["a"][3].reports["a"].outcome == "partitioned"


def test_a_paused_site_is_safe_and_makes_no_steps():
    rig = Meters("a", lambda now, kw: {})
    script = [Sent(Order(action="pause"), 0, 5.0), Sent(Order(action="resume"), 3, 0.5)]
    rig.simulator = sites(ALONE, script, {"a": rig})
    assert [*by_site(rig.simulator)["a"]] == [0, 3]
    assert {bool(c.setpoint_kw) for now, c in rig.commands if 10.1 < now < 30} == {False}


def test_a_forecast_that_runs_out_says_what_takes_its_place():
    start = datetime.fromtimestamp((MIDNIGHT - 48) * 3600, timezone.utc)
    script = [Sent(Forecast(profiles={"day": [0.7, 0.8]}), 0, 5.0)]
    repeating = by_site(sites(replace(ALONE, profiles=HOURS), script))
    assert loads(repeating) == [0, 80, 2, 3]
    assert "day has no forecast left: using the case's profile" in texts(repeating["a"][2])
    ended = replace(ALONE, profiles=replace(HOURS, start=start), horizon=1, storage=())
    found = by_site(sites(ended, script, steps=27))
    assert loads(found)[24:] == [70, 80, 2]
    assert "using the last known values for the time of day" in texts(found["a"][26])
    assert "no forecast left" not in texts(found["a"][1])


def test_a_file_that_is_replaced_gives_the_forecasts(tmp_path):
    path = tmp_path / "forecast.csv"

    def write(first, *values):
        rows = (f"2024-10-04 {hour:02}:00,{value}" for hour, value in enumerate(values, first))
        path.write_text("\n".join(["time,day,other", *(f"{row},1" for row in rows)]))

    write(0, 0.5, 0.5, 0.5, 0.5)
    script = [
        Sent(Forecast(profile_step=2, profiles={"day": [0.9]}), 1, 1.0),
        Crash("a", 1, 2.0, 1.0),
    ]
    simulator = sites(
        replace(ALONE, profiles=HOURS),
        script,
        steps=7,
        on_start=lambda name, site: site.watch(ForecastFile(path)),
    )
    found = []
    for _, record in simulator:
        found.append(record.delivery.load_kw["bus a"])
        if len(found) == 2:
            write(4, 0.6, 0.7)  # it begins later, so the step before it keeps its value
        if len(found) == 4:
            write(5, 0.1, "cloudy")
        if len(found) == 6:
            problem = simulator.sites["a"].problems(simulator.now)["the forecast file"]
    assert found == pytest.approx([50, 50, 90, 50, 60, 70, 6])
    assert "forecast.csv:3" in problem


def metered(load_kw, **settings):
    """Two sites that trade. The load at b, which has the battery, is metered."""
    rig = Meters("b", lambda now, kw: {"load_kw": {"bus b": load_kw(now)}})
    rig.simulator = sites(chain(("a", "b")), (), {"b": rig}, steps=1, **settings)
    return by_site(rig.simulator)["b"][0], rig


def test_a_site_answers_a_change_within_the_step_and_books_means():
    def step_up(now):
        return 80 if now < 5 else 140

    still, _ = metered(lambda now: 80)
    held, _ = metered(step_up, replan_s=0)
    moved, _ = metered(step_up)
    assert (still.replans, held.replans, moved.replans) == (0, 0, 1)
    assert held.delivery.load_kw["bus b"] == moved.delivery.load_kw["bus b"] == pytest.approx(110)
    assert (held.uncovered_kw, held.delivery.imbalance_kw) == pytest.approx((30, -30))
    assert moved.uncovered_kw == pytest.approx(0, abs=1e-3)
    more_kw = sum(moved.delivery.power_kw.values()) - sum(still.delivery.power_kw.values())
    assert more_kw == pytest.approx(30, abs=1e-3)


def test_a_site_answers_a_cloud_within_the_step():
    case = chain(("a", "b"), solar=(Solar(id="roof", bus="bus b", peak_kw=60),))
    rig = Meters("b", lambda now, kw: {"available_kw": {"roof": 60 if now < 5 else 10}})
    rig.simulator = sites(case, (), {"b": rig}, steps=1)
    record = by_site(rig.simulator)["b"][0]
    assert (record.replans, record.uncovered_kw) == (1, pytest.approx(0, abs=1e-3))
    last_kw = [commands for now, commands in rig.commands if now < 10][-1].setpoint_kw
    assert last_kw["roof"] == pytest.approx(10)
    assert sum(last_kw.values()) == pytest.approx(sum(record.reports["b"].setpoint_kw.values()))


def test_what_the_units_cannot_cover_is_recorded_and_the_rate_is_bounded():
    record, rig = metered(lambda now: 80 if now < 5 else 1000 + now, replan_s=2)
    assert record.replans == 3
    last = [commands for now, commands in rig.commands if now < 10][-1]
    assert (last.setpoint_kw, last.shed_kw) == (pytest.approx({"gen b": 300, "battery": 40}), {})
    imported_kw = record.reports["b"].to_end_kw["0"]
    assert record.uncovered_kw == pytest.approx((1007.25 - 340 - imported_kw) / 2, abs=0.1)


def test_a_device_that_falls_silent_is_planned_around_and_not_booked():
    rig = Meters("a", lambda now, kw: {"power_kw": {"battery": 7}} if now < 3 else None)
    rig.simulator = sites(ALONE, (), {"a": rig}, steps=2)
    first, second = by_site(rig.simulator)["a"].values()
    assert first.reports["a"].setpoint_kw["battery"] > 10
    assert [c for now, c in rig.commands if now < 10][-1].setpoint_kw["gen a"] == pytest.approx(80)
    for record in (first, second):
        assert ("battery" in record.delivery.power_kw, record.uncovered_kw) == (False, None)
        assert {"power unknown: battery", "rig a is silent"} <= record.faults.keys()
