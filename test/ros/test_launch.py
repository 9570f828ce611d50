"""The launch files under the real `ros2 launch`, from a built and sourced workspace."""

import importlib.util
import os
import signal

import pytest
from processes import is_alive, outcomes_of, steps_of, wait_for
from support import summary, table

from dal_dispatch import simulate
from dal_dispatch.cli.main import main

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("launch_ros"), reason="launch_ros is absent: pip cannot install it"
)


@pytest.fixture
def launch(start, domain):
    return lambda file, *arguments: start.command(
        "ros2", "launch", "dal_dispatch", file, f"domain_id:={domain}", *arguments
    )


def test_pge69_gives_the_simulated_result(launch, tmp_path):
    launch("pge69.launch.py", "link_up:=0.9", "steps:=4", "tolerance:=1e-1", "out:=r").finish()
    simulate("pge69", link_up=0.9, steps=4, tolerance=0.1, out=tmp_path / "simulated")
    assert table(tmp_path / "r/units.csv") == table(tmp_path / "simulated/units.csv")


def test_a_killed_controller_respawns_and_ctrl_c_ends_all(launch, case, tmp_path):
    run, folder = (
        launch("dispatch.launch.py", f"case:={case}", "steps:=0", "silence_s:=1", "out:=r"),
        tmp_path / "r",
    )
    wait_for(lambda: steps_of(folder))
    os.kill(run.child("--controllers 1"), signal.SIGKILL)
    wait_for(
        lambda: (
            {*outcomes_of(folder)} != {"converged"}
            and outcomes_of(folder)[-3:] == ["converged"] * 3
        )
    )
    children = run.children()
    os.killpg(run.pid, signal.SIGINT)  # as a terminal does
    run.finish()
    assert not any(map(is_alive, children))
    assert summary(folder)["status"] == "interrupted"


def test_hil_needs_no_hardware(launch, case, tmp_path):
    launch(
        "hil.launch.py", f"case:={case}", "speed:=1800", "deadline_s:=60", "steps:=2", "out:=r"
    ).finish()
    assert (summary(tmp_path / "r")["rigs"], outcomes_of(tmp_path / "r")) == (
        ["c"],
        ["converged"] * 2,
    )


def test_bundles_start_from_the_controller_launch_file(launch, case, tmp_path):
    assert main(["split", str(case), "--steps", "2", "--out", str(tmp_path / "b")]) == 0
    controllers = [launch("controller.launch.py", f"bundle:=b/{name}") for name in "abc"]
    launch("controller.launch.py", "bundle:=b/plant", "out:=r", "reference:=false").finish()
    assert outcomes_of(tmp_path / "r") == ["converged"] * 2

    (node,) = controllers[0].children()
    controllers[0].kill()
    wait_for(lambda: not is_alive(node))


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [("link_up:=90", "Did you mean 0.9?"), ("linkup:=0.9", "Did you mean link_up?")],
)
def test_bad_arguments_are_named(launch, argument, complaint):
    assert complaint in launch("pge69.launch.py", argument).finish(code=1)
