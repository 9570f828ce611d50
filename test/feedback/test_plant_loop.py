"""A central plant that is not what its controllers believe, judged by what it truly does."""

import math
from dataclasses import replace

import pytest
from streets import Trial, failing, is_broken, play, weaker, with_unmetered
from support import chain, summary

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main
from dal_dispatch.configure import fit
from dal_dispatch.messages import Readings
from dal_dispatch.settings import Failure, Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.state import Sensor
from dal_dispatch.units.solar import Solar

NOON, EVENING = (replace(load_case(f"street_{x}"), horizon=1) for x in ("noon", "evening"))
CARS_LEAVE = failing("idle", NOON.flexible_loads, step=0)
TRANSPORT = replace(
    EVENING,
    network="transport",
    lines=(replace(EVENING.lines[0], max_kw=40, max_kva=math.inf), *EVENING.lines[1:]),
)
WEAK_GRID = replace(EVENING, grid=(replace(EVENING.grid[0], import_kw=30),))


def central(trial, **values):
    return play(trial, in_field=False, algorithm="central", **values)


@pytest.mark.parametrize(
    ("trial", "best_kw"),
    [
        (Trial(NOON, NOON, CARS_LEAVE + failing("ignores_kvar", NOON.solar, step=0)), -34),
        (Trial(NOON, replace(NOON, flexible_loads=())), -39),
        (Trial(NOON, weaker(NOON, 1.3, 0.02)), -22),
        (Trial(EVENING, with_unmetered(EVENING, 6)), 40),
        (Trial(EVENING, with_unmetered(EVENING, 23)), 40),
        (Trial(TRANSPORT, replace(with_unmetered(TRANSPORT, 6), network="ac")), 40),
    ],
    ids=[
        "no cars or kvar",
        "no cars in the plant",
        "weaker",
        "unmetered",
        "mostly unmetered",
        "transport",
    ],
)
def test_the_true_street_comes_back_within_its_limits(trial, best_kw):
    found = central(trial)
    assert is_broken(found.moments[0])
    assert not is_broken(found.moments[-1])
    assert found.exchange_kw == pytest.approx(best_kw, abs=0.5)


def test_the_grid_meter_keeps_the_connections_own_limit():
    moments = central(Trial(WEAK_GRID, with_unmetered(WEAK_GRID, 6)), steps=2).moments
    assert [moment.grid_kw for moment in moments] == pytest.approx([36, 30], abs=0.2)


def test_a_right_model_is_left_exactly_as_it_is():
    plain = list(Simulator(*fit(NOON, Settings(steps=2))))
    sensed = play(Trial(NOON, NOON), in_field=False, steps=2).records
    assert [step.reports for step in sensed] == [step.reports for step in plain]
    assert sensed[1].modelled == pytest.approx(sensed[1].measured, abs=1e-3)
    assert sensed[1].measured[Sensor("voltage_pu", "c")] == pytest.approx(1.05, abs=1e-4)


def test_a_car_that_comes_back_is_tried_gently_and_then_charged():
    away = failing("idle", NOON.flexible_loads[:1], step=0, steps=2)
    records = central(Trial(NOON, NOON, away)).records
    taken_kw = [-record.delivery.power_kw["ev_a"] for record in records]
    assert taken_kw == pytest.approx([0, 0, 0.55, 11], abs=0.3)
    assert "the active power of ev_a does not follow its set point" in records[1].faults
    assert [any("measured" in fault for fault in x.faults) for x in records] == [True, *[False] * 3]
    assert not records[3].faults


def test_the_record_has_the_set_points_that_went_out():
    away = failing("idle", NOON.flexible_loads[:1], step=0, steps=2)
    trial = central(Trial(NOON, NOON, away), steps=3).records[2]
    told_kw = {u: kw for report in trial.reports.values() for u, kw in report.setpoint_kw.items()}
    assert told_kw["ev_a"] == pytest.approx(trial.delivery.power_kw["ev_a"])
    assert told_kw["ev_a"] < -0.5


def test_a_sensor_that_is_stuck_low_blacks_out_nobody():
    found = central(Trial(EVENING, EVENING, (Failure(kind="stuck", of="c", value=0.9),)))
    assert not any(record.delivery.shed_kw for record in found.records)
    assert found.exchange_kw == pytest.approx(40, abs=0.1)
    assert "the voltage sensor at c is stuck: its correction fades" in found.records[-1].faults


class Steady:
    """A rig that always says the same, and settles at once."""

    def __init__(self, subsystem, **tables):
        self._readings = Readings(subsystem=subsystem, **tables)

    def command(self, commands):
        self._readings = replace(self._readings, run=commands.run, step=commands.step)

    def readings(self):
        return self._readings


def with_rig(case, name, **tables):
    (record,) = Simulator(*fit(case, Settings(steps=1)), rigs={name: Steady(name, **tables)})
    return record


@pytest.mark.parametrize(("fallback_kw", "planned_kw"), [({}, 60), ({"pv": 25}, 25)])
def test_an_inverter_that_cannot_be_reached_is_planned_as_producing(fallback_kw, planned_kw):
    case = chain(("a", "b"), storage=(), solar=(Solar(id="pv", bus="bus b", peak_kw=60),))
    record = with_rig(case, "b", offline=["pv"], unreachable=["pv"], fallback_kw=fallback_kw)
    generated_kw = record.delivery.power_kw["gen a"] + record.delivery.power_kw["gen b"]
    assert generated_kw == pytest.approx(160 - planned_kw, abs=0.1)
    assert "pv" not in record.delivery.power_kw


def test_load_that_nothing_can_switch_off_is_never_shed():
    short = chain(("a", "b"), storage=(), generators=(replace(chain().generators[0], max_kw=50),))
    record = with_rig(short, "b", unswitched=["bus b"])
    assert record.delivery.shed_kw == pytest.approx({"bus a": 80}, abs=0.1)
    assert record.delivery.imbalance_kw == pytest.approx(-30, abs=0.1)
    full = replace(
        EVENING, storage=(), lines=(replace(EVENING.lines[0], max_kva=5), *EVENING.lines[1:])
    )
    assert with_rig(full, "tail", unswitched=["c"]).delivery.shed_kw.keys() == {"a", "b"}


def test_reactive_power_that_was_not_measured_is_not_booked():
    record = with_rig(NOON, "tail", power_kw={"pv_c": 10})
    assert "pv_c" not in record.delivery.power_kvar
    assert "pv_b" in record.delivery.power_kvar


def test_a_run_keeps_its_plants_case_and_compares_with_a_controller_that_knows_it(tmp_path):
    true = weaker(replace(NOON, storage=()), 1.3, 0.02)
    write_case(true, tmp_path / "true")
    flags = [
        "--steps",
        "1",
        "--horizon",
        "1",
        "--algorithm",
        "central",
        "--out",
        str(tmp_path / "r"),
    ]
    assert main(["simulate", "street_noon", "--plant-case", str(tmp_path / "true"), *flags]) == 0
    totals = summary(tmp_path / "r")
    assert totals["voltage_violations"]["c"] > 0.03
    assert totals["central_cost"] > totals["total_cost"]
    assert load_case(tmp_path / "r/input/plant").lines == true.lines


@pytest.mark.parametrize(
    ("flags", "settings", "complaint"),
    [
        ("--plant-case ring6", "", "which the controllers' case lacks"),
        ("--plant-case nowhere", "", "there is no case here"),
        ("--replan-s 2", "", "Add --field"),
        ("--field --steps 0", "", "need an end"),
        ("", "failures: [{kind: idle, of: ev_d}]", "no controlled unit 'ev_d'"),
        ("", "failures: [{kind: stuck, of: lv}]", "no sensor at 'lv'"),
        ("", "failures: [{kind: idle, of: ev_a, value: 1}]", "only a stuck sensor has a value"),
        ("--field", "failures: [{kind: late, of: ev_a}]", "needs its delay in seconds"),
        ("", "failures: [{kind: late, of: ev_a, value: 3}]", "within a site's step"),
        ("", "failures: [{kind: killed, of: tail}]", "only a site can be killed"),
    ],
)
def test_bad_trials_are_refused(flags, settings, complaint, tmp_path, capsys):
    (tmp_path / "s.yaml").write_text(settings or "seed: 0")
    files = ["--settings", str(tmp_path / "s.yaml"), "--out", str(tmp_path / "r")]
    assert main(["simulate", "street_noon", *flags.split(), *files]) == 2
    assert complaint in capsys.readouterr().err
    assert not (tmp_path / "r").exists()
