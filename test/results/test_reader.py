"""format1/ was written by release 1.0. Never regenerate it: later releases must keep opening it."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dal_dispatch import InputError, simulate
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.run import BY_STEP, Fault
from dal_dispatch.results.summary import cost_gap

FORMAT1 = Path(__file__).parent / "format1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT1, tmp_path / "run")


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def assert_first_steps(run, count):
    whole = read_run(FORMAT1)
    for name in BY_STEP:
        assert_array_equal(getattr(run, name), getattr(whole, name)[:count], name)
    for name, column in whole.steps.items():
        assert_array_equal(run.steps[name], column[:count], name)
    assert_array_equal(run.convergence, whole.convergence[whole.convergence[:, 0] < count])
    assert run.faults == whole.faults


def test_format_1_opens():
    run = read_run(FORMAT1)
    assert [unit.id for unit in run.case.units] == ["=diesel", "battery", "utility", "roof"]
    assert list(run.steps["outcome"]) == ["converged", "partitioned", "converged"]
    assert list(run.steps["iterations"]) == [3, 2, 7]
    assert_allclose(run.power_kw[[0, 2]], [[12.5, 4, 18, 2.5], [0, 1, 20, 2.5]], atol=1e-6)
    assert_allclose(run.soc[:, 1], [0.3, 0.1, 0.05], atol=1e-6)
    assert_allclose(run.flow_kw[0], [18, 10])
    assert_allclose(run.price_per_kwh[2], [np.nan, 10])
    assert run.shed_kw[2].sum() == pytest.approx(13.5)
    assert run.voltage_pu[0, 2] == 0.987987737
    assert run.links == [("town", "farm"), ("farm", "town")]
    assert run.received.tolist() == [[3, 2], [0, 0], [7, 6]]
    assert run.convergence[0].tolist() == [0, 2, 5.96257716]
    assert run.faults[0] == Fault(1, "subsystem farm", "silence: link to town", 1)
    assert cost_gap(run.summary) == pytest.approx(0.034291, abs=1e-6)


def test_reads_what_this_release_writes(tmp_path):
    result = simulate("ring6", steps=2, horizon=2, out=tmp_path)
    run = read_run(tmp_path)
    assert_allclose(run.flow_kw, result.flow_kw, atol=1e-6)
    assert_allclose(run.power_kw.T, list(result.power_kw.values()), atol=1e-6)


def test_a_window_keeps_the_step_numbers():
    part = read_run(FORMAT1).during(range(1, 9))
    assert list(part.steps["step"]) == [1, 2]
    assert_allclose(part.soc[:, 1], [0.1, 0.05], atol=1e-6)


@pytest.mark.parametrize("table", ["steps", "buses"])
def test_a_running_folder_may_end_at_any_byte(folder, table):
    edit_summary(folder, status="running", steps=2)
    data = (folder / f"{table}.csv").read_bytes()
    start = data.index(b"\n2,") + 1
    for end in [*range(start, start + 20), *range(start + 20, len(data), 9)]:
        (folder / f"{table}.csv").write_bytes(data[:end])
        run = read_run(folder)
        assert list(run.steps["iterations"]) == [3, 2]
        assert run.voltage_pu[:, 1].tolist() == [0.994316947] * 2
    assert_first_steps(run, 2)


def test_half_of_a_step_number_is_not_an_earlier_step(folder):
    with (folder / "units.csv").open("a") as file:
        file.write("1")
    assert_first_steps(read_run(folder), 3)


def german(rows):
    return [[re.sub(r"(?<=\d)\.(?=\d)", ",", cell) for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("encoding", "dialect", "change"),
    [
        ("utf-8-sig", {"quoting": csv.QUOTE_ALL}, list),
        ("utf-16", {"delimiter": "\t"}, list),
        ("cp1252", {"delimiter": ";"}, german),
        ("utf-8", {}, german),
        ("utf-8", {}, lambda rows: [["My run"], [], *rows, [""] * len(rows[0])]),
        ("utf-8", {}, lambda rows: [rows[0], *reversed(rows[1:])]),
        ("utf-8", {}, lambda rows: [["note", *reversed(row)] for row in rows]),
        ("utf-8", {}, lambda rows: [[cell.removeprefix("'") for cell in row] for row in rows]),
    ],
)
def test_tables_saved_by_a_spreadsheet(folder, encoding, dialect, change):
    for path in folder.glob("*.csv"):
        rows = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))
        with path.open("w", encoding=encoding, newline="") as file:
            csv.writer(file, **dialect).writerows(change(rows))
    assert_first_steps(read_run(folder), 3)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("summary.json", '"format": 1', '"format": 2', "in format 2, .* reads format 1. Upgrade"),
        ("summary.json", '"format": 1,', "", "there is no format number"),
        ("summary.json", '"format": 1,', '"format" 1,', "summary.json:2: this is not JSON"),
        ("summary.json", '"steps": 3', '"steps": "3"', "wrong type: steps"),
        ("summary.json", '"steps": 3', '"steps": 3, "last_step": "2"', "wrong type: last_step"),
        ("summary.json", '"steps": 3', '"steps": 4', "need 4 different rows, but there are 3"),
        ("units.csv", "1,roof", "2,roof", "units.csv: .* but there are 11 among 12"),
        ("units.csv", "power_kw", "power", "units.csv:1: there is no header with .*power_kw"),
        ("units.csv", "1,roof", "1,attic", "units.csv:9: unit 'attic' is not in input/case.yaml"),
        ("units.csv", ",0.3", ",####", "units.csv:3: soc is '####', which is not a number"),
        ("units.csv", ",0.3", ",0,3", "units.csv:3: the row has more cells than the header"),
        ("lines.csv", "\n1,pcc", "\n-1,pcc", "lines.csv:4: step is '-1', which is not a count"),
    ],
)
def test_damage_is_named(folder, name, old, new, message):
    path = folder / name
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_run(folder)


def test_a_folder_without_a_run(tmp_path):
    with pytest.raises(InputError, match=r"there is no summary\.json here"):
        read_run(tmp_path)
