"""Measured values in the record, the report and a merged folder."""

import shutil
from dataclasses import replace

import pytest
from field_support import MIDNIGHT, Meters, sites
from support import summary, table

from dal_dispatch import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.plant.violations import Violation
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.results.report import details, facts
from dal_dispatch.results.verdict import verdict
from dal_dispatch.state import Sensor

STREET = replace(load_case("street_noon"), horizon=1)
TOO_HIGH = Violation("measured voltage out of band: c", "at 1.080 p.u.")


def street(steps=1):
    """The sites of the street, whose sensors read more than its model allows."""
    rigs = {
        "head": Meters("head", lambda now, kw: {"from_end_kw": {"0": -48}}),
        "tail": Meters("tail", lambda now, kw: {"voltage_pu": {"c": 1.08}}),
    }
    simulator = sites(STREET, rigs=rigs, steps=steps)
    for rig in rigs.values():
        rig.simulator = simulator
    return simulator


@pytest.fixture(scope="module")
def records():
    simulator = street()
    return simulator, dict(simulator)


@pytest.fixture(scope="module")
def folders(records, tmp_path_factory):
    """The sites' folders, in which only the line has a modelled value."""
    (simulator, by_site), place = records, tmp_path_factory.mktemp("street")
    for name, part in simulator.parts.items():
        with Recorder.open(place / name, part, simulator.settings) as recorder:
            recorder.add(replace(by_site[name], modelled={Sensor("from_end_kw", "0"): -30}))
    return [place / name for name in simulator.parts]


def test_a_sites_record_has_each_measured_value_with_its_limits(folders):
    head, _, tail = (table(folder / "sensors.csv") for folder in folders)
    cells = ("quantity", "place", "measured", "least", "most")
    assert [[row[name] for name in cells] for row in head + tail] == [
        ["line_kva", "0 (mv to lv)", "48", "", "40"],
        ["voltage_pu", "c", "1.08", "0.95", "1.05"],
    ]
    assert "MEASURED  overload of line 0 (mv to lv) at 120.0%" in verdict(summary(folders[0]))


def test_merge_and_its_report_say_what_was_broken_and_where_the_model_disagrees(
    folders, tmp_path, capsys
):
    assert main(["merge", *map(str, folders), "--out", str(tmp_path / "whole")]) == 0
    (apart,) = (x for x in capsys.readouterr().out.splitlines() if "p.u. at bus c" in x)
    assert apart.startswith("DISAGREE")
    run = read_run(tmp_path / "whole")
    column = [sensor.place for sensor in run.sensors].index("c")
    assert run.measured[0, column] == 1.08
    assert run.modelled[0, column] == pytest.approx(run.voltage_pu[0, -1])
    assert run.modelled[0, 1 - column] == 30  # as its site had it

    headline, is_bad = facts.headline(run)
    assert is_bad
    assert "voltage out of band: c at 1.080 p.u." in headline
    tones = {finding.label: (finding.value, finding.tone) for finding in facts.findings(run)}
    assert tones["Measured voltage, p.u."] == ("1.080", "bad")
    assert tones["Measured loading"] == ("120%", "bad")
    assert tones["Voltage, p.u."][1] != "good"
    shown = {found.title: found.rows for found in details.tables(run)}
    assert ("bus c", "1.080 p.u.") in [row[:2] for row in shown["Where the model disagrees"]]


def test_a_saved_table_may_have_spaces_but_needs_its_values(folders, tmp_path, problems_of):
    path = shutil.copytree(folders[2], tmp_path / "tail") / "sensors.csv"
    text = path.read_text()
    path.write_text(text.replace(",c,", ",c ,"))
    assert [sensor.place for sensor in read_run(path.parent).sensors] == ["c"]
    path.write_text(text.replace(",c,1.08,", ",c,,"))
    assert problems_of(read_run, path.parent) == [
        "tail/sensors.csv:2: measured has no number. Restore it."
    ]


def opened(records, folder):
    return Recorder.open(folder, records[0].parts["tail"], records[0].settings)


def violations_in(folder):
    rows = table(folder / "faults.csv")
    return [(int(x["step"]) - MIDNIGHT, x["fault"]) for x in rows if "out of band" in x["fault"]]


def test_a_violation_is_in_the_record_before_its_step_ends_and_once_afterwards(records, tmp_path):
    early = TOO_HIGH._replace(amount="at 1.060 p.u.")
    with opened(records, tmp_path) as recorder:
        recorder.add_violations(MIDNIGHT, [early])
        recorder.add_violations(MIDNIGHT, [early])
        assert violations_in(tmp_path) == [(0, str(early))]
        assert "c at 1.060 p.u." in facts.headline(read_run(tmp_path))[0]
        recorder.add(records[1]["tail"])
    assert violations_in(tmp_path) == [(0, str(TOO_HIGH))]


def test_a_violation_outlives_a_step_that_was_never_finished(records, tmp_path):
    quiet = replace(records[1]["tail"], faults={})
    with opened(records, tmp_path / "tail") as recorder:
        recorder.add(quiet)
        recorder.add_violations(MIDNIGHT + 1, [TOO_HIGH])
    with opened(records, tmp_path / "tail") as recorder:
        assert violations_in(tmp_path / "tail") == [(1, str(TOO_HIGH))]
        assert main(["merge", str(tmp_path / "tail"), "--out", str(tmp_path / "whole")]) == 0
        recorder.add(replace(quiet, step=MIDNIGHT + 3))
    assert violations_in(tmp_path / "tail") == [(3, f"{TOO_HIGH} (in step {MIDNIGHT + 1})")]
    assert summary(tmp_path / "tail")["measured_violations"] == dict([TOO_HIGH])
