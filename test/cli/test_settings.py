import subprocess
import sys

import pytest
import yaml
from support import summary, table

from dal_dispatch.cli.main import main
from dal_dispatch.configure import as_plain, read_settings, write_settings
from dal_dispatch.settings import Settings


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (
            "simulate --link-up 90",
            "link_up is 90, but must be at least 0.001 and at most 1. Did you mean 0.9?",
        ),
        ("simulate --loss nan", "loss is 'nan', not a number"),
        ("simulate --steps 2.5", "not a whole number"),
        ("simulate --algorithm adm", "Did you mean admm?"),
        ("simulate --eta 0.25", "below 0.25"),
        ("simulate --horizon 99999", "above the limit"),
        ("simulate ring6 --power-flow", "needs base_kv"),
        ("simulate ring6 --ac", "needs base_kv"),
        ("sweep --power-flow --vary ac=true,false", "power_flow is both fixed and varied"),
        ("simulate nowhere", "there is no case here"),
        ("simulate --settings nowhere.yaml", "no such file"),
        ("simulate --out /proc/nowhere", "cannot write there"),
        ("run --algorithm central", "Use `dal-dispatch simulate`"),
        ("run --namespace 9/x", "which ROS does not allow"),
        ("run --rigs s9", "there is no subsystem 's9'"),
        ("run --speed 5", "Set clock to wall"),
        ("run --emulate", "devices need time"),
        ("run --discovery subnet", "--insecure"),
        ("run --peers 127.0.0.2", "--insecure"),
        ("node .", "there is no bundle.yaml"),
        ("send stop", "is not an order"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(command, complaint, capsys, tmp_path):
    assert main(command.split()) == 2
    assert complaint in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_settings_file_reports_all_problems_by_line(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text(
        "lossy: 0.1\nlinks:\n  - {between: [s1, s2], loss: 30}\noutages: [{step: 1}]\n"
    )
    assert main(["simulate", "--settings", "s.yaml"]) == 2
    first, second, third = capsys.readouterr().err.splitlines()
    assert first == "s.yaml:1: unknown key 'lossy'. Did you mean loss?"
    assert second.startswith("s.yaml:3: links entry 1: loss is 30")
    assert third.startswith("s.yaml:4: outages entry 1: an outage names one")


def test_a_link_that_the_case_lacks_is_refused(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text("links: [{between: [s2, s8], loss: 0.1}]")
    assert main(["simulate", "--settings", "s.yaml"]) == 2
    assert "[s2, s8] are not two neighbouring subsystems" in capsys.readouterr().err


def test_flags_override_the_file_and_links_have_their_own_values(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text(
        "steps: 9\npenalty: 1e-4\nnamespace: lab\nlinks: [{between: [town, farm], link_up: 0.3}]"
    )
    assert main(["simulate", "ring6", "--settings", "s.yaml", "--steps", "2", "--out", "r"]) == 0
    assert (summary(tmp_path / "r")["steps"], summary(tmp_path / "r")["penalty"]) == (2, 1e-4)
    sent = {(row["from"], row["to"]): int(row["sent"]) for row in table(tmp_path / "r/links.csv")}
    assert sent["town", "farm"] < 0.6 * sent["works", "farm"]
    assert "from the central optimum" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("file", "given", "expected"),
    [
        ("ac: true", {}, True),
        ("power_flow: true", {}, True),
        ("ac: true", {"power_flow": False}, False),
        ("power_flow: true", {"ac": "false"}, False),
        ("{ac: false, power_flow: true}", {}, True),
        ("", {"power_flow": False, "ac": True}, False),
    ],
)
def test_ac_is_the_earlier_name_of_power_flow(file, given, expected, tmp_path):
    path = tmp_path / "s.yaml"
    path.write_text(file)
    settings = read_settings(Settings, path, given)
    assert settings.power_flow is as_plain(settings)["ac"] is expected
    write_settings(settings, path)
    stored = yaml.safe_load(path.read_text())
    assert (stored["ac"], "power_flow" in stored) == (expected, False)


def test_simulate_needs_neither_ros_nor_the_faster_solvers(tmp_path):
    hide = "import sys; sys.modules.update(rclpy=None, std_msgs=None, daqp=None, piqp=None)"
    script = f"{hide}; from dal_dispatch.cli.main import main; sys.exit(main(sys.argv[1:]))"

    def call(*arguments):
        return subprocess.run(
            [sys.executable, "-c", script, *arguments], capture_output=True, text=True
        )

    assert call("simulate", "--steps", "2", "--out", "r").returncode == 0
    totals = summary(tmp_path / "r")
    assert (totals["unconverged_steps"], totals["total_cost"]) == (
        0,
        pytest.approx(23.2307, abs=0.005),
    )
    refusal = call("run")
    assert (refusal.returncode, "this needs ROS 2" in refusal.stderr) == (1, True)
