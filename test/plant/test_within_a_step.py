"""What a plant whose steps take time does about limits and cars in the middle of one."""

from dataclasses import replace

import numpy as np
import pytest
from support import site

from dal_dispatch.case.slice import slices_of
from dal_dispatch.configure import fit
from dal_dispatch.control.controller import Controller
from dal_dispatch.messages import Forecast, Readings, Session
from dal_dispatch.plant.pacing import Pacer
from dal_dispatch.plant.plant import Plant
from dal_dispatch.settings import Settings
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.solar import Solar

PERIOD_S = 100


def paced(case, notice, at_s):
    """Run two steps, with a notice in the first. Return b's commands by second, and the records."""
    case, settings = fit(case, Settings(steps=2))
    parts = slices_of(case)
    plant = Plant(case, parts, settings, run=1, rigs=["b"], pacer=Pacer(PERIOD_S))
    controllers = {name: Controller(part, settings, 1) for name, part in parts.items()}
    commands, records = {}, []
    for now in range(2 * PERIOD_S + 1):
        plant.receive(Readings(subsystem="b", run=1, step=max(plant.step, 0)), now)
        if now == at_s:
            plant.take(notice)
        output = plant.advance(now, now)
        records += filter(None, [output.record])
        commands[now] = output.commands[-1] if output.commands else commands.get(now - 1)
        for name, measurement in output.measurements.items():
            controllers[name].measure(measurement, now)
        for _ in range(30 if output.measurements else 0):
            for controller in controllers.values():
                packets, reply, _ = controller.advance(now)
                for other, packet in packets:
                    controllers[other].receive(packet, now)
                if reply:
                    plant.receive(reply, now)
    return commands, records


def sunny():
    grid = {"export_kw": 50, "export_limit_profile": "allowed"}
    case = site([0.1] * 2, grid=grid, solar=(Solar(id="roof", bus="bus b", peak_kw=60),))
    columns = {**case.profiles.columns, "allowed": np.ones(2)}
    return replace(case, profiles=replace(case.profiles, columns=columns))


def test_a_new_limit_moves_a_neighbour_s_inverter_at_once():
    commands, records = paced(sunny(), Forecast(profiles={"allowed": [0.2]}), at_s=40)
    told_kw = [commands[now].setpoint_kw["roof"] for now in (39, 41, 102)]
    assert told_kw == pytest.approx([50, 10, 50], abs=0.05)
    assert {(commands[now].run, commands[now].step) for now in range(1, PERIOD_S)} == {(1, 0)}
    assert records[0].delivery.power_kw["grid"] == pytest.approx(-10, abs=0.05)
    assert "agreement" in [event.kind for event in records[0].events]
    assert not any(record.faults or record.silent for record in records)


@pytest.mark.parametrize(("profiles", "at_s"), [({"allowed": [0.2]}, 95), ({"price": [0.5]}, 40)])
def test_other_forecasts_and_last_seconds_call_no_agreement(profiles, at_s):
    _, records = paced(sunny(), Forecast(profiles=profiles), at_s)
    assert "agreement" not in [event.kind for record in records for event in record.events]


def test_a_record_has_the_limits_that_held_in_its_step():
    _, records = paced(sunny(), Forecast(profiles={"allowed": [0.2]}), at_s=40)
    assert records[0].state.forecast["allowed"][0] == 0.2


@pytest.mark.parametrize("at_s", [40, 95])
def test_the_charger_of_an_unplugged_car_stops_at_once(at_s):
    car = FlexibleLoad(
        id="car", bus="bus b", max_kw=10, energy_kwh=20, opens="00:00", closes="02:00"
    )
    case = site([0.1] * 2, flexible_loads=(car,))
    commands, records = paced(case, Session(unit="car", action="unplug"), at_s)
    told_kw = [commands[now].setpoint_kw["car"] for now in (at_s - 1, at_s)]
    assert told_kw == pytest.approx([-10, 0], abs=0.05)
    assert not any(record.delivery.shed_kw for record in records)
    if at_s == 40:  # there was time to agree again
        assert records[0].delivery.imbalance_kw == pytest.approx(0, abs=0.05)
