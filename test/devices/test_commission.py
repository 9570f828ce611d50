import os
import signal
import time
from dataclasses import replace

import pytest
from devices.specimens import agate, battery_704, hybrid_124, inverter, meter

from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main
from dal_dispatch.devices import commission, write_devices


@pytest.fixture
def run(case, serve, device, tmp_path, capsys, monkeypatch):
    """Commissions one device. Gives the exit code and the report."""
    ac = replace(case, network="ac", base_kv=0.4)

    def start(specimen, unit="battery", *flags, is_ac=False, **keys):
        def sleep(seconds):
            if seconds > 60:  # The silence passes at once, for the device too.
                specimen.written_s -= seconds
            real_sleep(0.002)

        real_sleep = time.sleep
        monkeypatch.setattr(
            commission, "time", type("Time", (), {"sleep": sleep, "monotonic": time.monotonic})
        )
        usual = {"port": serve(specimen).port, "settle_s": 0.1, "poll_s": 0.01}
        write_devices([device(unit, **usual | keys)], tmp_path / "map.yaml")
        files = [
            str(write_case(ac if is_ac else case, tmp_path)),
            "--devices",
            str(tmp_path / "map.yaml"),
        ]
        code = main(["commission", *files, *flags])
        return code, " ".join("".join(capsys.readouterr()).split())

    return start


def test_a_sound_battery_passes(run):
    specimen = battery_704()
    code, report = run(specimen)
    assert "ok 10 kW it shows 10 kW: sign right, scale 1.00, delay " in report
    assert "ok -10 kW it shows -10 kW: sign right, scale 1.00, delay " in report
    assert "ok reversion it reverts: it went back to 0 kW" in report
    assert (code, specimen.watts, specimen["704.WSetEna"]) == (0, 0, 1)


def changed(specimen, **attributes):
    vars(specimen).update(attributes)
    return specimen


@pytest.mark.parametrize(
    ("make", "finding"),
    [
        (agate, "FAILED reversion it does not revert: it is still at -10 kW"),
        (
            lambda: changed(battery_704(), gain=-1),
            "FAILED 10 kW it shows -10 kW: sign wrong, scale 1.00",
        ),
        (lambda: changed(battery_704(), gain=0.1), "sign right, scale wrong, 0.10"),
        (lambda: changed(battery_704(), gain=10), "scale wrong, 10.00 or more"),
        (lambda: agate("Other"), "FAILED at rest it shows -3.33 kW at a set point of 0 kW"),
        (lambda: changed(battery_704(), gain=0), "no response within 0.1 s"),
        (lambda: battery_704({704: {"WSetRvrtTms": None}}), "FAILED reversion it has no reversion"),
        (lambda: battery_704({713: None}), "FAILED reading it does not report its SoC"),
    ],
)
def test_a_fault_is_named_and_the_battery_left_safe(run, make, finding):
    specimen = make()
    code, report = run(specimen)
    assert finding in report
    assert (code, specimen.watts) == (1, 0)
    assert report.endswith("ok end it is left at its safe set point")


@pytest.mark.parametrize(
    ("make", "unit", "finding", "watts"),
    [
        (inverter, "roof", "ok 7 kW it shows 7 kW: sign right", 8000),
        (hybrid_124, "battery", "ok reversion it reverts", 0),
        (lambda: battery_704({713: {"SoC": 200}}), "battery", "- 10 kW ruled out by soc_min", 0),
        (lambda: battery_704({702: None}), "engine", "- 0 kW ruled out by the case's limits", 40e3),
    ],
)
def test_other_devices_are_tried_within_their_limits(run, make, unit, finding, watts):
    specimen = make()
    code, report = run(specimen, unit)
    assert finding in report
    assert (code, specimen.watts) == (0, watts)


VARS = dict.fromkeys(
    ["VarSetEna", "VarSetMod", "VarSet", "VarSetRvrt", "VarSetRvrtTms", "VarSet_SF"], 0
)


def with_vars(gain=1, measured=None):
    """A battery that delivers `gain` times its reactive set point."""
    specimen = battery_704({704: VARS, 701: {"VL1": 2400, "V_SF": -1}})
    physics = specimen.physics

    def scaled(device):
        physics(device)
        device["701.Var"] = gain * device["704.VarSet"] if measured is None else measured

    specimen.physics = scaled
    return specimen


def test_reactive_power_is_tried_under_ac(run):
    specimen = with_vars()
    code, report = run(specimen, is_ac=True)
    assert "ok voltage 240.0 V, where 1 p.u. is taken to be 230.9 V" in report
    assert "ok 3 kvar it shows 3 kvar: sign right, scale 1.00" in report
    assert "ok -3 kvar it shows -3 kvar: sign right, scale 1.00" in report
    assert (code, specimen["704.VarSet"]) == (0, 0)


@pytest.mark.parametrize(
    ("make", "finding"),
    [
        (lambda: with_vars(gain=-1), "FAILED 3 kvar it shows -3 kvar: sign wrong"),
        (lambda: with_vars(gain=0), "FAILED 3 kvar it shows 0 kvar: no response"),
        (lambda: with_vars(measured=-327680), "FAILED reactive it does not report its reactive"),
        (battery_704, "FAILED reactive it takes no reactive set point"),
    ],
)
def test_a_fault_of_reactive_power_is_named(run, make, finding):
    code, report = run(make(), is_ac=True)
    assert (code, finding in report, "-3 kvar it" in report) == (1, True, False)


def test_an_inverter_that_holds_a_limit_must_revert_to_it(run):
    code, report = run(inverter(701, 704), "roof", safe_kw=2)
    assert (code, "ok reversion it reverts: it went back to 2 kW" in report) == (0, True)


def test_a_meter_is_only_read(run):
    specimen = meter()
    code, report = run(specimen, "mains")
    assert (code, report.endswith("ok reading 4.2 kW"), specimen.writes) == (0, True, [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signals_end_the_trial_but_not_the_way_back(run, number):
    specimen = battery_704()
    physics = specimen.physics

    def keep_signalling(_):
        physics(specimen)
        specimen.has_moved = specimen.has_moved or specimen.watts == 2000
        if specimen.has_moved:
            os.kill(os.getpid(), number)

    specimen.physics, specimen.has_moved = keep_signalling, False
    code, report = run(specimen, "battery", "--step-kw", "2")
    assert (code, specimen.watts) == (130, 0)
    assert "it is left at its safe set point" in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--unit", "batery"], "Did you mean battery?"), (["--step-kw", "nan"], "a power above 0")],
)
def test_bad_flags_move_nothing(run, flags, message):
    specimen = battery_704()
    code, report = run(specimen, "battery", *flags)
    assert (code, message in report, specimen.writes) == (2, True, [])
