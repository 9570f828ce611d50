"""What is counted on from one unit, as it answers its set points in different ways."""

from dataclasses import replace

import pytest
from support import chain

from dal_dispatch.arrays import clamp
from dal_dispatch.case.reader import load_case
from dal_dispatch.feedback.compliance import Compliance, Patience
from dal_dispatch.messages import Readings
from dal_dispatch.state import State
from dal_dispatch.units.thermal_load import ThermalLoad

CASE = chain()  # its battery has 40 kW
STATE = State(profile_step=0, soc={"battery": 0.5})


def reading(kw):
    return Readings(subsystem="", power_kw={"battery": kw})


def steps(wishes_kw, device):
    """The planned and the delivered power of each step, and the problems after the last."""
    compliance, found = Compliance(CASE, Patience()), []
    for step, wish_kw in enumerate(wishes_kw):
        planned_kw = clamp(wish_kw, *compliance.apply(STATE).kw_range.get("battery", (-40, 40)))
        asked = compliance.with_trials({"battery": planned_kw}, "kw", STATE)
        compliance.command(asked, {}, (), 0.0)
        found.append((planned_kw, got_kw := device(step, asked["battery"])))
        compliance.observe(reading(got_kw), STATE, 0.0)
        compliance.end_step()
    return found, compliance.problems()


@pytest.mark.parametrize("gain", [0.5, 0.9, 1.2])
@pytest.mark.parametrize("wish_kw", [10, 18, 20, -30, 40])
def test_a_unit_with_a_gain_delivers_what_is_planned_and_is_not_turned_ever_lower(gain, wish_kw):
    found, problems = steps([wish_kw] * 12, lambda step, kw: gain * kw)
    possible_kw = clamp(wish_kw, -40 * gain, 40 * gain)
    assert found[4:] == [pytest.approx((possible_kw, possible_kw), abs=0.8)] * 8
    assert problems


def test_a_unit_that_cannot_give_more_can_still_be_turned_down():
    found, _ = steps([40, 40, 40, 5, -20], lambda step, kw: min(kw, 15))
    assert found == [(40, 15), (15, 15), (15, 15), (5, 5), (-20, -20)]


@pytest.mark.parametrize("broken", [lambda kw: 0.0, lambda kw: 12.0, lambda kw: 0.8 * kw])
def test_a_unit_that_recovers_is_counted_on_again(broken):
    found, problems = steps([30] * 8, lambda step, kw: broken(kw) if step < 4 else kw)
    assert found[3][0] == pytest.approx(found[3][1])
    assert (found[-1], problems) == ((30, 30), {})


def test_cars_and_heat_pumps_that_do_not_start_on_a_little_are_offered_more_by_turns():
    store = {"kwh_per_kelvin": 10, "min_c": 40, "max_c": 60, "initial_c": 45}
    pump = ThermalLoad(id="pump", bus="a", max_kw=10, **store)
    case = replace(load_case("street_noon"), thermal_loads=(pump,))
    loads, state = ["ev_a", "ev_b", "ev_c", "pump"], case.initial_state
    compliance, started = Compliance(case, Patience()), []
    for step in range(7):
        asked = compliance.with_trials(dict.fromkeys(loads, 0.0 if step else -10.0), "kw", state)
        taken = {unit: kw if step and kw < -4 else 0.0 for unit, kw in asked.items()}
        compliance.command(asked, {}, (), 0.0)
        compliance.observe(Readings(subsystem="", power_kw=taken), state, 0.0)
        compliance.end_step()
        started.append([unit for unit in loads if taken[unit]])
    assert started == [[], [], [], ["ev_a"], ["ev_b"], ["ev_c"], ["pump"]]
    assert not compliance.problems()


def test_a_slow_unit_is_given_time_and_one_that_drops_out_is_not():
    compliance = Compliance(CASE, Patience(steady_s=2, settling_s=15))
    compliance.command({"battery": 40}, {}, (), 0.0)
    for now in range(60):
        compliance.observe(reading(clamp(now - 12, 0, 40)), STATE, now)
    assert compliance.version == 0
    for now in (60, 61, 62):
        assert not compliance.problems()
        compliance.observe(reading(0), STATE, now)
    assert compliance.apply(STATE).kw_range == {"battery": [-40, 0]}


def test_a_unit_that_has_dropped_out_is_judged_at_once_when_a_plan_is_due():
    compliance = Compliance(CASE, Patience(steady_s=2, settling_s=15))
    compliance.command({"battery": 40}, {}, (), 0.0)
    for now, kw in ((1, 0), (20, 40), (21, 0)):
        assert not compliance.problems()
        compliance.observe(reading(kw), STATE, now)
        compliance.lose_patience()
        compliance.observe(reading(kw), STATE, now)
    assert compliance.problems()


def test_a_unit_that_drops_out_just_after_a_small_change_is_not_taken_for_a_slow_one():
    compliance = Compliance(CASE, Patience(steady_s=2, settling_s=15))
    compliance.command({"battery": 36}, {}, (), 0.0)
    compliance.observe(reading(36), STATE, 20.0)
    compliance.command({"battery": 40}, {}, (), 21.0)
    for now in (22, 23, 24):
        compliance.observe(reading(0), STATE, now)
        assert not compliance.is_settling
    assert compliance.problems()


@pytest.mark.parametrize("late_s", [3, 6, 10])
def test_a_unit_that_follows_several_set_points_late_is_not_doubted(late_s):
    compliance = Compliance(CASE, Patience(steady_s=2, settling_s=15))
    asked_kw = [40] * 20 + [5, 5, 25, 25, 30, 30, 40, 40, 10, 10, 12, 12, 30] + [35] * 20
    for now, kw in enumerate(asked_kw):
        compliance.command({"battery": kw}, {}, (), now)
        compliance.lose_patience()
        compliance.observe(reading(asked_kw[max(now - late_s, 0)]), STATE, now)
    assert compliance.version == 0


def test_a_unit_that_stands_still_is_doubted_although_its_set_point_keeps_changing():
    compliance = Compliance(CASE, Patience(steady_s=2, settling_s=15))
    for now in range(17):
        compliance.command({"battery": 20 + 10 * (now % 2)}, {}, (), now)
        compliance.observe(reading(0), STATE, now)
    assert compliance.problems()
