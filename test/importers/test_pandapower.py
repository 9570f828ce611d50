import contextlib
import copy
import json
import math
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dal_dispatch.errors import InputError
from dal_dispatch.importers.assemble import assemble
from dal_dispatch.importers.pandapower.reader import read_pandapower
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.state import State

CABLE = {"length_km": 2, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "max_i_ka": 0.1}
TRAFO = {"sn_mva": 10, "vn_lv_kv": 20, "vk_percent": 5, "vkr_percent": 3}
# A transformer from bus 0 to 1, and a cable on to 2.
FEEDER = {
    "bus": [{"vn_kv": 110, "zone": 1.0}, {"vn_kv": 20, "zone": 1.0}, {"vn_kv": 20, "zone": "Süd"}],
    "ext_grid": [{"bus": 0}],
    "trafo": [{"hv_bus": 0, "lv_bus": 1, **TRAFO}],
    "line": [{"from_bus": 1, "to_bus": 2, **CABLE}],
    "load": [{"bus": 2, "p_mw": 1, "q_mvar": 0.2, "scaling": 0.5}],
}
TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
IRON = {"vn_hv_kv": 115, "pfe_kw": 20, "i0_percent": 1}
STAR = {
    "hv_bus": 0,
    "mv_bus": 3,
    "lv_bus": 4,
    "vn_mv_kv": 21,
    "vn_lv_kv": 10,
    "shift_mv_degree": 150,
}
for side, mva in (("hv", 20), ("mv", 12), ("lv", 8)):
    STAR |= {f"sn_{side}_mva": mva, f"vk_{side}_percent": 9, f"vkr_{side}_percent": 0.4}
# A loop through two transformers, with all else that moves a voltage.
TOWN = {
    "bus": [{"vn_kv": kv} for kv in (110, 20, 20, 20, 10)],
    "ext_grid": [{"bus": 0, "vm_pu": 1.02}, {"bus": 4, "vm_pu": 1.01, "va_degree": -1}],
    "trafo": [FEEDER["trafo"][0] | TAP | IRON | {"tap_pos": -2, "shift_degree": 150}],
    "trafo3w": [STAR | TAP | IRON | {"tap_pos": 2, "tap_side": "mv"}],
    "line": [
        CABLE | {"from_bus": start, "to_bus": end, "length_km": 9, "c_nf_per_km": 280}
        for start, end in ((1, 2), (2, 3), (2, 1))
    ],
    "switch": [{"bus": 1, "element": 2, "et": "l", "closed": False}],
    "shunt": [{"bus": 2, "q_mvar": -0.2, "p_mw": 0.01, "step": 2, "vn_kv": 21}],
    "load": [{"bus": 2, "p_mw": 4, "q_mvar": 1.5}],
    "sgen": [{"bus": 3, "p_mw": 0, "q_mvar": 0.3}],
}


def frame(rows):
    """A table as pandapower saves it."""
    columns = list({column: None for row in rows for column in row})
    data = [[row.get(column) for column in columns] for row in rows]
    table = {"columns": columns, "index": list(range(len(rows))), "data": data}
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table)}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("pandapower") / "net.json"


@pytest.fixture(scope="module")
def imported(path):
    def imported(subsystems=1, profiles=(), window=(), base=FEEDER, model="transport", **more):
        net = {name: frame([*base.get(name, []), *more.get(name, [])]) for name in base | more}
        net["profiles"] = {name: frame(rows) for name, rows in dict(profiles).items()}
        path.write_text(json.dumps({"_class": "pandapowerNet", "_object": net}))
        network = read_pandapower(path, *window)
        return assemble(network, subsystems, model), "\n".join(network.notes.sentences())

    return imported


def branches(case):
    return [(n.from_bus, n.to_bus, round(n.max_kw, 0), n.r_ohm, n.x_ohm) for n in case.lines]


def test_lines_transformers_and_scaling(imported):
    case, _ = imported()
    assert case.base_kv == 20
    assert branches(case) == [("1", "2", 3464, 0.4, 0.2), ("0", "1", 10000, 1.2, 1.6)]
    assert (case.buses[2].load_kw, case.buses[2].load_kvar) == (500, 100)
    assert (case.grid[0].import_kw, case.grid[0].export_kw) == (1000, 1000)


def test_parallel_systems_and_derating(imported):
    line = {"from_bus": 2, "to_bus": 1, "parallel": 2, "df": 0.5, "max_loading_percent": 50}
    assert branches(imported(line=[CABLE | line])[0])[1] == ("2", "1", 1732, 0.2, 0.1)


def test_zones(imported):
    assert imported(subsystems=None)[0].subsystems == {"area1": ("0", "1"), "Süd": ("2",)}


@pytest.mark.parametrize(
    ("switch", "loads", "lines"),
    [
        ({"closed": True}, [0, 0, 800], 2),
        ({"closed": True, "z_ohm": 0.1}, [0, 0, 500, 300], 3),
        ({"closed": False}, [0, 0, 500], 2),
    ],
)
def test_switches_between_buses(imported, switch, loads, lines):
    case, _ = imported(
        bus=[{"vn_kv": 20}],
        load=[{"bus": 3, "p_mw": 0.3}],
        switch=[{"bus": 3, "element": 2, "et": "b", **switch}],
    )
    assert [bus.load_kw for bus in case.buses] == loads
    assert len(case.lines) == lines


@pytest.mark.parametrize(("kind", "buses"), [("l", 2), ("t", 1)])
def test_an_open_switch_cuts_its_branch(imported, kind, buses):
    case, notes = imported(switch=[{"bus": 1, "element": 0, "et": kind, "closed": False}])
    assert len(case.buses) == buses
    assert "their 500 kW of load" in notes


def test_what_is_out_of_service_is_left_out(imported):
    case, notes = imported(
        bus=[{"vn_kv": 20, "in_service": False}],
        line=[{"from_bus": 2, "to_bus": 3, **CABLE}],
        load=[{"bus": 3, "p_mw": 1}, {"bus": 2, "p_mw": 1, "in_service": False}],
        svc=[{"bus": 1}],
    )
    assert [bus.load_kw for bus in case.buses] == [0, 0, 500]
    for note in ("as out of service: bus3, load2", "is out of service: line1, load1", ": svc"):
        assert note in notes


def test_three_winding_transformer(imported):
    trafo = {"hv_bus": 0, "mv_bus": 1, "lv_bus": 3}
    for side, mva, percent in (("hv", 40, 10), ("mv", 20, 4), ("lv", 10, 8)):
        trafo |= {f"sn_{side}_mva": mva, f"vk_{side}_percent": percent, f"vkr_{side}_percent": 0}
    case, _ = imported(bus=[{"vn_kv": 20}], trafo3w=[trafo])
    # 2, 1.6 and 3.2 ohms between pairs of windings.
    arms = [("0", 40000, 1.8), ("1", 20000, 0.2), ("3", 10000, 1.4)]
    assert branches(case)[2:] == [(bus, "trafo3w0", kw, 0, ohm) for bus, kw, ohm in arms]


def test_the_power_flow_is_pandapowers(imported):
    case, _ = imported(base=TOWN, model="ac")
    kw, kvar = np.array([(bus.load_kw, bus.load_kvar) for bus in case.buses]).T
    idle = np.zeros(len(case.units))
    flow = AcNetwork(case).solve(kw, idle, load_kvar=kvar, unit_kvar=idle)
    # From runpp of pandapower 3.5.6, on the same tables.
    assert flow.voltage_pu[:5] == pytest.approx(
        [1.02, 1.016505, 1.021401, 1.045129, 1.01], abs=2e-6
    )
    assert flow.unit_kw[:2] == pytest.approx([4316.88, -73.93], abs=0.05)


@pytest.mark.parametrize(
    ("tap", "ratio", "shift_deg"),
    [
        ({"tap_changer_type": None}, 1, 0),
        ({"tap_side": "lv"}, 1 / 1.03, 0),
        ({"tap_changer_type": "Ideal", "tap_step_degree": 2}, 1, 4),
        ({"tap_dependency_table": True, "id_characteristic_table": 7}, 1.04, 1),
    ],
)
def test_kinds_of_tap_changer(imported, tap, ratio, shift_deg):
    steps = [{"id_characteristic": 7, "step": n, "voltage_ratio": 1 + n / 50} for n in (1, 2)]
    case, _ = imported(
        trafo=[FEEDER["trafo"][0] | TAP | {"tap_pos": 2} | tap],
        trafo_characteristic_table=[step | {"angle_deg": 1} for step in steps],
    )
    assert (case.lines[-1].ratio, case.lines[-1].shift_deg) == pytest.approx((ratio, shift_deg))


def test_bands_and_reactive_ranges(imported):
    limits = {"bus": 2, "p_mw": 0.3, "sn_mva": 0.4, "min_q_mvar": -0.1, "max_q_mvar": 0.2}
    case, _ = imported(
        bus=[{"vn_kv": 20, "min_vm_pu": 0.9, "max_vm_pu": 1.03}],
        switch=[{"bus": 3, "element": 2, "et": "b"}],
        gen=[{"bus": 1, "p_mw": 0.5}],
        sgen=[limits],
        storage=[limits | {"max_e_mwh": 1}],
    )
    assert [case.voltage_band(bus) for bus in case.buses[1:]] == [(0.95, 1.05), (0.9, 1.03)]
    assert {unit.id: (unit.min_kvar, unit.max_kvar, unit.rating_kva) for unit in case.units} == {
        "ext_grid0": (-math.inf, math.inf, math.inf),
        "gen0": (-500, 500, math.inf),
        "sgen0": (-100, 200, 400),
        "storage0": (-200, 100, 400),
    }


@pytest.mark.parametrize("by_column", [False, True], ids=["1.6", "1.5"])
def test_pandapower_1(imported, path, by_column):
    gen = {"bus": 1, "p_mw": 0.2, "min_p_mw": 0.1, "max_p_mw": 2, "min_q_mvar": -1, "max_q_mvar": 3}
    trafo = FEEDER["trafo"][0] | TAP | IRON | {"tap_pos": -2}
    expected, _ = imported(base=FEEDER | {"gen": [gen], "trafo": [trafo]})
    trafo = {"hv_bus": 0, "lv_bus": 1, "sn_kva": 1e4, "vn_lv_kv": 20, **IRON}
    trafo |= {"vsc_percent": 5, "vscr_percent": 3}
    trafo |= {"tp_side": "hv", "tp_mid": 0, "tp_st_percent": 1.5, "tp_pos": -2}
    gen = {"bus": 1, "p_kw": -200, "min_p_kw": -2000, "max_p_kw": -100}
    old = FEEDER | {
        "trafo": [trafo],
        "gen": [gen | {"min_q_kvar": -3000, "max_q_kvar": 1000}],
        "load": [{"bus": 2, "p_kw": 1000, "q_kvar": 200, "scaling": 0.5}],
        "polynomial_cost": [{"element": 0, "element_type": "gen", "c": [[-1, 0]]}],
    }
    case, notes = imported(base=old)
    if by_column:
        net = {
            name: {key: {n: row[key] for n, row in enumerate(rows)} for key in rows[0]}
            for name, rows in old.items()
        }
        path.write_text(json.dumps(net))
        case = assemble(read_pandapower(path), 1)
    assert (case.buses, case.lines, case.units) == (expected.buses, expected.lines, expected.units)
    assert case.lines[1].ratio == pytest.approx(115 * 0.97 / 110)
    assert "Costs are left out" in notes


def test_other_consumers(imported):
    case, _ = imported(
        motor=[{"bus": 0, "pn_mech_mw": 0.09, "efficiency_percent": 90, "cos_phi": 0.8}],
        ward=[{"bus": 1, "ps_mw": 0.1, "pz_mw": 0.02}],
        asymmetric_sgen=[{"bus": 2, "p_a_mw": 0.01, "p_b_mw": 0.02, "p_c_mw": 0}],
    )
    assert [(bus.load_kw, bus.load_kvar) for bus in case.buses] == [(100, 75), (120, 0), (500, 100)]
    assert [(load.phase, load.kw) for load in case.loads] == [("a", -10), ("b", -20)]


@pytest.mark.parametrize(
    ("group", "shift_deg", "voltages_pu", "within"),
    [  # from runpp_3ph of pandapower 3.5
        ("Dyn", 150, [0.888719, 0.995501, 1.026755], 5e-5),
        ("YNyn", 0, [0.888692, 0.995541, 1.026742], 5e-4),
        # A zigzag grounds as a delta does, so these are the Dyn's. pandapower's own differ widely.
        ("Yzn", 150, [0.888719, 0.995501, 1.026755], 5e-4),
    ],
)
def test_asymmetric_loads_give_pandapowers_phase_voltages(
    imported, group, shift_deg, voltages_pu, within
):
    trafo = {"hv_bus": 0, "lv_bus": 1, "sn_mva": 0.25, "vn_lv_kv": 0.4, "vk_percent": 4}
    trafo |= {"vkr_percent": 1.5, "vk0_percent": 3, "vkr0_percent": 1, "mag0_percent": 1000}
    cable = {"from_bus": 1, "to_bus": 2, "length_km": 0.3, "max_i_ka": 0.27}
    cable |= {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3}
    street = {
        "bus": [{"vn_kv": kv} for kv in (20, 0.4, 0.4)],
        "ext_grid": [
            {"bus": 0, "s_sc_max_mva": 1000, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}
        ],
        "trafo": [trafo | {"vector_group": group, "shift_degree": shift_deg}],
        "line": [cable],
        "load": [{"bus": 2, "p_mw": 0.02}],
        "asymmetric_load": [
            {"bus": 2, "p_a_mw": 0.03, "p_b_mw": 0.005, "q_a_mvar": 0.01},
            {"bus": 2, "p_b_mw": 0.01, "type": "delta"},
        ],
        "asymmetric_sgen": [{"bus": 2, "p_c_mw": 0.008}],
    }
    case, _ = imported(base=street, model="ac")
    kw, kvar, idle = np.array([0, 0, 57]), np.array([0, 0, 10]), np.zeros(1)
    flow = AcNetwork(case).solve(kw, idle, load_kvar=kvar, unit_kvar=idle)
    assert flow.phase_voltage_pu[2] == pytest.approx(voltages_pu, abs=within)
    assert case.lines[0].max_amps == 270


def test_generators_and_costs(imported):
    case, notes = imported(
        gen=[
            {"bus": 1, "p_mw": 0, "min_p_mw": 0.1, "max_p_mw": 2},
            {"bus": 1, "p_mw": 0.4, "scaling": 0.5, "controllable": False},
        ],
        sgen=[
            {"bus": 2, "p_mw": 0.3, "scaling": 0.5},
            {"bus": 2, "p_mw": 0, "max_p_mw": 1, "controllable": True},
        ],
        poly_cost=[
            {"et": "gen", "element": 0, "cp1_eur_per_mw": 40, "cp2_eur_per_mw2": 3},
            {"et": "ext_grid", "element": 0, "cp1_eur_per_mw": 90},
        ],
        pwl_cost=[{"et": "sgen", "element": 1, "points": [[0, 0.4, 20], [0.4, 1, 70]]}],
    )
    assert [(g.id, g.min_kw, g.max_kw, g.cost_linear) for g in case.generators] == [
        ("gen0", 100, 2000, 0.04),
        ("gen1", 200, 200, 0),
        ("sgen1_1", 0, 400, 0.02),
        ("sgen1_2", 0, 600, 0.07),
    ]
    assert (case.generators[0].cost_quadratic, case.grid[0].cost_linear) == (3e-6, 0.09)
    assert [(unit.id, unit.peak_kw) for unit in case.solar] == [("sgen0", 150)]
    assert "only other units have a cost: gen1" in notes


def test_storage_counts_charging_as_positive(imported):
    battery = {"bus": 2, "p_mw": 0, "max_e_mwh": 2, "min_e_mwh": 0.2, "soc_percent": 40}
    case, _ = imported(
        storage=[battery | {"max_p_mw": 0.3, "min_p_mw": -0.5}, {"bus": 1, "p_mw": 0.1}],
        poly_cost=[{"et": "storage", "element": 0, "cp1_eur_per_mw": -15}],
    )
    (unit,) = case.storage
    assert (unit.charge_kw, unit.discharge_kw, unit.cost_linear) == (300, 500, 0.015)
    assert (unit.capacity_kwh, unit.soc_initial, unit.soc_min) == (2000, 0.4, 0.1)
    assert case.buses[1].load_kw == 100


def simbench(imported, *window, skipped=datetime(2016, 3, 27, 2)):
    """Three days by the hour, around the change to summer time."""
    hours = [datetime(2016, 3, 26) + timedelta(hours=n) for n in range(72)]
    times = [(f"{t:%d.%m.%Y %H:%M}", t.day) for t in hours if t != skipped]
    battery = {"p_mw": -0.1, "sn_mva": 0.1, "max_p_mw": 0, "efficiency_percent": 0.95}
    return imported(
        window=window,
        load=[{"bus": bus, "p_mw": 0.5, "q_mvar": 0.1, "profile": "farm"} for bus in (1, 2)],
        sgen=[{"bus": 1, "p_mw": 0.2, "profile": "farm"}],
        storage=[{"bus": 1, "max_e_mwh": 0.2, "profile": "pv", **battery}],
        profiles={
            "load": [
                {"time": time, "farm_pload": day / 100, "farm_qload": 0.1, "x_pload": 1}
                for time, day in times
            ],
            "renewables": [{"time": t, "farm": 0.7 if day == 26 else -1e-6} for t, day in times],
        },
    )[0]


def test_simbench_profiles_come_along(imported):
    case = simbench(imported)
    assert (case.step_minutes, case.steps, len(case.profiles)) == (60, 24, 71)
    assert case.profiles.start.isoformat() == "2016-03-26T00:00:00+01:00"
    columns = case.profiles.columns
    assert set(columns) == {"farm_pload", "farm_qload", "farm", "bus2", "bus2_kvar"}
    assert case.loads_kvar(case.ahead(State(profile_step=0)))[1:, 0] == pytest.approx([10, 110])
    doubled = case.ahead(State(profile_step=0, load_kw={"1": 260}))
    assert case.loads_kvar(doubled)[1] == pytest.approx([20])
    assert [bus.load_kw * columns[bus.profile][0] for bus in case.buses[1:]] == [130, 630]
    assert columns[case.solar[0].profile][[0, -1]].tolist() == [0.7, 0]
    assert (case.storage[0].charge_kw, case.storage[0].charge_efficiency) == (100, 0.95)


def test_simbench_days_are_chosen(imported):
    profiles = simbench(imported, date(2016, 3, 28), 1).profiles
    assert profiles.start == datetime(2016, 3, 28)
    assert profiles.columns["farm_pload"].tolist() == [0.28] * 24
    with pytest.raises(InputError, match="they run from 2016-03-26 to 2016-03-28"):
        simbench(imported, date(2020, 1, 1))


def test_a_gap_in_simbench_profiles_is_refused(imported):
    with pytest.raises(InputError, match="not evenly spaced"):
        simbench(imported, skipped=datetime(2016, 3, 26, 9))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"load": [{"bus": 7, "p_mw": 1}]}, "load 1: there is no bus '7'"),
        ({"load": [{"bus": 1, "p_mw": "1,5"}]}, "load 1: p_mw is '1,5'"),
        ({"load": [{"bus": 1, "p_mw": math.nan}]}, "load 1: p_mw is not set"),
        ({"load": [{"bus": 1, "in_service": "no"}]}, "load 1: in_service is 'no'"),
        ({"trafo": [TOWN["trafo"][0] | {"tap_pos": -65}]}, "tap_pos multiplies the voltage by"),
        ({"shunt": [{"bus": 1, "step_dependency_table": True}]}, "has no row for its step"),
        ({"pwl_cost": [{"et": "ext_grid", "element": 0, "points": [[1, 0, 5]]}]}, "pwl_cost 0"),
    ],
)
def test_bad_tables(imported, tables, message):
    with pytest.raises(InputError, match=message):
        imported(**tables)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"bus": \n{', "line 2, column 2"),
        ("[" * 200_000, "nests too deep"),
        ("[]", "there is no bus table"),
        ('{"bus": {"_module": "os", "_class": "system", "_object": "1"}}', "table bus"),
    ],
    ids=["cut short", "deep", "other JSON", "another class"],
)
def test_bad_json(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_pandapower(path)


RICH = FEEDER | {
    "trafo": TOWN["trafo"],
    "shunt": TOWN["shunt"],
    "gen": [{"bus": 1, "p_mw": 1, "min_p_mw": 0, "max_p_mw": 2, "slack": False}],
    "sgen": [{"bus": 1, "p_mw": 1, "scaling": 1, "controllable": False, "profile": None}],
    "storage": [{"bus": 2, "p_mw": 1, "max_e_mwh": 1, "soc_percent": 9, "efficiency_percent": 90}],
    "switch": [{"bus": 1, "element": 2, "et": "b", "closed": True, "z_ohm": 1}],
    "pwl_cost": [{"et": "gen", "element": 0, "points": [[0, 1, 5], [1, 2, 6]]}],
}
CELLS = [(table, column) for table, rows in RICH.items() for column in rows[0]]
VALUES = [None, True, 0, 1, -1, 1e-300, 1e14, 10**400, math.inf, "x", "\ud800", [], [[1]], {}]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.dictionaries(st.sampled_from(CELLS), st.sampled_from(VALUES), max_size=2))
def test_any_values_are_imported_or_refused(imported, changes):
    tables = copy.deepcopy(RICH)
    for (table, column), value in changes.items():
        tables[table][0][column] = value
    with contextlib.suppress(InputError):
        imported(base=tables)
