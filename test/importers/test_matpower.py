import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dal_dispatch.errors import InputError
from dal_dispatch.importers.assemble import assemble
from dal_dispatch.importers.matpower import read_matpower

# Bus 1 feeds 5, which feeds 9. Tests change it with statements at the end, as case files do.
FEEDER = """function mpc = feeder
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0   0 0 1 1 0 20;
  5 1 0.4 0.1 0 0 1 1 0 20;
  9 1 0.6 0.2 0 0 2 1 0 20;
];
mpc.gen = [
  1 0 0 0 0 1 10 1 5   0;
  9 0 0 0 0 1 10 1 0.5 0.1;
];
mpc.branch = [
  1 5 0.01 0.02 0 0   0 0 0 0 1;
  5 9 0.03 0.04 0 0.8 0 0 0 0 1;
];
mpc.gencost = [
  2 0 0 3 0  30 0 0 0 0;
  2 0 0 3 20 50 0 0 0 0;
];
define_constants;
"""


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    path = tmp_path_factory.mktemp("matpower") / "feeder.m"

    def imported(statements="", subsystems=1, text=FEEDER, encoding="utf-8", model="transport"):
        path.write_bytes((text + statements).encode(encoding))
        network = read_matpower(path)
        return assemble(network, subsystems, model), "\n".join(network.notes.sentences())

    return imported


def offers(case):
    return [(unit.min_kw, unit.max_kw, unit.cost_linear) for unit in case.generators]


def test_units_become_kw_and_ohms(imported):
    case, notes = imported()
    buses = [(bus.id, bus.load_kw, bus.load_kvar) for bus in case.buses]
    assert buses == [("1", 0, 0), ("5", 400, 100), ("9", 600, 200)]
    lines = [(line.max_kw, line.r_ohm, line.x_ohm) for line in case.lines]
    assert lines == [(math.inf, 0.4, 0.8), (800, 1.2, 1.6)]
    assert [(g.import_kw, g.export_kw, g.cost_linear) for g in case.grid] == [(5000, 0, 0.03)]
    assert offers(case) == [(100, 500, 0.05)]
    assert case.generators[0].cost_quadratic == 2e-5
    assert "meshed" not in notes
    assert "SHED" not in notes


def test_what_the_ac_equations_need_is_kept(imported):
    case, notes = imported(
        """
        mpc.bus(:, [ZONE VMAX VMIN]) = [1 1 1; 1 1.1 0.9; 1 1.1 0.92];
        mpc.bus(2, [GS BS]) = [0.01 0.3];
        mpc.gen(:, [QMAX QMIN VG]) = [Inf -2 1.06; 0.2 -0.1 1];
        mpc.branch(2, [BR_B TAP SHIFT]) = [0.004 0.975 -30];
        """,
        model="ac",
    )
    assert [case.voltage_band(bus) for bus in case.buses] == [(0.95, 1.06), (0.9, 1.1), (0.92, 1.1)]
    assert (case.buses[1].shunt_kw, case.buses[1].shunt_kvar) == (10, -300)
    assert [(u.min_kvar, u.max_kvar) for u in case.units] == [(-100, 200), (-2000, math.inf)]
    line = case.lines[1]
    assert (line.b_microsiemens, line.ratio, line.shift_deg, line.max_kva) == (100, 0.975, -30, 800)
    assert (case.network, case.grid[0].voltage_pu) == ("ac", 1.06)
    assert "lossless" not in notes


def test_a_slack_that_must_run_still_holds_the_voltage(imported):
    case, _ = imported("mpc.gen(1, [PMIN VG]) = [0.2 1.03];", model="ac")
    assert [(g.bus, g.import_kw, g.voltage_pu) for g in case.grid] == [("1", 0, 1.03)]
    assert offers(case)[0] == (200, 5000, 0.03)


def test_condensers_and_dc_lines_under_ac(imported):
    case, _ = imported(
        "mpc.gen(2, [PMIN PMAX QMAX]) = [0 0 0.4]; mpc.dcline = [1 9 1 0.2 0.2 0 0 1 1 0 1];",
        model="ac",
    )
    assert [(g.max_kw, g.max_kvar) for g in case.generators] == [(0, 400)]
    assert ([bus.load_kw for bus in case.buses], len(case.lines)) == ([200, 400, 400], 2)


def test_a_voltage_that_is_low_at_no_load_draws_a_warning(imported):
    notes = imported("mpc.branch(2, TAP) = 1.1;", model="ac")[1]
    assert "as low as 0.909 p.u., and at or below its band at bus 9" in notes
    assert "LOW VOLTAGE" not in imported("", model="ac")[1]


def test_a_reactive_shortage_is_the_last_note(imported):
    assert "leave 200 kvar unserved" in imported("mpc.gen(1, QMAX) = 0.1;", model="ac")[1]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc.branch(2, BR_STATUS) = 0; mpc.gen(2, PMIN) = 0;", "nothing holds the voltage"),
        ("mpc.branch(2, TAP) = 11;", "line 5-9: ratio is 11"),
    ],
)
def test_what_only_an_ac_case_refuses(imported, statement, message):
    assert imported(statement)[0].network == "transport"
    with pytest.raises(InputError, match=message):
        imported(statement, model="ac")


def test_conversion_code_is_followed(imported):
    case, _ = imported("""
        [F, T, R, X] = idx_brch;
        mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / (mpc.bus(1, BASE_KV)^2 / mpc.baseMVA);
        pf = 0.8;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
        mpc.bus(:, PD) = mpc.bus(:, PD) * pf;
    """)
    assert (case.buses[1].load_kw, case.buses[1].load_kvar) == (320, 240)
    assert (case.lines[1].r_ohm, case.lines[1].x_ohm) == (0.03, 0.04)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files(imported, encoding):
    case, _ = imported("% Süd", text=FEEDER.replace("\n", "\r\n"), encoding=encoding)
    assert case.buses == imported()[0].buses


def test_format_1(imported):
    text = FEEDER.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]")
    assert imported(text=text)[0].generators == imported()[0].generators


def test_impedances_are_referred_to_one_voltage(imported):
    case, notes = imported("mpc.bus(1, BASE_KV) = 110;")
    assert (case.base_kv, case.lines[0].r_ohm) == (20, 0.4)
    assert "referred to 20 kV" in notes


@pytest.mark.parametrize(
    ("ends", "status", "lines", "note"),
    [
        ("1 9", 1, 3, "not Kirchhoff's voltage law"),
        ("1 9", 0, 2, "branches out of service: 1-9"),
        ("9 5", 1, 3, "Parallel lines"),
        ("5 5", 1, 2, "from a bus to itself"),
    ],
)
def test_another_branch(imported, ends, status, lines, note):
    case, notes = imported(f"mpc.branch(3, :) = [{ends} 0.1 0.1 0 0 0 0 0 0 {status}];")
    assert len(case.lines) == lines
    assert note in notes


@pytest.mark.parametrize(("kind", "note"), [(4, "marked isolated: 7"), (1, "their 250 kW of load")])
def test_isolated_buses_are_left_out(imported, kind, note):
    case, notes = imported(f"mpc.bus(4, :) = [7 {kind} 0.25 0 0 0 1 1 0 20];")
    assert [bus.id for bus in case.buses] == ["1", "5", "9"]
    assert note in notes


def test_each_reference_bus_is_a_grid_connection(imported):
    case, notes = imported("mpc.bus(4, :) = [7 3 0.25 0 0 0 1 1 0 20];", subsystems=2)
    assert [(unit.id, unit.bus) for unit in case.grid] == [("gen1", "1"), ("grid7", "7")]
    assert case.subsystems == {"s1": ("1", "5", "9"), "s2": ("7",)}
    assert "2 islands" in notes


def test_areas(imported):
    assert imported(subsystems=None)[0].subsystems == {"area1": ("1", "5"), "area2": ("9",)}


@pytest.mark.parametrize(
    ("cost", "low", "high", "expected"),
    [
        ("0 0 0.2 8 0.4 20", 0.1, 0.5, [(100, 200, 0.04), (0, 300, 0.06)]),
        ("0 0 0.2 8 0.4 20", 0.3, 0.5, [(300, 500, 0.06)]),
        ("0 0 0.2 16 0.4 20", 0, 0.4, [(0, 400, 0.05)]),
        ("-0.3 -22 -0.1 -10 0 0", -0.3, 0, [(-200, 0, 0.06), (-100, 0, 0.1)]),
    ],
    ids=["convex", "one segment in range", "concave", "dispatchable load"],
)
def test_piecewise_costs(imported, cost, low, high, expected):
    case, _ = imported(f"mpc.gencost(2, :) = [1 0 0 3 {cost}]; mpc.gen(2, 9:10) = [{high} {low}];")
    assert offers(case) == expected


def test_a_cubic_cost_is_sampled(imported):
    case, _ = imported("mpc.gencost(2, 4:8) = [4 1000 0 0 0]; mpc.gen(2, PMIN) = 0;")
    assert len(case.generators) == 8
    assert sum(kw * price for _, kw, price in offers(case)) == pytest.approx(1000 * 0.5**3)


def test_a_generator_that_must_draw_power(imported):
    case, _ = imported("mpc.gen(2, [PMAX PMIN]) = [-0.1 -0.15];")
    assert case.buses[2].load_kw == 700
    assert offers(case) == [(-50, 0, 0.046)]


def test_missing_costs_and_limits_are_assumed(imported):
    case, notes = imported("mpc.gencost = []; mpc.gen(1, PMAX) = Inf;")
    assert (case.grid[0].cost_linear, case.grid[0].import_kw) == (0.1, 3200)
    assert (case.generators[0].cost_linear, case.generators[0].cost_quadratic) == (0.05, 1e-4)
    assert "No cost is given" in notes


def test_shedding_stays_dearer_than_any_unit(imported):
    assert imported("mpc.gencost(2, 5:6) = [0 45000];")[0].shed_cost == 450


@pytest.mark.parametrize(
    ("statement", "warning"),
    [
        ("mpc.gen(1, PMAX) = 0.2;", "300 kW unserved. To serve it, raise the limit of gen1 by 300"),
        ("mpc.bus(3, PD) = 1.5;", "200 kW unserved. To serve it, raise the limits of lines"),
    ],
)
def test_a_shortage_is_the_last_note(imported, statement, warning):
    assert warning in imported(statement)[1].splitlines()[-1]


def test_the_slack_takes_a_surplus(imported):
    case, notes = imported("mpc.bus(2, PD) = -1.4;")
    assert (case.buses[1].load_kw, case.grid[0].export_kw) == (-1400, 1000)
    assert "The lower limit of gen1 goes from 0 to -1,000 kW" in notes


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc.branch(2, T_BUS) = 8;", "feeder.m:14: branch row 2: there is no bus 8"),
        ("mpc.bus(3, BUS_I) = 5;", "feeder.m:6: bus row 3: bus 5 is listed twice"),
        ("mpc.bus(2, PD) = sqrt(-1);", "feeder.m:5: bus row 2: PD is nan"),
        ("mpc.gen(2, PMIN) = 2;", "feeder.m:10: gen row 2: PMIN is 2, above PMAX"),
        ("mpc.gencost(2, NCOST) = 9;", "feeder.m:18: gencost row 2: NCOST is 9"),
        ("mpc.gen = [1 2 3];", "feeder.m:21: gen has 3 columns"),
        ("mpc.baseMVA = 0;", "feeder.m:21: baseMVA is not one positive number"),
        ("mpc.bus = 'none';", "mpc.bus is missing"),
        ("mpc.bus(3, PD) = -1;", "300 kW of must-run power has nowhere to go"),
    ],
)
def test_bad_files(imported, statement, message):
    with pytest.raises(InputError, match=message):
        imported(statement)


def test_all_bad_rows_are_reported(imported):
    with pytest.raises(InputError) as raised:
        imported("mpc.branch(:, RATE_A) = -1;")
    assert len(raised.value.problems) == 2


CHANGE = st.builds(
    "mpc.{}({}, {}) = {};".format,
    st.sampled_from(["bus", "gen", "branch", "gencost"]),
    st.integers(1, 3),
    st.integers(1, 11),
    st.sampled_from(["0", "1", "2", "4", "-1", "0.5", "1e-300", "1e14", "Inf", "-Inf", "NaN"]),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.lists(CHANGE, max_size=3), st.sampled_from(["transport", "ac"]))
def test_any_values_are_imported_or_refused(imported, changes, model):
    with contextlib.suppress(InputError):
        imported("".join(changes), model=model)
