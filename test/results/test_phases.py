"""The phases of an unbalanced run, from its folder to its report."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import table

from dal_dispatch import load_case, simulate
from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main
from dal_dispatch.results.plots import ac_charts
from dal_dispatch.results.plots.layout import place_buses, place_on_map
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.report import facts

PAGE = (Path(__file__).parents[2] / "docs/unbalanced.md").read_text(encoding="utf-8")
STREET = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The manual's street, whose phase c rises out of the band as nothing curtails its sun."""
    folder = tmp_path_factory.mktemp("street")
    (folder / "case.yaml").write_text(STREET)
    settings = {"network": "transport", "ac": True, "algorithm": "central", "reference": False}
    simulate(folder, steps=2, out=folder / "run", **settings)
    return folder


def test_the_table_of_buses_has_each_phase(folder):
    rows = {row["bus"]: row for row in table(folder / "run/buses.csv")}
    assert (rows["n3"]["voltage_a_pu"], rows["n3"]["unbalance"]) == ("", "")
    assert rows["n3"]["voltage_c_pu"] == rows["n3"]["voltage_pu"]
    phases = [float(rows["n2"][f"voltage_{phase}_pu"]) for phase in "abc"]
    assert float(rows["n2"]["voltage_pu"]) == pytest.approx(np.mean(phases))
    assert phases[0] < 0.99 < 1.02 < phases[2]


def test_a_bus_is_judged_by_its_worst_phase(folder):
    run = read_run(folder / "run")
    run = replace(run, case=replace(run.case, voltage_max_pu=1.02))
    assert run.voltage_pu[0, 3] < 1.02
    assert run.outside_band_pu[0, 3] == pytest.approx(run.voltage_c_pu[0, 3] - 1.02)
    voltage = next(x for x in facts.findings(run) if x[0] == "Voltage, p.u.")
    assert voltage[1].startswith(f"{np.nanmin(run.voltage_a_pu):.3f}")
    assert voltage.detail == "2 buses out of band"


def test_the_charts_draw_each_phase_and_the_unbalance(folder):
    run = read_run(folder / "run")
    ac_charts.profile(axes := Figure().add_subplot(), run)
    tops = [np.nanmax(line.get_ydata()) for line in axes.lines[:3]]
    assert tops == pytest.approx(np.nanmax(run.phase_voltage_pu[0], axis=0))
    ac_charts.unbalance(axes := Figure().add_subplot(), run)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "unbalance, most at bus n2",
        "spread, most at bus n2",
    ]


def test_the_dispatch_holds_every_phase_that_a_plant_with_a_weaker_neutral_breaks(folder, tmp_path):
    case = load_case(folder)
    lines = (*case.lines[:3], replace(case.lines[3], r0_ohm=1.0))
    weaker = write_case(replace(case, lines=lines), tmp_path / "weaker")
    settings = {"steps": 1, "algorithm": "central", "reference": False}
    simulate(folder, out=tmp_path / "own", **settings)
    assert np.nanmax(read_run(tmp_path / "own").voltage_c_pu) == pytest.approx(1.05, abs=1e-4)
    simulate(folder, out=tmp_path / "other", plant_case=weaker, **settings)
    faults = [fault.fault for fault in read_run(tmp_path / "other").faults]
    assert any(fault.startswith("bus voltage out of band: n3 phase c by +") for fault in faults)


def test_check_sums_up_the_phases(folder, capsys):
    assert main(["check", str(folder)]) == 0
    expected = "a: buses 4, load 7.0 kW; b: buses 4, load 6.0 kW; c: buses 5, load 4.0 kW"
    assert expected in capsys.readouterr().out


def test_buses_lie_at_their_coordinates_or_else_at_their_parent(folder):
    case = load_case(folder)
    parents = place_buses(case)[1]
    assert place_on_map(case, parents) is None
    placed = [replace(bus, x=100 + 10 * n, y=7) for n, bus in enumerate(case.buses[:4])]
    places = place_on_map(replace(case, buses=(*placed, case.buses[4])), parents)
    assert places.tolist() == [[0, 0], [1, 0], [2, 0], [3, 0], [3, 0]]
