import csv
import dataclasses
import html
import json
import re
import shutil
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from field_support import PERIOD_S, record_sites, sites
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal
from support import chain

from dal_dispatch import load_case, simulate
from dal_dispatch.cli.main import main
from dal_dispatch.results.plots import ac_charts, charts
from dal_dispatch.results.plots.feeder import draw_feeder
from dal_dispatch.results.plots.layout import place_buses
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.report import details, facts
from dal_dispatch.results.report.page import render
from dal_dispatch.results.run import BY_STEP
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.simulation.virtual_time import Crash
from dal_dispatch.units.flexible_load import FlexibleLoad

FORMAT1 = Path(__file__).parent / "format1"


def report(tmp_path, *arguments):
    """The page's words."""
    assert main(["report", *map(str, arguments), "--out", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub(r"(?s)<style.*?</style>|<.*?>", " ", page)).split())


def cut_short(tmp_path, **changes):
    folder = shutil.copytree(FORMAT1, tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text()) | {"central_cost": None} | changes
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def drawn(chart, run=None):
    chart(axes := Figure().add_subplot(), run or read_run(FORMAT1))
    return axes


def test_the_verdict_leaves_nothing_bad_out():
    run = read_run(FORMAT1)
    assert facts.headline(run) == (
        "The cost is 3.43% above the central optimum. 13.5 kWh of load was shed."
        " 1 step did not converge. The nodes counted 2 faults.",
        True,
    )
    assert [(finding.value, finding.tone) for finding in facts.findings(run)] == [
        ("147.03", "bad"),
        ("13.5 kWh", "bad"),
        ("1", "bad"),
        ("2", "bad"),
        ("4.0", "plain"),
        ("0.988\N{EN DASH}1.000", "good"),
        ("0.5 kWh", "plain"),
    ]
    rows = {table.title: table.rows for table in details.tables(run)}
    assert rows["Steps that missed"] == [("partitioned", "1")]
    assert rows["Load shed"] == [("barn", "13.0", "2"), ("café", "0.5", "2")]
    assert rows["Units"][0] == ("utility", "grid", "pcc", "56.0", "0.0", "20.0")
    assert rows["Lines"] == [
        ("café", "barn", "10.0", "100%", "2"),
        ("pcc", "café", "20.0", "no limit", "0"),
    ]


def test_the_stack_reaches_the_load():
    axes = drawn(charts.dispatch)
    layers = {c.get_label(): c.get_paths()[0].vertices[:, 1].max() for c in axes.collections}
    assert layers["grid"] == pytest.approx(20)
    assert layers["shed"] == pytest.approx(37)
    assert list(axes.lines[0].get_ydata()) == [37] * 6


def test_only_a_cut_link_shows_loss():
    assert drawn(charts.link_health).collections[0].get_array().ravel().tolist() == [0, 1, 0]


def test_perfect_links_show_no_loss(tmp_path):
    simulate("pge69", steps=2, reference=False, out=tmp_path / "run")
    axes = Figure().subplots()
    charts.link_health(axes, read_run(tmp_path / "run"))
    assert not axes.collections[0].get_array().any()


def test_convergence_is_that_of_the_slowest_step():
    curve = drawn(charts.convergence).lines[0]
    assert (curve.get_label(), list(curve.get_xdata())) == ("step 2, at 02:00", [2, 3, 4, 5, 6, 7])


def test_an_interrupted_run_gets_its_central_optimum(tmp_path):
    folder = cut_short(tmp_path, status="interrupted", steps=2, total_cost=9.6245)
    text = report(tmp_path, folder, "--window", "1..5", "--step", "0")
    assert "Interrupted after 2 of 3 steps." in text
    assert "from the central 9.75" in text
    assert "The figures show steps 1 to 1." in text
    assert "step 0, at 00:00 tolerance" in text


def test_a_run_without_a_step_yet(tmp_path):
    text = report(tmp_path, cut_short(tmp_path, status="running", steps=0))
    assert "Still running, or killed, after 0 of 3 steps." in text
    assert "Network" in text
    assert "Dispatch" not in text


def test_a_central_run_has_no_links_and_its_page_is_in_its_folder(tmp_path):
    simulate("ring6", algorithm="central", steps=1, out=tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Every step converged and all load was served, at the cost of the central" in page
    titles = re.findall("<h2>(.*?)</h2>", page)
    assert (
        ", ".join(titles)
        == "Network, Dispatch, Storage, Line loading, Boundary flows, Bills, Rounds, Details"
    )


def curves(axes):
    return {line.get_label(): line for line in axes.lines}


def test_a_power_flow_shows_what_the_plan_does_not(tmp_path):
    case = dataclasses.replace(load_case("loop33"), network="transport", voltage_min_pu=1.01)
    totals = simulate(case, algorithm="central", horizon=1, steps=20, ac=True, out=tmp_path).summary
    run = read_run(tmp_path)
    worst_bus = min(totals["voltage_violations"], key=totals["voltage_violations"].get)
    overload = max(totals["overloaded_lines"].values())
    text, _ = facts.headline(run)
    assert f"{len(totals['voltage_violations'])} buses left the voltage band" in text
    assert f"exceeded a limit, at up to {overload:.1%}." in text
    tables = {table.title: table.rows for table in details.tables(run)}
    assert tables["Outside the voltage band"][0][:2] == (worst_bus, "1.01 to 1.05")
    assert sum(float(row[-1]) for row in tables["Lines"]) == pytest.approx(
        totals["losses_kwh"], abs=1
    )

    lowest_pu = 1.01 + totals["voltage_violations"][worst_bus]
    for chart in (ac_charts.voltages, ac_charts.profile):
        lines = curves(drawn(chart, run))
        assert lines["outside"].get_ydata().min() == pytest.approx(lowest_pu)
        assert list(lines["band"].get_ydata()) == [1.01, 1.01]
    assert drawn(ac_charts.loading, run).lines[0].get_ydata().max() == pytest.approx(overload)
    ticks = [label.get_text() for label in drawn(ac_charts.losses, run).get_xticklabels()]
    assert ticks[:2] == ["00:00", "03:00"]


def test_any_kind_of_unit_is_drawn():
    run = read_run(FORMAT1)
    pump = FlexibleLoad(id="pump", bus="barn", max_kw=5, energy_kwh=9, opens="0:00", closes="3:00")
    case = dataclasses.replace(run.case, flexible_loads=(pump,))
    powers = np.column_stack([run.power_kw, [-5, -4, 0]])
    run = dataclasses.replace(run, case=case, power_kw=powers, power_kvar=powers)
    for axes in (
        drawn(charts.dispatch, run),
        drawn(ac_charts.reactive_power, run),
        *draw_feeder(case).axes,
    ):
        assert "flexible load" in [text.get_text() for text in axes.get_legend().get_texts()]


FIRST = 99_000_000_000  # as at a high speed


@pytest.fixture
def site(tmp_path):
    """The three steps as a site would hold them, with five lost before the last one."""
    steps = [FIRST, FIRST + 1, FIRST + 7]
    names = {"sites": ["town"], "missing_sites": ["farm"]}
    folder = cut_short(tmp_path, first_step=steps[0], last_step=steps[-1], **names)
    start = datetime.fromisoformat("2031-05-04T22:00:00+02:00")
    for path in folder.glob("*.csv"):
        header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
        for row in rows:
            row[0] = steps[int(row[0])]
            row.append((start + timedelta(hours=row[0] - FIRST)).isoformat())
            if row[:2] == [FIRST + 1, "battery"]:
                row[header.index("power_kw")] = row[header.index("soc")] = ""
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([[*header, "time"], *rows])
    events = f"step,source,kind,text\n{FIRST + 1},site town,change,loss is 0.3 on every link\n"
    (folder / "events.csv").write_text(events)
    return folder


def test_a_site_says_what_its_record_lacks(tmp_path, site):
    text = report(tmp_path, site)
    assert "The record lacks 5 steps. A unit's power is unknown in 1 step." in text
    assert "nothing is known of farm" in text
    assert "no central optimum" in text
    assert f"{FIRST + 2}-{FIRST + 6} 2031-05-05 00:00 2031-05-05 05:00" in text
    assert "2031-05-04 23:00 site town change loss is 0.3 on every link" in text


def test_no_curve_crosses_a_gap(site):
    axes = drawn(charts.dispatch, read_run(site))

    def hours(days):
        return np.round((np.asarray(days) - axes.get_xlim()[0]) * 24, 3).tolist()

    assert_array_equal(hours(curves(axes)["load"].get_xdata()), [0, 1, 1, 2, np.nan, 7, 8])
    assert hours(curves(axes)["change"].get_xdata()[0]) == 1
    shaded = {c.get_label(): hours(c.get_paths()[0].vertices[:2, 0]) for c in axes.collections}
    assert (shaded["no record"], shaded["partly unknown"]) == ([2, 7], [1, 2])
    ticks = [label.get_text() for label in axes.get_xticklabels()]
    assert ticks[:3] == ["22:00\n2031-05-04", "23:00", "00:00\n2031-05-05"]


def test_merged_sites_of_which_one_was_down_and_one_is_absent(tmp_path):
    simulator = sites(chain(("a", "b", "c")), [Crash("c", 1, 0.001, PERIOD_S)], steps=3)
    _, *folders = map(str, record_sites(simulator, tmp_path))
    assert main(["merge", *folders, "--out", str(tmp_path / "both")]) == 0
    run = read_run(tmp_path / "both")
    text, _ = facts.headline(run)
    assert "A site has no record of 1 step." in text
    assert "did not converge" not in text
    assert "good" not in [finding.tone for finding in facts.findings(run)]
    axes = drawn(charts.dispatch, run)
    assert np.isnan(curves(axes)["load"].get_ydata()[::2]).tolist() == [False, True, False]
    assert {"other sites", "partly unknown"} <= {layer.get_label() for layer in axes.collections}


def test_a_step_number_that_a_spreadsheet_mangled_is_refused(site, capsys):
    (site / "events.csv").write_text("step,source,kind,text\n99.5,merge,gap,none\n")
    assert main(["report", str(site)]) == 2
    assert "events.csv:2: step is '99.5', which is not a count" in capsys.readouterr().err


def test_a_window_inside_a_gap_is_refused(site, capsys):
    assert main(["report", str(site), "--window", f"{FIRST + 3}..{FIRST + 4}"]) == 2
    assert f"as in {FIRST}..{FIRST + 7}." in capsys.readouterr().err


def test_a_month_of_steps_stays_small():
    run, rng = read_run(FORMAT1), np.random.default_rng(0)
    picks = rng.integers(3, size=2880)
    grids = {name: getattr(run, name)[picks] for name in BY_STEP}
    steps = {name: column[picks] for name, column in run.steps.items()} | {"step": np.arange(2880)}
    page = render([dataclasses.replace(run, steps=steps, **grids)])
    assert "--window A..B" in page
    assert len(page) < 1_500_000


@pytest.mark.parametrize("seed", range(4))
def test_no_bus_lies_on_another_or_on_a_line_of_the_tree(seed):
    case = random_case(seed, subsystems=128, buses=8)
    places, parents = place_buses(case)
    spots = {tuple(place) for place in places}
    assert len(spots) == len(case.buses) > 900
    for (x, y), parent in zip(places, parents, strict=True):
        if parent >= 0:
            column, row = places[parent]
            assert x == column + 1
            assert not spots & {(column, k) for k in np.arange(y, row, np.sign(row - y) or 1)}


def test_islands_lie_apart():
    places, _ = place_buses(dataclasses.replace(load_case("ring6"), lines=()))
    assert places.tolist() == [[0, -row] for row in range(6)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--step", "3"], "--step is 3, but that step has no record. Give one from 0 to 2"),
        (
            ["--window", "5..9"],
            "names none of the 3 steps. Give the first and the last, as in 0..2",
        ),
        (["--window", "monday"], "--window is 'monday'"),
    ],
)
def test_bad_flags(capsys, flags, message):
    assert main(["report", str(FORMAT1), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_page_that_cannot_be_written(tmp_path, capsys):
    folder = cut_short(tmp_path, status="running", steps=0)  # which has little to draw
    assert main(["report", str(folder), "--out", str(folder / "steps.csv/page.html")]) == 2
    assert "cannot write there" in capsys.readouterr().err


@pytest.mark.parametrize("library", ["matplotlib", "jinja2"])
def test_a_missing_library_is_named(library):
    script = (
        f"import sys; sys.modules['{library}'] = None; from dal_dispatch.cli.main import main;"
        "sys.exit(main(['report', 'anywhere']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2
    assert library in done.stderr
    assert "pip install matplotlib" in done.stderr
