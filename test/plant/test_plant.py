import json
from dataclasses import replace
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from support import chain, outcomes, records, table

from dal_dispatch import simulate
from dal_dispatch.case.slice import slices_of
from dal_dispatch.configure import fit
from dal_dispatch.messages import Change, Forecast, Order, Readings, Setpoints
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.plant.pacing import Pacer
from dal_dispatch.plant.plant import Plant
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.results.verdict import verdict
from dal_dispatch.ros.wire.codec import from_json
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar

CASE = chain(("a", "b"))


def make(case=CASE, **extras):
    case, settings = fit(case, Settings())
    plant = Plant(case, slices_of(case), settings, run=1, **extras)
    for name in extras.get("rigs", ()) if "saved" not in extras else ():
        plant.receive(Readings(subsystem=name, run=1), 0.0)
    plant.advance(0.0)
    return plant


def answer(plant, clock_s=0.0, **setpoints):
    for name in "ab":
        common = {
            "subsystem": name,
            "run": 1,
            "step": plant.step,
            "outcome": "converged",
            "rounds": 1,
        }
        plant.receive(Setpoints(**common, setpoint_kw=setpoints.get(name, {}), shed_kw={}), 0.0)
    return plant.advance(0.0, clock_s)


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (None, "02:00:00"),
        (datetime(2026, 6, 21, 23), "2026-06-22T01:00:00"),
        (datetime(2026, 3, 29, tzinfo=ZoneInfo("Europe/Berlin")), "2026-03-29T03:00:00+02:00"),
    ],
)
def test_the_status_tells_when_the_step_began_and_that_the_plant_was_shut_down(start, expected):
    plant = make(replace(CASE, profiles=replace(CASE.profiles, start=start)))
    answer(plant)
    answer(plant)
    assert (plant.status().time, plant.status().is_shut_down) == (expected, False)
    plant.shut_down()
    assert plant.status().is_shut_down


def test_the_time_in_the_status_follows_the_calendar():
    plant = make(calendar=Calendar(CASE, zone=timezone.utc))
    answer(plant, clock_s=86400 + 7300)
    assert plant.status().time == "1970-01-02T02:00:00+00:00"


def test_set_points_are_held_to_power_ramp_and_soc_limits():
    generators = tuple(replace(unit, min_kw=10, ramp_kw=50) for unit in CASE.generators)
    battery = replace(CASE.storage[0], soc_initial=0.35, discharge_efficiency=0.8)
    plant = make(replace(CASE, generators=generators, storage=(battery,)))
    first = answer(plant, a={"gen a": 999}, b={"gen b": -5, "battery": 999}).record.delivery
    assert first.power_kw == {"gen a": 300, "gen b": 10, "battery": 40}
    assert first.soc["battery"] == pytest.approx(0.35 - 40 / 0.8 / 400)
    second = answer(plant, b={"gen b": 999, "battery": 999}).record.delivery
    assert second.power_kw == {"gen a": 250, "gen b": 60, "battery": pytest.approx(8)}
    assert second.soc["battery"] == pytest.approx(0.2)


def test_a_controller_cannot_move_anothers_devices():
    assert answer(make(), a={"battery": 30}).record.delivery.power_kw["battery"] == 0


def test_pause_resume_and_the_safe_state():
    plant = make(rigs=["b"], pacer=Pacer(10))
    assert answer(plant, b={"battery": 30}).commands[0].setpoint_kw["battery"] == 30
    plant.take(Order(action="safe"))
    assert plant.advance(0.1).commands[0].setpoint_kw == {}
    record = plant.advance(0.2, clock_s=10).record
    assert (record.overridden, record.delivery.power_kw["battery"]) == (True, 0)

    plant.take(Order(action="pause"))
    plant.receive(Readings(subsystem="b", run=1, step=1), 0.0)
    answer(plant, clock_s=10)
    assert plant.advance(0.3, clock_s=20).record.step == 1
    assert plant.advance(5.0, clock_s=90).measurements == {}
    plant.take(Order(action="resume"))
    assert plant.advance(5.1, clock_s=91).measurements["a"].step == 2


def test_a_rigs_readings_replace_the_model_until_it_falls_silent():
    plant = make(rigs=["b"])
    readings = Readings(
        subsystem="b", power_kw={"battery": 25}, soc={"battery": 0.77}, load_kw={"bus b": 7}
    )
    plant.receive(readings, 0.0)
    assert answer(plant, b={"battery": 30}).record is None
    plant.receive(replace(readings, run=1, step=0), 0.0)
    output = plant.advance(0.0)
    assert output.record.delivery.power_kw["battery"] == 25
    assert (output.measurements["b"].soc, output.measurements["b"].load_kw) == (
        {"battery": 0.77},
        {"bus b": 7},
    )
    output = plant.advance(60.0)
    assert output.record.faults["rig b is silent"] == 1
    assert output.measurements["b"].offline == ["battery"]


def test_a_new_forecast_reaches_the_controllers_and_moves_on_with_the_steps():
    plant = make()
    plant.take(Forecast(profile_step=0, profiles={"day": [0.1, 0.2, 0.3]}))
    measurement = answer(plant).measurements["a"]
    assert measurement.forecast == {"day": [0.2, 0.3]}
    assert measurement.load_kw == {"bus a": pytest.approx(20)}


def test_the_pacer_keeps_time_and_survives_jumps():
    pacer = Pacer(10, aligned=True)
    pacer.begin(103)
    assert [pacer.is_over(clock_s) for clock_s in (109.9, 110, 50)] == [False, True, True]
    pacer.begin(110.5)
    assert pacer.is_over(120)
    pacer.begin(5004)  # a jump: no burst of steps to catch up
    assert [pacer.is_over(clock_s) for clock_s in (5005, 5010)] == [False, True]


def test_controllers_use_the_measured_load_under_forecast_error():
    exact, rough = simulate(CASE), simulate(CASE, forecast_error=0.2, seed=3)
    assert np.abs(rough.steps["load_kw"] - exact.steps["load_kw"]).max() > 10
    assert np.abs(rough.steps["system_imbalance_kw"]).max() < 0.1
    assert rough.summary["total_cost"] == pytest.approx(rough.summary["central_cost"], rel=1e-3)
    assert np.array_equal(
        rough.steps["cost"], simulate(CASE, forecast_error=0.2, seed=3).steps["cost"]
    )


def test_soc_noise_never_takes_the_real_battery_past_its_limits():
    result = simulate(CASE, soc_noise=0.05, steps=24)
    assert result.summary["unconverged_steps"] == 0
    assert result.soc["battery"].min() == pytest.approx(0.2)


def test_a_tripped_unit_is_dispatched_around(tmp_path):
    (tmp_path / "trip.yaml").write_text("outages: [{unit: gen a, step: 1, steps: 2}]")
    result = simulate(CASE, settings=tmp_path / "trip.yaml", steps=4)
    assert (result.power_kw["gen a"] > 0).tolist() == [True, False, False, True]
    assert np.abs(result.steps["system_imbalance_kw"]).max() < 0.1


def test_the_ac_plant_reports_losses_supply_and_voltage_violations():
    result = simulate("pge69", ac=True, steps=1, voltage_band=0.001)
    losses_kw = result.steps["losses_kw"][0]
    assert losses_kw > 0
    assert result.steps["substation_kw"][0] == pytest.approx(
        result.power_kw["substation"][0] + losses_kw, abs=0.1
    )
    assert result.summary["faults"] > 0


def restarted(plant, case=CASE, **extras):
    return make(case, saved=json.loads(json.dumps(plant.snapshot())), **extras)


@pytest.mark.parametrize("kept", ["in the run folder", "beside the bundle"])
def test_a_stop_outlives_a_restart(kept):
    plant = make()
    plant.take(Order(action="safe"))
    again = restarted(plant) if kept == "in the run folder" else make(standing=plant.standing)
    assert answer(again, b={"battery": 30}).record.delivery.power_kw["battery"] == 0
    again.take(Order(action="resume", ends=plant.status().order_id))
    answer(again)
    assert answer(again, b={"battery": 30}).record.delivery.power_kw["battery"] == 30


def test_a_resume_ends_only_the_order_that_it_saw():
    plant = make()
    for _ in range(2):  # once having seen no order, and once an earlier one
        late = Order(action="resume", ends=plant.status().order_id, receipt="late")
        plant.take(Order(action="safe"))
        plant.take(late)
        status = plant.status()
        assert (status.order, status.receipt) == ("safe", "late")
        assert "has not seen" in status.refusal
    plant.take(from_json('{"format": 1, "action": "resume"}', Order))  # as released senders put it
    assert (plant.status().order, plant.status().refusal) == ("resume", "")


def test_shutting_down_makes_rigs_safe_but_leaves_no_order():
    plant = make(rigs=["b"], pacer=Pacer(10))
    answer(plant, b={"battery": 30})
    assert (plant.shut_down()[0].setpoint_kw, restarted(plant).standing) == ({}, ())


def test_a_restarted_plant_goes_on_as_if_nothing_had_happened():
    script = [
        Sent(Forecast(profile_step=3, profiles={"day": [1.5]}), 0, 0.0),
        Sent(Change(units_down=["gen a"]), 1, 0.0),
    ]
    calm, rough = (
        records(CASE, script + crashes, steps=4, delay_ms=5)
        for crashes in ([], [Crash(None, 2, 0.01, 3.0)])
    )
    assert [record.step for record in rough] == [0, 1, 2, 3]
    assert [event.kind for event in rough[2].events] == ["change", "restart"]
    assert rough[3].delivery.load_kw["bus a"] == 150
    assert rough[3].delivery.power_kw == pytest.approx(calm[3].delivery.power_kw, abs=0.1)
    assert rough[3].delivery.soc == pytest.approx(calm[3].delivery.soc, abs=1e-3)


@pytest.mark.parametrize("said", [{"soc": {"battery": 0.5}}, {"unknown": ["battery"]}])
def test_a_silent_rigs_units_are_offline_whatever_it_had_said(said):
    plant = make(rigs=["b"])
    plant.receive(Readings(subsystem="b", **said), 0.0)
    plant.receive(Readings(subsystem="b"), 0.0)
    assert plant.advance(60.0).measurements["b"].offline == ["battery"]
    assert restarted(plant, rigs=["b"]).advance(2.0).measurements["b"].offline == ["battery"]


@pytest.mark.parametrize("said", ["offline", "unknown"])
def test_a_power_that_is_unknown_is_not_booked_as_zero(said, tmp_path):
    plant = make(rigs=["b"])
    plant.receive(Readings(subsystem="b", run=1, **{said: ["gen b"]}), 0.0)
    output = answer(plant, b={"gen b": 50})
    with Recorder(tmp_path, *fit(CASE, Settings())) as recorder:
        recorder.add(output.record)
    (step,), units = table(tmp_path / "steps.csv"), table(tmp_path / "units.csv")
    assert [row["power_kw"] for row in units] == ["0", "", "0"]
    assert (step["system_imbalance_kw"], float(step["cost"])) == ("", 0.15 * 50 + 2e-4 * 50**2)
    assert output.record.faults == {"power unknown: gen b": 1}
    assert "gen b" not in output.measurements["b"].power_kw  # so no ramp starts from a guess
    assert any(line.startswith("UNKNOWN") for line in verdict(recorder.summary.values))


def test_a_dead_load_meter_is_a_fault_of_the_step():
    plant = make(rigs=["b"])
    plant.receive(Readings(subsystem="b", run=1, unknown_load=["bus b"]), 0.0)
    record = answer(plant).record
    assert (record.faults, record.delivery.imbalance_kw) == ({"load unknown: bus b": 1}, None)


def test_solar_power_is_released_unless_it_is_curtailed():
    case = replace(CASE, solar=(Solar(id="roof", bus="bus b", peak_kw=50),))
    for asked, released in [({"roof": 50}, ["roof"]), ({"roof": 40}, []), ({}, [])]:
        plant = make(case, rigs=["b"], pacer=Pacer(10))
        assert answer(plant, b=asked).commands[0].released == released
    plant.receive(Readings(subsystem="b", run=1, power_kw={"roof": 60}, curtailed=["roof"]), 0.0)
    assert plant.advance(0.0, 10).measurements["b"].available_kw == {"roof": pytest.approx(66)}


def test_a_battery_prepares_for_a_forecast_that_starts_later():
    case = chain(
        ("a",),
        profiles=Profiles(columns={"day": np.ones(24), "price": np.full(24, 0.1)}),
        generators=(),
        grid=(Grid(id="grid", bus="bus a", import_kw=500, price_profile="price"),),
        storage=(replace(CASE.storage[0], bus="bus a", soc_initial=0.2, cost_quadratic=1e-6),),
    )
    dear = Sent(Forecast(profile_step=3, profiles={"price": [1.0]}), 0, 0.0)
    battery_kw = [record.delivery.power_kw["battery"] for record in records(case, [dear], steps=4)]
    assert battery_kw == pytest.approx([0, -20, -20, 40], abs=0.1)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"profile_step": 2}, [1, 0.9]),
        ({"profile_step": 2, "earlier": "keep"}, [0.1, 0.9, 0.3]),
        ({"start": "2026-06-21 02:00"}, [0.1, 0.9, 0.3]),
        ({"start": "2026-06-21 02:00", "earlier": "replace"}, [1, 0.9]),
    ],
)
def test_a_forecast_by_profile_step_replaces_the_earlier_one(second, expected):
    profiles = Profiles(columns={"day": np.ones(24)}, start=datetime(2026, 6, 21))
    plant = make(replace(CASE, horizon=6, profiles=profiles))
    plant.take(Forecast(profile_step=1, profiles={"day": [0.1, 0.2, 0.3]}))
    plant.take(Forecast(profiles={"day": [0.9]}, **second))
    assert answer(plant).measurements["a"].forecast == {"day": expected}


def test_a_forecast_that_is_far_too_large_is_taken_with_a_warning():
    plant = make()
    plant.take(Forecast(profile_step=3, profiles={"day": [10_000]}))
    assert (plant.refusal, "check its unit" in plant.status().warning) == ("", True)
    assert "check its unit" in plant.problems(0.0)["the forecast of day"]
    answer(plant)
    assert any("check its unit" in fault for fault in answer(plant).record.faults)
    plant.take(Forecast(profile_step=1, profiles={"day": [3]}))
    assert (plant.status().warning, plant.problems(0.0)) == ("", {})


def test_rigs_can_tell_a_safe_order_from_a_pause():
    plant = make(rigs=["b"], pacer=Pacer(10))
    answer(plant, b={"battery": 30})
    for action, stopped in [("pause", False), ("safe", True), ("resume", False)]:
        plant.take(Order(action=action))
        assert plant.shut_down()[0].stopped is stopped


def test_a_forecast_that_keeps_earlier_ones_changes_its_own_steps_only():
    plant = make(replace(CASE, horizon=6, profiles=Profiles(columns={"day": np.ones(24)})))
    for first, values in [(1, [0.1, 0.2, 0.3]), (2, [0.9]), (5, [0.5, 0.6, 0.7]), (7, [])]:
        plant.take(Forecast(profile_step=first, profiles={"day": values}, earlier="keep"))
    assert answer(plant).measurements["a"].forecast == {"day": [0.1, 0.9, 0.3, 1, 0.5, 0.6]}
    assert answer(plant).measurements["a"].forecast == {"day": [0.9, 0.3, 1, 0.5, 0.6]}


@pytest.mark.parametrize(
    "where",
    [
        {"profile_step": 0},
        {"profile_step": 24},
        {"profile_step": 2400},
        {"start": "1970-04-11T02:00+02:00"},
    ],
)
def test_on_the_clock_a_forecast_reaches_across_midnight_once(where):
    case = replace(CASE, time_zone=timezone.utc, profiles=Profiles(columns={"day": np.ones(24)}))
    forecasts = Forecasts(case, Calendar(case))
    forecasts.add(Forecast(profiles={"day": [0.5]}, **where), 2399)
    assert (forecasts.ahead(2399), forecasts.ahead(2423)) == (
        {"day": [1, 0.5, 1]},
        {"day": [1] * 3},
    )


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (Forecast(profiles={"day": [0.5], "dya": [1]}), "no profile 'dya'. Did you mean day?"),
        (Forecast(profiles={"day": [1e9]}), "absurd"),
        (Forecast(profiles={"day": [1]}, profile_step=10**9), "steps ahead"),
        (Forecast(profiles={"day": [1]}, start="2026-06-21 06:00"), "this run has no dates"),
        (Forecast(profiles={"day": [1]}, start="soon"), "not a clear date"),
        (Change(loss=30), "loss is 30, but must be at least 0 and at most 1. Did you mean 0.3?"),
        (Change(delay_ms=float("nan")), "delay_ms is nan"),
        (Change(loss=0.5, link=["a", "z"]), "[a, z] are not two neighbouring subsystems"),
        (Change(loss=0.5, links_down=[["a"]]), "The links are: a to b"),
        (Change(loss=0.5, units_down=["batery"]), "Did you mean battery?"),
        (Change(link=["a", "b"]), "it changes nothing"),
    ],
)
def test_a_bad_message_is_refused_whole_with_a_reason(message, reason):
    plant = make()
    before = plant.snapshot()
    plant.take(message)
    assert reason in plant.status().refusal
    assert plant.snapshot() == before


def test_changes_act_from_the_next_step_and_are_recorded_there():
    changes = [
        Change(loss=0.6, delay_ms=50, link=["b", "a"]),
        Change(loss=0, delay_ms=0, links_down=[["b", "a"]], units_down=["battery"]),
        Change(links_down=[], units_down=[]),
    ]
    script = [Sent(change, step, 0.0) for step, change in enumerate(changes) for _ in range(2)]
    steps = records(CASE, script, steps=4)
    assert [step.agree_s > 0.2 for step in steps] == [False, True, True, False]
    assert [outcomes(step)["a"] for step in steps[1:]] == ["converged", "partitioned", "converged"]
    assert [step.delivery.power_kw["battery"] > 0 for step in steps] == [True, True, False, True]
    assert [[text for _, text in step.events] for step in steps] == [
        [],
        ["loss is 0.6 on link a to b", "delay_ms is 50 on link a to b"],
        [
            *("loss is 0 on every link", "delay_ms is 0 on every link"),
            *("link a to b is down", "unit battery is down"),
        ],
        ["link a to b is up again", "unit battery is up again"],
    ]
