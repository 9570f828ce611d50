import dataclasses
import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from dal_dispatch import load_case, simulate
from dal_dispatch.cli.main import main
from dal_dispatch.results.plots import charts
from dal_dispatch.results.plots.layout import place_buses
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.report import facts
from dal_dispatch.results.report.page import render
from dal_dispatch.simulation.random_case import random_case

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
    ]
    rows = {table.title: table.rows for table in facts.tables(run)}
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
    assert list(axes.lines[0].get_ydata()) == [37] * 4


def test_only_a_cut_link_shows_loss():
    assert drawn(charts.link_health).images[0].get_array().tolist() == [[0, 1, 0]]


def test_convergence_is_that_of_the_slowest_step():
    curve = drawn(charts.convergence).lines[0]
    assert (curve.get_label(), list(curve.get_xdata())) == ("step 2", [2, 3, 4, 5, 6, 7])


def test_an_interrupted_run_gets_its_central_optimum(tmp_path):
    folder = cut_short(tmp_path, status="interrupted", steps=2, total_cost=9.6245)
    text = report(tmp_path, folder, "--window", "1..5", "--step", "0")
    assert "Interrupted after 2 of 3 steps." in text
    assert "from the central 9.75" in text
    assert "The figures show steps 1 to 1." in text
    assert "step 0 tolerance" in text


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
    assert titles == ["Network", "Dispatch", "Storage", "Boundary flows", "Rounds", "Details"]


def test_a_month_of_steps_stays_small():
    run, rng = read_run(FORMAT1), np.random.default_rng(0)
    picks = rng.integers(3, size=2880)
    names = "power_kw soc flow_kw price_per_kwh shed_kw voltage_pu sent received"
    grids = {name: getattr(run, name)[picks] for name in names.split()}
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
        (["--step", "3"], "--step is 3, but there are 3 steps."),
        (
            ["--window", "5..9"],
            "names none of the 3 steps. Give the first and the last, as in 0..2",
        ),
        (["--window", "monday"], "--window is 'monday'"),
        (["--out", str(FORMAT1 / "steps.csv" / "page.html")], "cannot write there"),
    ],
)
def test_bad_flags(capsys, flags, message):
    assert main(["report", str(FORMAT1), *flags]) == 2
    assert message in capsys.readouterr().err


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
