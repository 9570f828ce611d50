"""The dispatch of unbalanced networks, judged by the plant's power flow of its set points."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize
from support import outcomes, records

from dal_dispatch import simulate
from dal_dispatch.case.circuit import Circuit
from dal_dispatch.case.elements import Bus, Line, Load, Shunt, Winding
from dal_dispatch.case.flow import Feeder
from dal_dispatch.case.model import Case
from dal_dispatch.case.notes import find_notes
from dal_dispatch.case.slice import as_one_subsystem, slices_of
from dal_dispatch.errors import InputError
from dal_dispatch.network.ac import Ac
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.qp.program import Program
from dal_dispatch.settings import Outage
from dal_dispatch.state import Sensor, State
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar

MAINS = Grid(id="mains", bus="a", import_kw=500, export_kw=500, cost_linear=0.1)
ROOF = Solar(id="roof", bus="c", phase="c", peak_kw=40, min_kvar=-8, max_kvar=8, rating_kva=40)
DIESEL = Generator(id="diesel", bus="c", max_kw=90, cost_linear=0.2, cost_quadratic=1e-3)
HOMES = (
    Load(id="b1", bus="b", phase="a", kw=9, kvar=3),
    Load(id="b2", bus="b", phase="b", kw=4),
    Load(id="c1", bus="c", phase="c", kw=3, kvar=1),
)


def cable(ends, ohm=0.08, **keys):
    impedance = {"r_ohm": ohm, "x_ohm": ohm / 2, "r0_ohm": 3 * ohm, "x0_ohm": 2 * ohm}
    return Line(from_bus=ends[0], to_bus=ends[1], **impedance | keys)


def transformer(ends, *connections, **keys):
    windings = tuple(Winding(connection=connection) for connection in connections)
    ratings = {"rating_kva": 150, "r_percent": 1.0, "x_percent": 4.0, "windings": windings}
    return Line(from_bus=ends[0], to_bus=ends[1], **ratings | keys)


def street(*lines, **changes):
    """Three buses, each a subsystem. Left alone, the roof would lift phase c out of its band."""
    fields = {
        "name": "street",
        "network": "ac",
        "base_kv": 0.4,
        "step_minutes": 60,
        "horizon": 1,
        "steps": 1,
        "subsystems": {name: (name,) for name in "abc"},
        "buses": tuple(Bus(id=name) for name in "abc"),
        "lines": lines or (cable("ab"), cable("bc")),
        "loads": HOMES,
        "grid": (MAINS,),
        "solar": (ROOF,),
    }
    return Case(**fields | changes)


def with_loads(*loads, **changes):
    return street(loads=(*HOMES, *loads), **changes)


THREE_WIRES = street(
    transformer("ab", "delta", "delta"),
    cable("bc", 0.2, b_microsiemens=100),
    loads=(Load(id="b1", bus="b", phase="ab", kw=20), Load(id="c1", bus="c", phase="bc", kw=9)),
    solar=(replace(ROOF, phase="ca"),),
)
CASES = {
    "a roof on one phase": street(),
    "lines drawn towards the substation": street(cable("ba"), cable("cb")),
    "a cut at one phase": street(cable("ab"), cable("bc", phases="c")),
    "a cut at two phases": street(cable("ab"), cable("bc", phases="ca")),
    "one line for each phase": street(*(cable("ab", phases=x) for x in "abc"), cable("bc")),
    "a loop": street(cable("ab"), cable("bc"), cable("ac", 0.3)),
    "a loop on one phase": street(cable("ab"), cable("bc"), cable("ac", 0.3, phases="c")),
    "a cut at a transformer": street(transformer("ab", "delta", "wye"), cable("bc", 0.15)),
    "three wires without ground": THREE_WIRES,
    "a unit between two phases": street(solar=(replace(ROOF, phase="bc", peak_kw=90),)),
    "a source with an impedance": street(grid=(replace(MAINS, r_ohm=0.02, x_ohm=0.05),)),
    "two grid connections": street(grid=(MAINS, replace(MAINS, id="second", bus="b"))),
    "loads that depend on the voltage": with_loads(
        Load(id="oven", bus="c", connection="delta", kw=15, kw_exponent=2),
        Load(id="motor", bus="b", phase="c", kw=5, kvar=4, kw_exponent=1, kvar_exponent=3),
        shunts=(Shunt(id="capacitor", bus="b", phase="a", kvar=-5),),
    ),
    "a limit on each conductor": street(cable("ab"), cable("bc", 0.01, max_amps=60)),
    "a weak phase calls on a generator": with_loads(
        Load(id="kiln", bus="c", phase="a", kw=12), generators=(DIESEL,), solar=()
    ),
    "a weak phase forces shedding": with_loads(Load(id="kiln", bus="c", phase="a", kw=30)),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_power_flow_confirms_the_plan(case):
    result = simulate(case, link_up=0.9, max_rounds=60)
    assert result.steps["converged"].all()
    assert not result.summary["faults"]
    assert result.power_kw["mains"] == pytest.approx(result.setpoint_kw["mains"], abs=0.02)
    assert result.power_kvar["mains"] == pytest.approx(result.setpoint_kvar["mains"], abs=0.1)
    assert result.summary["total_cost"] == pytest.approx(result.summary["central_cost"], rel=1e-3)


def test_an_optimiser_on_the_power_flow_finds_no_better_set_points():
    case = replace(CASES["loads that depend on the voltage"], generators=(DIESEL,))
    circuit = Circuit(case)
    feeder = Feeder(circuit, circuit.sources)
    loads = case.loads_kva(case.ahead(State(profile_step=0)))[:, 0]

    def flow(x):
        units = np.array([x[0], 0, x[1] + 1j * x[2]])
        voltage = feeder.solve(loads, units)
        return np.abs(voltage), feeder.supplied_kva(voltage, loads, units)[0].real

    def room(x):
        pu = flow(x)[0]
        return np.append(100 * np.append(1.05 - pu, pu - 0.95), 40 - np.hypot(x[1], x[2]))

    best = minimize(
        lambda x: 0.1 * flow(x)[1] + 0.2 * x[0] + 1e-3 * x[0] ** 2,
        [0.0, 10.0, 0.0],
        bounds=[(0, 90), (0, 40), (-8, 8)],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-4, "ftol": 1e-9},
    )
    result = simulate(case, reference=False)
    assert 5 < best.x[1] < 35  # the band decides
    assert result.summary["total_cost"] == pytest.approx(best.fun, abs=1e-3)


def test_wires_without_ground_must_cross_a_boundary_together():
    apart = (cable("bc", phases="ab"), cable("bc", phases="c"))
    with pytest.raises(InputError, match="line b-c: wires without a ground"):
        simulate(replace(THREE_WIRES, lines=(THREE_WIRES.lines[0], *apart)))


def test_check_names_what_is_connected_to_a_ground_that_is_not_there():
    (note,) = find_notes(street(transformer("ab", "wye", "delta"), cable("bc")))
    assert "no ground: load b1, load b2, load c1, solar roof." in note
    assert not list(find_notes(THREE_WIRES))
    assert not list(find_notes(CASES["a cut at a transformer"]))


def test_a_current_limit_holds_the_one_conductor_that_the_roof_is_on():
    result = simulate(CASES["a limit on each conductor"], algorithm="central")
    assert result.power_kw["roof"][0] == pytest.approx(3 + 60 * 0.231 * 1.04, abs=0.3)


def test_a_cut_link_holds_each_phase():
    case = replace(street(), horizon=3, steps=2)
    first, held = records(case, outages=(Outage(link=("b", "c"), step=1, steps=1),))
    assert outcomes(held)["c"] == "partitioned"
    assert held.delivery.power_kw == pytest.approx(first.delivery.power_kw, abs=0.1)
    assert not held.faults


def central_plan(case, **state):
    network = Ac(slices_of(as_one_subsystem(case))["central"])
    program = Program(network, "auto")
    program.begin(State(profile_step=0, **state))
    program.connect(Boundary(network), {})
    while (solution := program.solve(np.zeros((0, case.horizon)))).error > 1e-4:
        pass
    return solution


@pytest.mark.parametrize(("phase", "highest_pu"), [("c", 1.03), ("b", 1.05)])
def test_a_measured_voltage_corrects_its_own_phase(phase, highest_pu):
    biases = dict.fromkeys("abc", (0.0, 0.0)) | {phase: (0.02, 0.02)}
    plan = central_plan(street(), voltage_bias_pu={"c": biases})
    assert plan.sensors()[Sensor("voltage_pu", "c", "c")] == pytest.approx(highest_pu, abs=1e-4)


def test_a_second_grid_connection_holds_the_busbar_when_the_first_is_offline():
    case = street(grid=(MAINS, replace(MAINS, id="second")))
    sensors = central_plan(case, offline=("mains",)).sensors()
    assert sensors[Sensor("voltage_pu", "a", "c")] == pytest.approx(1.0)
    assert sensors[Sensor("power_kw", "mains")] == 0


def test_load_that_is_measured_at_an_empty_bus_is_served():
    plans = [central_plan(street(), load_kw={"a": kw}).dispatch().unit_kw[0] for kw in (0, 30)]
    assert plans[1] - plans[0] == pytest.approx(30, abs=0.01)


def test_the_qp_does_not_grow_with_the_buses():
    def variables(count):
        names = ["a", *(f"joint {n}" for n in range(count)), "b"]
        joints = [cable(ends, 0.08 / (count + 1)) for ends in pairwise(names)]
        buses = tuple(Bus(id=name) for name in (*names, "c"))
        return len(central_plan(street(*joints, cable("bc"), buses=buses)).x)

    assert variables(200) <= variables(1) + 2


def test_a_band_that_many_buses_miss_is_missed_by_the_least():
    """The source is too high for the first buses, and the roof must not make that worse."""
    names = ["a", *(f"joint {n}" for n in range(40)), "b"]
    case = street(
        *(cable(ends, 0.002) for ends in pairwise(names)),
        cable("bc"),
        buses=tuple(Bus(id=name) for name in (*names, "c")),
        subsystems={"head": tuple(names), "tail": ("c",)},
        grid=(replace(MAINS, voltage_pu=1.056),),
    )
    result = simulate(case, max_rounds=60)
    assert result.steps["converged"].all()
    assert result.summary["total_cost"] == pytest.approx(result.summary["central_cost"], rel=1e-3)
    assert result.summary["voltage_violations"]["joint 0"] == pytest.approx(0.006, abs=5e-4)
    assert result.power_kw["roof"][0] < 3
