"""The limits to which solar inverters revert, and what `split` does with them."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from dal_dispatch.case.model import Bus, Line
from dal_dispatch.case.reader import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.errors import InputError
from dal_dispatch.plant.fallback import prepare
from dal_dispatch.plant.fallback_limits import with_fallback_limits
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.state import State
from dal_dispatch.units.solar import Solar

NOON = load_case("street_noon")
STRONG = tuple(replace(line, r_ohm=0.01, x_ohm=0.01) for line in NOON.lines)


def limits(case):
    return {unit.id: unit.fallback_kw for unit in with_fallback_limits(case, {}).solar}


def sweep(case, limits_kw, load_share=1.0):
    """The highest voltage and the transformer's kVA of a chain, by a power flow of this test."""
    drawn = np.array([load_share * complex(bus.load_kw, bus.load_kvar) for bus in case.buses[1:]])
    drawn[1:] -= list(limits_kw.values())
    impedance = np.array([complex(line.r_ohm, line.x_ohm) for line in case.lines]) / 160
    voltage = np.ones(len(drawn), dtype=complex)
    for _ in range(30):
        current = np.cumsum(np.conj(drawn / voltage)[::-1])[::-1]
        voltage = 1 - np.cumsum(impedance * current)
    return abs(voltage).max(), abs(current[0]) * max(1, abs(voltage[0]))


def test_inverters_share_the_room_of_the_voltage_at_the_least_load():
    load = np.resize([1.0, 0.2], 96)
    found = limits(replace(NOON, profiles=Profiles(columns={"sun": np.ones(96), "load": load})))
    assert 1.0498 < sweep(NOON, found, 0.2)[0] <= 1.05001
    assert found["pv_a"] / 16 == pytest.approx(found["pv_c"] / 25, abs=1e-3)


def test_the_transformer_and_the_grid_connection_bound_them_too():
    case = replace(NOON, lines=STRONG)
    assert 39.9 < sweep(case, limits(case))[1] <= 40.001
    case = replace(case, grid=(replace(case.grid[0], export_kw=10),))
    assert sum(limits(case).values()) == pytest.approx(10 + 9, abs=0.1)


def test_an_inverter_is_not_held_back_for_another_ones_cable():
    thin = replace(STRONG[3], max_kva=5)
    case = replace(NOON, lines=(replace(STRONG[0], max_kva=100), *STRONG[1:3], thin))
    assert limits(case) == {"pv_a": 16, "pv_b": 25, "pv_c": pytest.approx(7.95, abs=0.03)}


def test_the_limits_hold_on_every_phase_whichever_inverters_run():
    cable = {"r_ohm": 0.15, "x_ohm": 0.04, "r0_ohm": 0.6, "x0_ohm": 0.16}
    case = replace(
        NOON,
        subsystems={"all": ("mv", "a", "b")},
        buses=(Bus(id="mv"), Bus(id="a", load_kw=3, phase="b", profile="load"), Bus(id="b")),
        lines=(Line(from_bus="mv", to_bus="a", **cable), Line(from_bus="a", to_bus="b", **cable)),
        solar=tuple(Solar(id=phase, bus="b", phase=phase, peak_kw=15) for phase in "abc"),
        storage=(),
        flexible_loads=(),
        profiles=Profiles(columns={"load": np.array([0.1, 1.0])}),
    )
    limits_kw, network, highest = np.array([*limits(case).values()]), AcNetwork(case), []
    for row, runs in itertools.product(range(2), itertools.product([0, 1], repeat=3)):
        load_kw = case.loads_kw(case.ahead(State(profile_step=row)))[:, 0]
        unit_kw = np.array([0, *limits_kw * runs])
        ac = network.solve(load_kw, unit_kw, load_kvar=0 * load_kw, unit_kvar=0 * unit_kw)
        highest.append(np.nanmax(ac.phase_voltage_pu))
    assert 1.0495 < max(highest) < 1.0501


def test_a_feeder_that_is_beyond_its_limits_without_sun_is_named():
    evening = load_case("street_evening")
    small = replace(evening, lines=(replace(evening.lines[0], max_kva=25), *evening.lines[1:]))
    (warning,) = prepare(small, {}, field=True).warnings
    assert "line overloaded: 0 (mv to lv)" in warning
    high = prepare(replace(NOON, grid=(replace(NOON.grid[0], voltage_pu=1.08),)), {}, field=False)
    assert [unit.fallback_kw for unit in high.case.solar] == [0, 0, 0]
    assert "voltage out of band" in high.warnings[0]


def split(tmp_path, capsys, *flags, device=""):
    if device:
        entry = f"{{unit: pv_c, host: 127.0.0.1, {device}}}"
        (tmp_path / "map.yaml").write_text(f"format: 1\ndevices:\n  - {entry}\n")
        flags += ("--devices", str(tmp_path / "map.yaml"))
    assert main(["split", "street_noon", "--out", str(tmp_path / "out"), *flags]) == 0
    bundles = [read_bundle(tmp_path / "out" / name) for name in ("head", "mid", "tail")]
    return bundles, capsys.readouterr().out


def test_split_prints_and_stores_what_the_simulator_uses(tmp_path, capsys):
    bundles, printed = split(tmp_path, capsys, "--field")
    for bundle, part in zip(bundles, prepare(NOON, {}, field=True).parts.values(), strict=True):
        (unit,) = bundle.case.solar
        assert unit == part.case.solar[0]
        assert f"{unit.fallback_kw:.2f} of {unit.peak_kw:g} kW" in printed
        assert bundle.part.fallback.keys() == {port.line for port in part.ports}
        for line, flow in part.fallback.items():
            cloudy = [5], part.case.profiles, {"sun": [0.2]}
            assert bundle.part.fallback[line].at(*cloudy) == flow.at(*cloudy)
    assert "Warning" not in printed

    path = tmp_path / "out/tail/fallback.json"
    content = json.loads(path.read_text())
    content["lines"]["3"]["series"]["kvar"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"fallback\.json: this is damaged: kvar"):
        read_bundle(path.parent)
    path.write_text(json.dumps(content | {"fingerprint": "of an earlier split"}))
    assert not read_bundle(path.parent).part.fallback


def test_controllers_of_a_plant_get_limits_but_keep_their_schedules(tmp_path, capsys):
    bundles, _ = split(tmp_path, capsys)
    assert all(b.case.solar[0].fallback_kw and not b.part.fallback for b in bundles)


@pytest.mark.parametrize(
    ("device", "kw", "is_too_much"),
    [("safe_kw: 4", 4, False), ("on_exit: hold", 0, False), ("on_exit: release", 25, True)],
)
def test_a_device_maps_choice_wins_and_the_others_share_the_rest(
    tmp_path, capsys, device, kw, is_too_much
):
    bundles, printed = split(tmp_path, capsys, "--field", device=device)
    found = {unit.id: unit.fallback_kw for bundle in bundles for unit in bundle.case.solar}
    assert found["pv_c"] == kw
    assert ("cannot carry what is set for pv_c" in printed) == is_too_much
    if is_too_much:
        assert (found["pv_a"], found["pv_b"]) == (0, 0)
    else:
        assert found["pv_b"] > limits(NOON)["pv_b"]
        assert sweep(NOON, found)[0] <= 1.05001
