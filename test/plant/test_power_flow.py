import cmath
import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import fsolve

from dal_dispatch.case.model import Bus, Case, Line
from dal_dispatch.case.reader import load_case
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.plant import power_flow as ac
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid


def network(*lines, grid="a", kvar=0.0):
    """Buses a, b and c at 10 kV, with 1000 kW of load and a generator at c."""
    return Case(
        name="three",
        step_minutes=60,
        horizon=1,
        steps=1,
        base_kv=10,
        subsystems={"all": ("a", "b", "c")},
        buses=(Bus(id="a"), Bus(id="b", load_kvar=kvar), Bus(id="c", load_kw=1000)),
        lines=tuple(Line(from_bus=f, to_bus=t, r_ohm=r, x_ohm=0) for (f, t), r in lines),
        grid=tuple(Grid(id=f"grid{n}", bus=bus, import_kw=1e4) for n, bus in enumerate(grid)),
        generators=(Generator(id="gen", bus="c", max_kw=5000),),
    )


def solve(case, load_kw=1000.0, generator_kw=0.0, grid_kw=0.0, **more):
    units = np.array([generator_kw, *np.broadcast_to(grid_kw, len(case.grid))])
    kvar = {"load_kvar": np.array([bus.load_kvar for bus in case.buses]), "unit_kvar": 0 * units}
    return ac.AcNetwork(case).solve(np.array([0, 0, load_kw]), units, **kvar | more)


def through(ohm, net_kw=1000):
    """Voltage and losses behind one resistance at 10 kV, from v (1 - v) = r p."""
    voltage = (1 + math.sqrt(1 - 4 * ohm * net_kw / 1e5)) / 2
    return voltage, net_kw / voltage - net_kw


def test_the_69_bus_feeder_has_its_published_losses_and_lowest_voltage():
    case = load_case("pge69")
    peak_kw = np.array([bus.load_kw for bus in case.buses])
    peak_kvar, idle = np.array([bus.load_kvar for bus in case.buses]), np.zeros(len(case.units))
    state = ac.AcNetwork(case).solve(peak_kw, idle, load_kvar=peak_kvar, unit_kvar=idle)
    assert state.losses_kw == pytest.approx(225.0, abs=0.1)
    assert state.voltage_pu.min() == pytest.approx(0.9092, abs=1e-4)
    assert case.buses[state.voltage_pu.argmin()].id == "65"
    assert state.substation_kw == pytest.approx(3802.1 + state.losses_kw, abs=1e-3)


def mesh(shift_deg):
    """A loop with a tap, a phase shifter, charging, a shunt and two grid connections."""
    lines = (
        Line(from_bus="a", to_bus="b", r_ohm=0.5, x_ohm=4, ratio=0.97, shift_deg=2),
        Line(
            from_bus="c",
            to_bus="b",
            r_ohm=2,
            x_ohm=1.5,
            b_microsiemens=900,
            shift_deg=-shift_deg,
            max_kw=500,
        ),
        Line(from_bus="a", to_bus="c", r_ohm=1, x_ohm=5, shift_deg=shift_deg, max_kva=800),
    )
    buses = (Bus(id="a"), Bus(id="b"), Bus(id="c", shunt_kw=40, shunt_kvar=-300))
    grid = (
        Grid(id="first", bus="a", import_kw=1e4, voltage_pu=1.02),
        Grid(id="second", bus="b", import_kw=1e4, voltage_pu=1.06),
    )
    return replace(network(), lines=lines, buses=buses, grid=grid)


@pytest.mark.parametrize("shift_deg", [0, 150])
def test_a_mesh_obeys_matpowers_branch_equations(shift_deg):
    case = mesh(shift_deg)
    reactive = {"load_kvar": np.array([0, 0, 400]), "unit_kvar": np.array([150, 0, 0])}
    state = solve(case, 2000, generator_kw=300, grid_kw=-250, **reactive)

    def ends(x):
        volts = 10 * np.array([1.02, 1.06, x[0]]) * np.exp(1j * np.array([0, 0, x[1]]))
        into = np.zeros((3, 3), dtype=complex)  # by line and bus, in kVA
        for row, line in zip(into, case.lines, strict=True):
            f, t = "abc".index(line.from_bus), "abc".index(line.to_bus)
            near, far = volts[f] / cmath.rect(line.ratio, math.radians(line.shift_deg)), volts[t]
            amps, half = (near - far) / complex(line.r_ohm, line.x_ohm), line.b_microsiemens * 5e-7j
            row[[f, t]] = (
                1e3 * np.array([near, far]) * np.conj([amps, -amps] + half * np.array([near, far]))
            )
        return into

    def mismatch(x):
        at_c = ends(x)[:, 2].sum()
        at_c += (40 - 300j) * x[0] ** 2 + (2000 + 400j) - (300 + 150j)
        return [at_c.real, at_c.imag]

    x = fsolve(mismatch, [1, -math.radians(shift_deg)])
    into, close = ends(x), functools.partial(pytest.approx, abs=2e-3)
    assert state.voltage_pu == pytest.approx([1.02, 1.06, x[0]])
    assert state.outside_band_pu == pytest.approx([0, 0.01, 0])
    assert state.from_kw + 1j * state.from_kvar == close(into[[0, 1, 2], [0, 2, 0]])
    assert state.to_kw + 1j * state.to_kvar == close(-into[[0, 1, 2], [1, 1, 2]])
    assert state.unit_kw + 1j * state.unit_kvar == close([300 + 150j, *into.sum(axis=0)[:2]])
    assert state.losses_kw == close(state.unit_kw.sum() - 2000)
    loading = [math.nan, abs(into[1].real).max() / 500, abs(into[2]).max() / 800]
    assert state.loading == pytest.approx(loading, abs=1e-5, nan_ok=True)


def test_grid_connections_on_one_busbar_share_what_their_set_points_lack():
    state = solve(network(("ab", 0), ("bc", 0), grid="ab", kvar=600), grid_kw=np.array([100, 300]))
    assert state.unit_kw == pytest.approx([0, 400, 600], abs=1e-3)
    assert state.unit_kvar == pytest.approx([0, 300, 300], abs=1e-3)
    assert state.from_kw == pytest.approx([400, 1000], abs=1e-3)  # a switch has its flow too


def test_the_next_grid_connection_takes_over_from_one_that_trips():
    case = network(("ab", 1), ("bc", 3), grid="ab")
    state = solve(case, grid_kw=200, offline=["grid0"])
    assert state.unit_kw == pytest.approx([0, 0, 1000 + through(3)[1]], abs=1e-3)
    dead = solve(case, generator_kw=50, offline=["grid0", "grid1"])
    assert np.isnan([*dead.voltage_pu, *dead.from_kw, *dead.to_kvar]).all()
    assert dead.unit_kw == pytest.approx([50, 0, 0])


def test_a_transformer_without_impedance_keeps_its_ratio():
    case = network(("ab", 0), ("bc", 0))
    case = replace(case, lines=(replace(case.lines[0], ratio=1.25), case.lines[1]))
    assert solve(case).voltage_pu == pytest.approx([1, 0.8, 0.8])


@pytest.mark.parametrize(
    ("lines", "grid", "ohm"),
    [
        pytest.param([("ab", 1), ("bc", 3)], "a", 4, id="radial"),
        pytest.param([("ab", 4), ("ab", 4), ("bc", 1)], "a", 3, id="parallel"),
        pytest.param([("ab", 1), ("bc", 3), ("ca", 4)], "a", 2, id="mesh"),
        pytest.param([("ab", 0), ("bc", 3)], "a", 3, id="switch"),
        pytest.param([("ab", 1e-12), ("ab", 5), ("bc", 3)], "a", 3, id="bypassed"),
        pytest.param([("ab", 0), ("bc", 0), ("ca", 0)], "a", 0, id="switches only"),
        pytest.param([("ac", 4), ("bc", 4)], "ab", 2, id="fed from both ends"),
        pytest.param([("ab", 0), ("bc", 3)], "ab", 3, id="two sources on one node"),
    ],
)
def test_a_network_acts_like_its_equivalent_resistance(lines, grid, ohm):
    voltage, losses_kw = through(ohm)
    state = solve(network(*lines, grid=grid))
    assert state.voltage_pu[[0, 2]] == pytest.approx([1, voltage])
    assert state.losses_kw == pytest.approx(losses_kw, abs=1e-3)
    assert state.substation_kw == pytest.approx(1000 + losses_kw, abs=1e-3)


def test_export_raises_the_voltage_and_shows_as_negative_supply():
    voltage, losses_kw = through(4, net_kw=-2000)
    state = solve(network(("ab", 1), ("bc", 3)), generator_kw=3000)
    assert state.voltage_pu[2] == pytest.approx(voltage)
    assert state.substation_kw == pytest.approx(losses_kw - 2000, abs=1e-3)


@pytest.mark.parametrize(
    ("lines", "grid", "voltages"),
    [
        ([("bc", 1)], "a", [1, math.nan, math.nan]),
        ([], "b", [math.nan, 1, math.nan]),
        ([("ab", 1), ("bc", 1)], "", [math.nan] * 3),
    ],
)
def test_an_island_without_a_grid_connection_is_unenergised(lines, grid, voltages):
    state = solve(network(*lines, grid=grid), generator_kw=1000)
    assert state.voltage_pu == pytest.approx(voltages, nan_ok=True)
    assert (state.losses_kw, state.substation_kw) == pytest.approx((0, 0), abs=1e-3)


@pytest.mark.parametrize(("load_kw", "message"), [(1e5, "not converge"), (math.nan, "not finite")])
def test_a_failed_flow_says_why_and_the_next_one_works(load_kw, message):
    flow = ac.AcNetwork(network(("ab", 1), ("bc", 3)))
    none = {"load_kvar": np.zeros(3), "unit_kvar": np.zeros(2)}
    with pytest.raises(RunError, match=message):
        flow.solve(np.array([0, 0, load_kw]), np.zeros(2), **none)
    state = flow.solve(np.array([0, 0, 1000]), np.zeros(2), **none)
    assert state.voltage_pu[2] == pytest.approx(through(4)[0])


def test_everything_missing_is_named_at_once():
    with pytest.raises(InputError) as caught:
        ac.AcNetwork(replace(network(("ab", 1), ("bc", None)), base_kv=None))
    voltage, line = caught.value.problems
    assert "needs base_kv" in voltage
    assert "line b-c: the AC power flow needs r_ohm." in line
