"""What users stored with a release opens whole, and means what it meant.

Version 1.0.0 wrote or read everything in format1/, and 1.1.0 everything in format1/v1.1.0/.
opened.json is what each made of the inputs. Never regenerate these files.
test/{devices,results,ros}/format1 hold further samples.
"""

import json
import shutil
from dataclasses import replace

import pytest
import yaml
from release.surface import RELEASES, plain, stored_json
from support import table

from dal_dispatch import load_case, messages, simulate
from dal_dispatch.cli.main import main
from dal_dispatch.configure import fit, read_settings, typed_options
from dal_dispatch.devices import load_devices
from dal_dispatch.results.reader import read_run
from dal_dispatch.ros.wire.codec import from_json, to_json
from dal_dispatch.settings import RosSettings, Settings

STORED = RELEASES["1.0.0"]
OPENED = stored_json("1.0.0", "opened.json")
(RUN,) = (STORED / "sweep/runs").iterdir()


def part_of(now, released):
    """`now` without the keys that were added since the release."""
    if isinstance(released, dict) and isinstance(now, dict):
        return {key: part_of(now[key], value) for key, value in released.items() if key in now}
    if isinstance(released, list) and isinstance(now, list) and len(now) == len(released):
        return [part_of(*pair) for pair in zip(now, released, strict=True)]
    return now


@pytest.mark.parametrize(
    ("release", "folder"),
    [("1.0.0", "case"), ("1.0.0", RUN / "input"), ("1.1.0", "case"), ("1.1.0", "plant/input")],
    ids=["1.0.0 written", "1.0.0 in a run", "1.1.0 written", "1.1.0 in a run"],
)
def test_a_case_with_every_key(release, folder):
    case, opened = load_case(RELEASES[release] / folder), stored_json(release, "opened.json")
    released = opened["case"] if folder == "case" else opened["case"] | {"steps": case.steps}
    assert part_of(plain(case), released) == released
    for name, values in opened["profiles"].items():
        assert case.profiles.columns[name][: len(values)] == pytest.approx(values)


# The AC dispatch is iterative, so it is not as exact.
@pytest.mark.parametrize(("release", "share", "kw"), [("1.0.0", 1e-5, 0.02), ("1.1.0", 1e-3, 0.1)])
def test_that_case_keeps_its_dispatch_and_its_result_files(release, share, kw, tmp_path):
    opened = stored_json(release, "opened.json")
    result = simulate(RELEASES[release] / "case", algorithm="central", out=tmp_path / "run")
    assert result.summary["total_cost"] == pytest.approx(opened["total_cost"], rel=share)
    for unit, setpoint_kw in opened["setpoint_kw"].items():
        assert result.setpoint_kw[unit] == pytest.approx(setpoint_kw, abs=kw), unit
    assert set(opened["summary_keys"]) <= result.summary.keys()
    for name, columns in opened["columns"].items():
        header = (tmp_path / "run" / f"{name}.csv").read_text().splitlines()[0].split(",")
        assert header[: len(columns.split())] == columns.split()


@pytest.mark.parametrize("release", RELEASES)
def test_a_device_map_with_every_key(release):
    folder, released = RELEASES[release], stored_json(release, "opened.json")["devices"]
    devices = load_devices(folder / "devices.yaml", load_case(folder / "case"))
    # Where a map leaves own_connection out, it is now None, and the bridge decides.
    devices = [replace(one, own_connection=bool(one.own_connection)) for one in devices]
    assert part_of(plain(devices), released) == released


def test_settings_files():
    settings = read_settings(Settings, STORED / "settings.yaml", {})
    assert part_of(plain(settings), OPENED["settings"]) == OPENED["settings"]
    fit(load_case("ring6"), settings)
    assert read_settings(Settings, RUN / "input/settings.yaml", {}).steps == 1
    for node in yaml.safe_load((STORED / "lossy.params.yaml").read_text()).values():
        given = node["ros__parameters"]
        assert plain(typed_options(RosSettings, given)) == given


@pytest.mark.parametrize(
    "line",
    [line for at in RELEASES.values() for line in (at / "messages.txt").read_text().splitlines()],
    ids=lambda line: line.split()[0],
)
def test_messages_are_read_and_written_with_their_keys(line):
    kind, text = line.split(" ", 1)
    released = json.loads(text)
    now = json.loads(to_json(from_json(text, getattr(messages, kind))))
    assert part_of(now, released) == released


def test_a_sweep_folder_and_its_run(tmp_path, capsys):
    (released,) = table(STORED / "sweep/sweep.csv")
    assert read_run(RUN).summary["total_cost"] == pytest.approx(float(released["total_cost"]))
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    command = ["sweep", str(STORED / "case"), "--steps", "1", "--vary", "seed=0"]
    assert main([*command, "--out", str(folder)]) == 0
    assert "another version" in capsys.readouterr().err
    (row,) = table(folder / "sweep.csv")
    assert released.keys() <= row.keys()
    assert row["run"] != released["run"]
    assert (folder / released["run"] / "summary.json").exists()


def test_the_example_network(tmp_path):
    network = str(STORED / "examples/village.m")
    assert main(["import", network, "--subsystems", "3", "--out", str(tmp_path / "village")]) == 0
    case = load_case(tmp_path / "village")
    assert [len(each) for each in (case.buses, case.lines, case.units)] == [9, 8, 3]
    assert case.network == "transport"
