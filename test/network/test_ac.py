"""The AC dispatch, judged by IPOPT's optima and by the plant's power flow, which is another's."""

from dataclasses import replace

import pytest
from support import chain, optimum, outcomes, records

from dal_dispatch import simulate
from dal_dispatch.case.model import Bus, Line
from dal_dispatch.settings import Outage
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar

MAINS = Grid(id="mains", bus="bus a", import_kw=2000, export_kw=2000, cost_linear=0.1)
DIESEL = Generator(
    id="diesel", bus="bus c", max_kw=300, cost_linear=0.2, cost_quadratic=1e-4, max_kvar=50
)


def line(one, other, ohm=0.03, **keys):
    return Line(from_bus=f"bus {one}", to_bus=f"bus {other}", r_ohm=ohm, x_ohm=ohm, **keys)


def feeder(*lines, **changes):
    """Three buses at 400 V, which the mains alone would leave below their band."""
    fields = {
        "network": "ac",
        "base_kv": 0.4,
        "horizon": 2,
        "steps": 2,
        "buses": tuple(Bus(id=f"bus {x}", load_kw=100, load_kvar=30) for x in "abc"),
        "lines": lines or (line("a", "b"), line("b", "c")),
        "grid": (MAINS,),
        "generators": (DIESEL,),
        "storage": (),
    }
    return chain(**fields | changes)


def assert_the_feeder_carries(result, within_kw=0.2):
    assert result.steps["converged"].all()
    assert not result.summary["faults"]
    for unit, setpoint_kw in result.setpoint_kw.items():
        assert result.power_kw[unit] == pytest.approx(setpoint_kw, abs=within_kw)
        kvar = result.setpoint_kvar[unit]
        assert result.power_kvar[unit] == pytest.approx(kvar, abs=5 * within_kw)


@pytest.mark.parametrize("name", ["pge69_ac", "solar33", "loop33"])
def test_central_matches_ipopt(name):
    result = simulate(name, algorithm="central", steps=14)
    assert result.steps["cost"] == pytest.approx(optimum(name)["cost"][:14], rel=1e-3, abs=0.05)
    assert_the_feeder_carries(result)


@pytest.mark.parametrize("name", ["solar33", "loop33"])
def test_the_subsystems_agree_on_it_in_a_few_rounds(name):
    result = simulate(name, link_up=0.9, steps=2, reference=False)
    assert result.summary["total_cost"] == pytest.approx(optimum(name)["cost"][:2].sum(), rel=1e-3)
    assert result.summary["mean_iterations"] <= 20
    assert_the_feeder_carries(result, within_kw=1.0)


CASES = {
    "low voltage calls on the generator": feeder(),
    "low voltage forces shedding": feeder(generators=()),
    "lines drawn towards the substation": feeder(line("b", "a"), line("c", "b")),
    "switches": feeder(line("a", "b", 0.0), line("b", "c"), line("a", "b", 0.0)),
    "a full line in a loop": feeder(line("a", "b"), line("b", "c"), line("a", "c", max_kva=60)),
    "transformers that shift by a whole turn in a loop": feeder(
        line("a", "b", shift_deg=330, ratio=0.98), line("b", "c"), line("a", "c", shift_deg=-29)
    ),
    "charging and shunts": feeder(
        line("a", "b", b_microsiemens=2e5),
        line("b", "c", b_microsiemens=1e5),
        buses=tuple(Bus(id=f"bus {x}", load_kw=90, shunt_kw=10, shunt_kvar=-20) for x in "abc"),
    ),
    "two grid connections": feeder(
        grid=(MAINS, replace(MAINS, id="second", bus="bus c", cost_linear=0.3, voltage_pu=1.01))
    ),
    "sun at its inverter's rating": feeder(
        solar=(Solar(id="sun", bus="bus c", peak_kw=900, min_kvar=-300, rating_kva=500),)
    ),
    "a negative price": feeder(grid=(replace(MAINS, cost_linear=-0.05),)),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_power_flow_confirms_the_plan(case):
    result = simulate(case, link_up=0.9)
    assert_the_feeder_carries(result)
    assert result.summary["total_cost"] == pytest.approx(result.summary["central_cost"], rel=1e-3)


# They swing for ever unless a line's limits are in the price of its losses, and ratings are damped.
@pytest.mark.parametrize(("seed", "horizon"), [(5, 3), (12, 4)])
def test_a_congested_mesh_settles(seed, horizon):
    case = random_case(seed, network="ac", steps=1, horizon=horizon)
    assert_the_feeder_carries(simulate(case, algorithm="central", max_rounds=40), within_kw=5)


def test_a_band_that_nothing_can_hold_is_missed_by_the_least_and_named():
    case = feeder(line("a", "b", 0.001), line("b", "c"), grid=(replace(MAINS, voltage_pu=1.06),))
    result = simulate(case)
    assert result.steps["converged"].all()
    assert result.summary["voltage_violations"]["bus b"] == pytest.approx(0.0085, abs=0.001)
    assert result.power_kw["diesel"] == pytest.approx([0, 0], abs=0.1)


def low_feeder(load_kw=40, **changes):
    """A tap leaves buses b and c at 0.946 p.u. even without load."""
    fields = {
        "buses": (Bus(id="bus a"), *(Bus(id=f"bus {x}", load_kw=load_kw) for x in "bc")),
        "grid": (replace(MAINS, voltage_pu=0.97),),
        "generators": (),
        "steps": 1,
    }
    return feeder(line("a", "b", ratio=1.025), line("b", "c"), **fields | changes)


LOW_AT_NO_LOAD = {
    "a tap": low_feeder(),
    "the source": low_feeder(lines=feeder().lines, grid=(replace(MAINS, voltage_pu=0.95),)),
    "a reactor": low_feeder(
        lines=feeder().lines,
        buses=(Bus(id="bus a"), Bus(id="bus b", shunt_kvar=150), Bus(id="bus c", load_kw=40)),
    ),
    "a band above the source": low_feeder(voltage_min_pu=1.0),
}


@pytest.mark.parametrize("case", LOW_AT_NO_LOAD.values(), ids=LOW_AT_NO_LOAD)
def test_no_load_is_shed_for_a_band_that_shedding_cannot_reach(case):
    result = simulate(case, reference=False)
    assert result.steps["converged"].all()
    assert result.summary["shed_kwh"] == 0
    assert result.summary["voltage_violations"]["bus c"] < -0.01


def test_a_generator_still_lifts_a_bus_that_is_low_at_no_load():
    assert_the_feeder_carries(simulate(low_feeder(generators=(DIESEL,)), reference=False))


def test_such_a_bus_is_not_left_to_collapse():
    result = simulate(low_feeder(load_kw=300), algorithm="central")
    lowest_pu = 0.95 + result.summary["voltage_violations"]["bus c"]
    assert lowest_pu == pytest.approx(0.9 * 0.946, abs=0.002)


@pytest.mark.parametrize("limit", ["max_kw", "max_kva"])
@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_line_keeps_its_limit_at_both_ends(limit, ends):
    """It loses 4% of what it carries, and the power enters at its from end or at its to end."""
    limited = line(*ends, ohm=0.06, **{limit: 100})
    case = feeder(limited, line("b", "c", 0.001), voltage_min_pu=0.9, steps=1)
    result = simulate(case, algorithm="central")
    assert_the_feeder_carries(result)
    assert 190 < result.power_kw["mains"][0] < 200.1  # bus a draws 100 kW of it


@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_line_keeps_its_current_limit_at_both_ends(ends):
    """It gives 64 kvar, so one end or the other carries 32 kvar or more of the 111 kVA."""
    charged = line(*ends, ohm=0.01, b_microsiemens=4e5, max_amps=160)
    case = feeder(charged, line("b", "c", 0.001), voltage_min_pu=0.9, steps=1)
    result = simulate(case, algorithm="central")
    assert result.power_kw["mains"][0] == pytest.approx(100 + (110.85**2 - 32**2) ** 0.5, abs=0.5)


def test_a_cut_link_holds_power_and_voltage_and_then_each_side_is_alone():
    undisturbed = records(feeder(), steps=1)[0].delivery
    steps = records(feeder(), outages=(Outage(link=("b", "c"), step=1, steps=2),), steps=4)
    assert [outcomes(step)["c"] for step in steps[1:]] == ["partitioned"] * 2 + ["converged"]
    assert steps[1].delivery.power_kw == pytest.approx(undisturbed.power_kw, abs=1.0)
    assert steps[2].delivery.power_kw["diesel"] == pytest.approx(100, abs=0.5)
    assert not any(step.faults or step.delivery.shed_kw for step in steps)


def test_the_transport_model_would_leave_the_band():
    result = simulate("solar33", network="transport", ac=True, algorithm="central")
    assert max(result.summary["voltage_violations"].values()) > 0.09


def test_a_short_circuit_ends_with_a_clear_outcome():
    case = feeder(line("a", "b", shift_deg=180), line("b", "c"), line("a", "c"), steps=1)
    result = simulate(case, algorithm="central", max_rounds=60)
    assert result.steps["outcome"].tolist() == ["round_limit"]
    assert result.summary["voltage_violations"]
    assert result.summary["faults"] < 15  # a QP that fails is not tried again and again
