"""Sites on a simulated feeder, judged by what it truly does within a step."""

from dataclasses import replace

import numpy as np
import pytest
from streets import Trial, failing, is_broken, play, random_street, weaker
from support import summary, table

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.cli.main import main
from dal_dispatch.configure import fit
from dal_dispatch.field.calls import Calls
from dal_dispatch.field.reactions import Reactions
from dal_dispatch.field.relief import relieved_kw
from dal_dispatch.messages import Packet
from dal_dispatch.plant.meters import breaches
from dal_dispatch.ros.wire import codec
from dal_dispatch.settings import Failure, Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.state import Sensor

NOON = replace(load_case("street_noon"), horizon=1, steps=2)
CARS_LEAVE = Trial(NOON, NOON, failing("idle", NOON.flexible_loads, step=0, after_s=10))


def one_step(trial, **values):
    """Of 40 seconds."""
    return play(trial, in_field=True, steps=1, speed=22.5, **{"replan_s": 2.0} | values)


def agreements(found):
    return [event for event in found.records[0].events if event.kind == "agreement"]


def test_the_street_is_back_within_seconds_after_the_cars_leave():
    found = one_step(CARS_LEAVE)
    assert max(moment.loading for moment in found.moments) > 1.3
    assert found.recovery_s < 2
    assert found.moments[-1].grid_kw == pytest.approx(-38.7, abs=0.2)
    assert len(agreements(found)) == 1


def test_inverters_that_follow_late_are_not_taken_for_disobedient_ones():
    delays_s = {"pv_a": 6, "pv_b": 2, "pv_c": 4}
    late = tuple(Failure(kind="late", of=unit, value=s) for unit, s in delays_s.items())
    found = one_step(CARS_LEAVE._replace(failures=CARS_LEAVE.failures + late))
    assert 4 <= found.recovery_s <= 15
    assert found.moments[-1].grid_kw == pytest.approx(-38.7, abs=0.2)
    assert not [x for own in found.records[0].reports.values() for x in own.faults if "pv_" in x]


def test_a_neighbours_change_is_not_taken_for_an_error_of_the_model():
    found = one_step(CARS_LEAVE, replan_s=0.0)
    (record,) = found.records
    assert is_broken(found.moments[-1])
    assert record.measured[Sensor("voltage_pu", "b")] > 1.07
    assert record.modelled == pytest.approx(record.measured, abs=0.01)
    assert record.modelled[Sensor("voltage_pu", "b")] == pytest.approx(1.078, abs=0.001)


def test_sites_learn_a_wrong_model_phase_by_phase_over_bad_links():
    roofs = zip(NOON.solar, "aab", strict=True)
    case = replace(
        NOON,
        solar=tuple(replace(unit, phase=phase, peak_kw=12) for unit, phase in roofs),
        storage=(),
        flexible_loads=(),
    )
    found = one_step(Trial(case, weaker(case, 1.3, 0.01)), loss=0.2, delay_ms=10.0)
    assert found.moments[0].highest_pu > 1.07
    assert found.moments[-1].highest_pu == pytest.approx(1.05, abs=0.003)
    assert Sensor("voltage_pu", "c", "b") in found.records[0].modelled


def test_a_site_that_plans_alone_does_not_use_up_the_voltage_that_its_neighbours_need():
    case = replace(NOON, storage=(), grid=(replace(NOON.grid[0], voltage_pu=1.02),))
    # The least noise makes the sites plan alone.
    found = play(
        Trial(case, case), in_field=True, steps=1, speed=180, sensor_noise=0.001, replan_s=1.0
    )
    assert found.records[0].replans
    assert max(moment.highest_pu for moment in found.moments) < 1.0503


def test_a_site_that_plans_alone_stays_at_the_optimum_that_was_agreed():
    # Where power is free, there are several ways to lose it in the cables.
    case = replace(random_street(5, is_noon=True), horizon=1)
    gone = failing("idle", case.flexible_loads, step=0)
    simulator = Simulator(*fit(case, Settings(steps=2, failures=gone)))
    *_, last = simulator
    for name, controller in simulator.controllers.items():
        alone = controller.replan(controller._step.measurement)
        assert alone.setpoint_kvar == pytest.approx(last.reports[name].setpoint_kvar, abs=0.2)


def test_the_others_make_room_within_the_step_for_a_site_that_is_killed():
    killed = Failure(kind="killed", of="tail", after_s=12)
    found = one_step(Trial(NOON, weaker(NOON, 1, 0.02), (killed,)))
    assert agreements(found)[-1].text.endswith("partitioned")
    assert not is_broken(found.moments[-1])


def test_a_site_relieves_a_broken_limit_when_it_cannot_agree(monkeypatch):
    monkeypatch.setattr(Reactions, "_call", lambda self, now: None)
    found = one_step(Trial(NOON, weaker(NOON, 1.3, 0.02)))
    assert is_broken(found.moments[0])
    assert not is_broken(found.moments[-1])
    assert not agreements(found)


@pytest.mark.parametrize(
    ("values", "relieved"),
    [
        ({("voltage_pu", "a"): 1.1}, {"pv_a": 8}),
        ({("voltage_pu", "a"): 0.9}, {"ev_a": -5}),
        ({("power_kw", "utility"): -44}, {"pv_a": 12}),
        ({("from_end_kw", "0"): 43}, {"ev_a": -7}),
        ({("to_end_kw", "0"): -90}, {"pv_a": 0}),
        ({("voltage_pu", "a"): 0.0}, {}),
        ({("from_end_kw", "0"): 500}, {}),
    ],
)
def test_only_the_units_that_add_to_a_breach_are_turned_down(values, relieved):
    head, measured = slices_of(NOON)["head"], {Sensor(*key): x for key, x in values.items()}
    power_kw = {"pv_a": 16, "ev_a": -10, "utility": 20}
    assert relieved_kw(head, breaches(head, measured), measured, power_kw) == pytest.approx(
        relieved
    )


def test_a_voltage_on_one_phase_leaves_the_units_on_others_alone():
    roofs = [replace(NOON.solar[0], id=phase or "all", phase=phase) for phase in ("a", "b", "")]
    head = slices_of(replace(NOON, solar=tuple(roofs)))["head"]
    measured, power_kw = {Sensor("voltage_pu", "a", "b"): 1.1}, {"a": 8, "b": 8, "all": 8}
    assert relieved_kw(head, breaches(head, measured), measured, power_kw).keys() == {"b", "all"}


def test_a_sensor_that_is_stuck_outside_the_band_does_not_turn_units_ever_lower(monkeypatch):
    monkeypatch.setattr(Reactions, "_call", lambda self, now: None)
    stuck = Failure(kind="stuck", of="c", value=1.07, after_s=5)
    found = one_step(Trial(NOON, NOON, (stuck,)))
    assert 15 < found.records[0].delivery.power_kw["pv_c"] < 22


def test_calls_are_bounded_and_some_are_kept_for_broken_limits():
    calls, made = Calls(period_s=900, per_step=6, least_gap_s=2), {False: [], True: []}
    for now in range(900):
        is_urgent = now >= 100
        if calls.allows(now, is_urgent=is_urgent):
            calls.join(calls.next_number(now), now, is_new=True)
            made[is_urgent].append(now)
    assert made[False] == [0, 2, 4]
    assert made[True][:3] == [100, 102, 104]
    assert len(made[True]) == 8


def test_a_call_survives_the_wire():
    packet = Packet("a", 1, 1, 1, 1, 1, 1, 1, np.zeros(0), call=201, is_power_flow=True)
    arrived, _ = codec.unpack(codec.pack(packet, 0, []), "a", [])
    assert (arrived.call, arrived.is_power_flow) == (201, True)


def test_simulated_sites_leave_the_true_run_and_their_own_records(tmp_path):
    (tmp_path / "s.yaml").write_text("failures: [{kind: killed, of: tail, step: 1}]\nhorizon: 1")
    flags = ["--field", "--speed", "90", "--steps", "2", "--settings", str(tmp_path / "s.yaml")]
    assert main(["simulate", "street_noon", *flags, "--out", str(tmp_path / "r")]) == 0
    run = tmp_path / "r"
    assert [row["outcome"] for row in table(run / "steps.csv")] == ["converged", "silent"]
    assert [summary(run / "sites" / name)["steps"] for name in ("head", "tail")] == [2, 1]
    cars = {row["unit"]: float(row["power_kw"]) for row in table(run / "units.csv")}
    assert cars["ev_c"] > cars["ev_a"] + 2
    assert float(table(run / "feeder.csv")[0]["highest_pu"]) == pytest.approx(1.05, abs=1e-3)
