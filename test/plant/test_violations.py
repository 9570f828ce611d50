"""The plant under `network: ac`, against the closed form of one line."""

import math
from dataclasses import replace

import pytest
from support import table

from dal_dispatch.case.model import Bus, Case, Line
from dal_dispatch.case.slice import slices_of
from dal_dispatch.configure import fit
from dal_dispatch.messages import Order, Setpoints
from dal_dispatch.plant.plant import Plant
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.results.verdict import verdict
from dal_dispatch.settings import Settings
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid

CASE = Case(
    name="line",
    step_minutes=60,
    horizon=1,
    steps=1,
    network="ac",
    base_kv=10,
    subsystems={"all": ("near", "far")},
    buses=(Bus(id="near"), Bus(id="far", load_kw=1000)),
    lines=(Line(from_bus="near", to_bus="far", r_ohm=8, x_ohm=0),),
    grid=(Grid(id="grid", bus="near", import_kw=2000, cost_linear=0.1),),
    generators=(
        Generator(id="gen", bus="far", max_kw=50, min_kvar=-60, max_kvar=60, rating_kva=50),
    ),
)
VOLTAGE_PU = (1 + math.sqrt(1 - 4 * 0.08)) / 2  # v (1 - v) = r p
SUPPLY_KW = 1000 / VOLTAGE_PU


def step(case, kw=None, kvar=None, order="resume"):
    case, settings = fit(case, Settings())
    plant = Plant(case, slices_of(case), settings, run=1, standing=[Order(action=order)])
    plant.advance(0.0)
    common = {"subsystem": "all", "run": 1, "step": 0, "outcome": "converged", "rounds": 1}
    kw = {"grid": 1000, **(kw or {})}
    plant.receive(Setpoints(**common, setpoint_kw=kw, setpoint_kvar=kvar or {}, shed_kw={}), 0.0)
    return plant.advance(0.0).record


def test_it_books_what_the_substation_supplies():
    delivery = step(CASE).delivery
    assert delivery.power_kw["grid"] == pytest.approx(SUPPLY_KW)
    assert delivery.cost == pytest.approx(0.1 * SUPPLY_KW)
    assert delivery.ac.losses_kw == pytest.approx(SUPPLY_KW - 1000) == -delivery.imbalance_kw


def test_reactive_set_points_are_limited_and_have_a_safe_state():
    asked = {"gen": 30}, {"gen": 999}
    assert step(CASE, *asked).delivery.power_kvar == pytest.approx({"gen": 40, "grid": -40})
    assert step(CASE, *asked, "safe").delivery.power_kvar == pytest.approx(
        {"gen": 0, "grid": 0}, abs=1e-6
    )


def test_no_violation_is_silent(tmp_path):
    case = replace(
        CASE,
        lines=(replace(CASE.lines[0], max_kva=1000),),
        grid=(replace(CASE.grid[0], import_kw=1000),),
    )
    with Recorder(tmp_path, *fit(case, Settings())) as recorder:
        recorder.add(step(case))
    assert [row["fault"] for row in table(tmp_path / "faults.csv")] == [
        "bus voltage out of band: far by -0.038 p.u.",
        "line overloaded: 0 (near to far) at 109.6%",
        "grid connection beyond its limit in kW: grid at 1096.1",
    ]
    totals = recorder.summary.values
    assert totals["voltage_violations"] == {"far": pytest.approx(VOLTAGE_PU - 0.95)}
    printed = "\n".join(verdict(totals))
    assert ("far by -0.038 p.u." in printed, "(near to far) at 109.6%" in printed) == (True, True)
    assert float(table(tmp_path / "lines.csv")[0]["loss_kw"]) == pytest.approx(SUPPLY_KW - 1000)
    assert list(table(tmp_path / "units.csv")[0])[-2:] == ["setpoint_kvar", "power_kvar"]


@pytest.mark.parametrize(("margins", "faults"), [(0.9, 0), (1.1, 2)])
def test_a_dispatch_may_come_within_a_margin_of_a_limit(margins, faults):
    line = replace(CASE.lines[0], max_kw=SUPPLY_KW / (1 + 0.005 * margins))
    case = replace(CASE, voltage_min_pu=VOLTAGE_PU + 0.001 * margins, lines=(line,))
    assert len(step(case).faults) == faults


def test_without_a_solution_the_supply_is_unknown():
    record = step(replace(CASE, lines=(replace(CASE.lines[0], r_ohm=80),)))
    assert [*record.faults] == ["power unknown: grid", "AC power flow did not converge"]
    assert record.delivery.imbalance_kw is None
