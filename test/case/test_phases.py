"""Cases that name phases: their keys, checks and slices, and their power flow."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dal_dispatch.case.circuit import Circuit
from dal_dispatch.case.elements import Bus, Line, Load, Winding
from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.case.writer import write_case
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.deployment.splitting import write_bundles
from dal_dispatch.errors import InputError
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import State
from dal_dispatch.units.grid import Grid

PAGE = (Path(__file__).parents[2] / "docs/unbalanced.md").read_text(encoding="utf-8")
STREET = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]


def street(folder, old="", new=""):
    assert old in STREET
    (folder / "case.yaml").write_text(STREET.replace(old, new, 1))
    return load_case(folder)


def two_buses(line, *loads, **changes):
    fields = {
        "name": "two",
        "step_minutes": 60,
        "horizon": 1,
        "steps": 2,
        "base_kv": 0.4,
        "subsystems": {"all": ("near", "far")},
        "buses": (Bus(id="near"), Bus(id="far")),
        "lines": (Line(from_bus="near", to_bus="far", **line),),
        "loads": tuple(Load(id=str(n), bus="far", **load) for n, load in enumerate(loads)),
        "grid": (Grid(id="grid", bus="near", import_kw=100),),
    }
    return Case(**fields | changes)


def flow(case, state=None):
    ahead, idle = case.ahead(state or State(profile_step=0)), np.zeros(len(case.units))
    kw, kvar = case.loads_kw(ahead)[:, 0], case.loads_kvar(ahead)[:, 0]
    return AcNetwork(case).solve(kw, idle, load_kvar=kvar, unit_kvar=idle, state=state)


def test_a_load_on_one_phase_sees_the_phase_and_the_neutral():
    cable = {"r_ohm": 0.1, "x_ohm": 0, "r0_ohm": 0.4, "max_amps": 50}
    ac = flow(two_buses(cable, {"phase": "b", "kw": 10}))
    volts = 400 / math.sqrt(3)
    left = (volts + math.sqrt(volts**2 - 4 * 0.2 * 10_000)) / 2  # 0.1 ohm there and 0.1 back
    amps = 10_000 / left
    other = abs(volts * np.exp(2j * np.pi / 3) - 0.1 * amps)  # the neutral has moved
    assert ac.phase_voltage_pu[1] * volts == pytest.approx([other, left, other])
    assert ac.outside_band_pu[1] == 0
    assert ac.loading == pytest.approx([amps / 50])
    assert ac.losses_kw == pytest.approx(0.2 * amps**2 / 1000)
    assert ac.to_phase_kva[0] == pytest.approx([0, 10, 0], abs=1e-6)
    assert ac.unbalance[1] == pytest.approx(0.1 * amps / 3 / (volts - 0.1 * amps / 3))


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_an_even_load_on_three_phases_gives_the_balanced_flow(connection):
    line = {"r_ohm": 0.1, "x_ohm": 0.2, "b_microsiemens": 900, "ratio": 0.98, "max_amps": 90}
    load = {"kw": 60, "kvar": 20, "kw_exponent": 1, "rated_kv": 0.38}
    grid = (Grid(id="grid", bus="near", import_kw=100, r_ohm=0.01, x_ohm=0.05),)
    one = flow(two_buses(line, load, grid=grid))
    three = flow(two_buses(line | {"x0_ohm": 1}, load | {"connection": connection}, grid=grid))
    assert one.load_kw[1] == pytest.approx(60 * one.voltage_pu[1] / 0.95)
    assert one.voltage_pu[0] < 0.995
    for name, values in vars(replace(one, is_unbalanced=True)).items():
        assert getattr(three, name) == pytest.approx(values, abs=1e-6), name


@pytest.mark.parametrize(
    ("primary", "secondary", "shift_deg", "lag_deg"),
    [
        ("delta", "wye", 0, 30),
        ("delta", "wye", 150, 150),
        ("wye", "delta", -30, -30),
        ("delta", "delta", 0, 0),
        ("wye", "wye", 180, 180),
    ],
)
def test_a_transformer_has_its_vector_group(primary, secondary, shift_deg, lag_deg):
    windings = (Winding(connection=primary), Winding(connection=secondary, tap=1.02))
    line = {"windings": windings, "rating_kva": 100, "x_percent": 4, "shift_deg": shift_deg}
    near, far = flow(two_buses(line)).phasors_pu
    assert far / near == pytest.approx([1.02 * np.exp(-1j * np.radians(lag_deg))] * 3, abs=1e-6)


def test_the_loads_of_a_bus_follow_their_own_profiles_and_share_what_is_measured():
    case = two_buses(
        {"r_ohm": 0.1, "x_ohm": 0},
        {"phase": "a", "kw": 2, "kvar": 1, "profile": "day"},
        {"phase": "c", "kw": 6},
        profiles=Profiles(columns={"day": np.array([0.0, 1.5])}),
    )
    assert flow(case, State(profile_step=0)).to_phase_kva[0] == pytest.approx([0, 0, 6], abs=1e-6)
    measured = flow(case, State(profile_step=1, load_kw={"far": 18}))
    assert measured.to_phase_kva[0] == pytest.approx([6 + 3j, 0, 12], abs=1e-6)


def test_a_flow_near_the_most_that_a_line_carries_is_still_solved():
    most_kw = 1000 * 0.4**2 / (4 * 0.1)
    ac = flow(two_buses({"r_ohm": 0.1, "x_ohm": 0}, {"kw": 0.9999 * most_kw}))
    assert ac.voltage_pu[1] == pytest.approx(0.505)


def test_of_two_solutions_the_flow_finds_the_one_near_the_nominal_voltage():
    # The load cancels the capacitor at 1 p.u. The equations hold at 1.67 p.u. too.
    far = Bus(id="far", load_kvar=1000, shunt_kvar=-1000)
    ac = flow(two_buses({"r_ohm": 0, "x_ohm": 0.1}, buses=(Bus(id="near"), far)))
    assert ac.voltage_pu[1] == pytest.approx(1)


def test_the_street_comes_back_from_its_file(tmp_path):
    case = street(tmp_path, "{connection: wye}", "{kv: 0.42, reversed: true}")
    again = load_case(write_case(case, tmp_path / "again"))
    assert (again.lines, again.buses, again.loads) == (case.lines, case.buses, case.loads)
    assert again.units == case.units


@pytest.mark.parametrize("cut", ["mv", "lv", "n2"])
def test_the_circuits_in_the_bundles_add_up_to_the_whole(cut, tmp_path):
    case = street(tmp_path)
    ids = [bus.id for bus in case.buses]
    first = ids.index(cut) + 1
    case = replace(case, subsystems={"head": tuple(ids[:first]), "tail": tuple(ids[first:])})
    whole = Circuit(case)
    total = np.zeros(whole.admittance.shape, dtype=complex)
    places = write_bundles(case, RosSettings(), {}, tmp_path / "out", signed=False, field=False)
    shared, loads = [], []
    for part in (read_bundle(place).part for place in places[:2]):
        circuit = Circuit(part.case, part.ports)
        nodes = [whole.nodes.index(node) for node in circuit.nodes]
        total[np.ix_(nodes, nodes)] += circuit.admittance.toarray()
        shared.append([circuit.nodes[node] for node in circuit.port_nodes[part.ports[0].line]])
        loads += part.case.all_loads
    assert total == pytest.approx(whole.admittance.toarray())
    assert shared[0] == shared[1]
    assert tuple(loads) == case.all_loads


def test_another_load_is_another_case(tmp_path):
    cases = street(tmp_path), street(tmp_path, "kw: 9", "kw: 8")
    assert len({slices_of(case)["head"].fingerprint for case in cases}) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("phase: c,", "phase: L3,", r"15: solar roof: phase is 'L3'.*Did you mean c\?"),
        ("phase: c,", "phase: a,", "15: solar roof: phase is a, but bus n3 has only c"),
        ("phase: a}", "phases: a}", "bus n1 has only a.*write phase there"),
        ("bus: n2, conn", "bus: n3, conn", "load workshop: connection is delta, but bus n3"),
        ("to: n1,", "to: n1, phases: ab,", "feeds these phases: c at n1, c at n2"),
        ("r0_ohm: 0.16, x0_ohm: 0.06", "r0_ohm: 0, x0_ohm: 0", "line lv-n1: its impedances"),
        ("r0_ohm: 0.16", "r_matrix_ohm: [[1], [0, 1]]", "does not fit the phases abc"),
        ("rating_kva: 100,", "", "line mv-lv: a transformer needs rating_kva"),
        ("rating_kva: 100,", "rating_kva: 100, shift_deg: 60,", "these windings cannot give"),
        ("{connection: wye}", "{phase: a}", "differ in their number of phases"),
        ("{connection: wye}", "{tap: 105}", "winding 2: tap is 105"),
        ("x_percent: 3.7", "x_percent: [1, 2]", "x_percent is one number"),
        ("max_kva: 100", "max_amps: 100", "max_amps is for a line without windings"),
        (
            "to: n2, r_ohm: 0.08, x_ohm: 0.02, r0_ohm: 0.32, x0_ohm: 0.08",
            "to: n2, phases: abcn, r_ohm: 0.08, x_ohm: 0.02",
            "a neutral wire cannot cross",
        ),
    ],
)
def test_a_mistake_is_named(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        street(tmp_path, old, new)
