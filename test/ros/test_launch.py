"""The launch files under the real `ros2 launch`, from a built and sourced workspace."""

import contextlib
import importlib.util
import os
import re
import signal

import pytest
from processes import is_alive, outcomes_of, steps_of, wait_for
from release.surface import RELEASES
from support import chain, summary, table

from dal_dispatch import simulate
from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("launch_ros"), reason="launch_ros is absent: pip cannot install it"
)


PARENT = """
from launch import LaunchDescription
from launch.actions import *
from launch.launch_description_sources import AnyLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import PushRosNamespace, SetParameter
from launch_ros.substitutions import FindPackageShare

def include(file, **arguments):
    path = [FindPackageShare("dal_dispatch"), "/launch/" + file]
    source = AnyLaunchDescriptionSource(path)
    return IncludeLaunchDescription(source, launch_arguments=arguments.items())

def generate_launch_description():
    return LaunchDescription([ExecuteProcess(cmd=["sleep", "1000"], name="own"), %s])
"""


@pytest.fixture
def ros2_launch(start, domain):
    started = []

    def begin(*arguments):
        started.append(start.command("ros2", "launch", *arguments, ROS_DOMAIN_ID=domain))
        return started[-1]

    yield begin
    for process in started:  # on SIGTERM, `launch` would leave a parent's own processes behind
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGINT)


@pytest.fixture
def launch(ros2_launch):
    return lambda file, *arguments: ros2_launch("dal_dispatch", file, *arguments)


@pytest.fixture
def parent(ros2_launch, tmp_path):
    """Launches a parent with these actions, and a process of its own that never ends."""

    def launch_parent(actions, *arguments):
        (tmp_path / "parent.launch.py").write_text(PARENT % actions)
        return ros2_launch("parent.launch.py", *arguments)

    return launch_parent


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
    output = launch(
        "hil.launch.py", f"case:={case}", "speed:=1800", "deadline_s:=60", "steps:=2", "out:=r"
    ).finish()
    assert "safe set point" not in output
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


def test_a_killed_field_site_respawns_and_continues_its_folder(launch, domain, tmp_path):
    case, folder = write_case(chain(("a",)), tmp_path / "case"), tmp_path / "r"
    flags = ["--field", "--speed", "3600", "--domain-id", str(domain), "--out", str(tmp_path / "b")]
    assert main(["split", str(case), *flags]) == 0
    site = launch("controller.launch.py", "bundle:=b/a", "out:=r", "overwrite:=true")
    wait_for(lambda: len(steps_of(folder)) > 1)
    os.kill(site.child("b/a"), signal.SIGKILL)
    before = steps_of(folder)
    wait_for(lambda: len(steps_of(folder)) > len(before) + 1)
    assert steps_of(folder)[0] == before[0]


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [("link_up:=90", "Did you mean 0.9?"), ("linkup:=0.9", "Did you mean link_up?")],
)
def test_bad_arguments_are_named(launch, argument, complaint):
    assert complaint in launch("pge69.launch.py", argument).finish(code=1)


@pytest.mark.parametrize(
    "file",
    [("dal_dispatch", "lab.launch.py"), (RELEASES["1.1.0"] / "examples/lab.launch.py",)],
    ids=["of today", "of 1.1.0"],
)
def test_the_example_parent_has_two_runs_side_by_side(ros2_launch, file, start, domain, tmp_path):
    lab = ros2_launch(*file, "steps:=0")
    model, bench = tmp_path / "runs/lab/model", tmp_path / "runs/lab/bench"
    wait_for(lambda: steps_of(model) and summary(model)["status"] == "finished")
    assert (summary(model)["steps"], summary(model)["mode"]) == (24, "lockstep")  # not the lab's
    wait_for(lambda: len(lab.children()) == 5)  # the bench's four, and the rig

    wait_for(lambda: steps_of(bench))
    assert (summary(bench)["namespace"], summary(bench)["domain_id"]) == ("bench", domain)
    (first, *_) = (row for row in table(bench / "units.csv") if row["unit"] == "flow_battery")
    assert float(first["power_kw"]) == pytest.approx(0.9 * float(first["setpoint_kw"]))
    start("send", "safe", bench).finish()
    wait_for(lambda: outcomes_of(bench)[-1] == "safe")
    start("send", "resume", "--namespace", "bench", "--domain-id", domain).finish()
    wait_for(lambda: outcomes_of(bench)[-1] == "converged")
    wait_for(lambda: re.search(r"\] step \d+\n", lab.output))
    os.killpg(lab.pid, signal.SIGINT)
    lab.finish()


def test_a_parent_with_one_run_passes_its_arguments_on_and_ends_with_it(parent, tmp_path):
    arguments = ("case:=ring6", "steps:=1", "out:=r", "mode:=teleop")
    output = parent('include("dispatch.launch.py")', *arguments).finish()
    assert (summary(tmp_path / "r")["case"], summary(tmp_path / "r")["steps"]) == ("ring6", 1)
    assert "leaves aside the parent's mode" in output  # its value is none of ours
    assert {"plant", "controller_farm"} <= set(re.findall(r"\[(\w+)-\d+\]", output))


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [
        ("rigs:=a", "the plant ended early"),
        ("link_up:=90", "Did you mean 0.9?"),
        ("algorithm:=acdl", "Did you mean acdal?"),
    ],
)
def test_a_parent_fails_with_its_one_run(parent, tmp_path, argument, complaint):
    case = write_case(chain(("a",)), tmp_path / "case")
    run = parent(f'include("dispatch.launch.py", case="{case}", startup_s="1")', argument)
    assert complaint in run.finish(code=1)


def test_the_bundles_of_one_run_share_the_parents_arguments_and_end_with_the_plant(
    parent, tmp_path
):
    case = write_case(chain(("a",)), tmp_path / "case")
    assert main(["split", str(case), "--out", str(tmp_path / "b")]) == 0
    includes = [f'include("controller.launch.py", bundle="b/{name}")' for name in ("a", "plant")]
    parent(", ".join(includes), "steps:=2", "out:=r", "namespace:=west").finish()
    assert outcomes_of(tmp_path / "r") == ["converged"] * 2


def test_two_runs_keep_their_own_arguments_and_leave_their_parent_running(parent, tmp_path):
    case = write_case(chain(("a",)), tmp_path / "case")
    run = parent(
        f"""
        include("dispatch.launch.py", case="{case}", out="one", steps="1", seed="7"),
        include("dispatch.launch.py", case="{case}", out="two", namespace="two"),
        """,
        "steps:=3",
    )
    wait_for(lambda: len(steps_of(tmp_path / "two")) == 8 and len(run.children()) == 1)
    assert (summary(tmp_path / "one")["steps"], summary(tmp_path / "two")["seed"]) == (1, 0)
    os.killpg(run.pid, signal.SIGINT)
    run.finish()


def test_a_parent_keeps_its_arguments_and_chooses_to_end_with_a_run(parent, case, tmp_path):
    output = parent(
        f"""
        SetParameter("seed", 7),
        PushRosNamespace("site"),
        include("hil.launch.py", case="{case}", namespace="one", out="r", steps="1",
                speed="3600", deadline_s="60", shutdown="true"),
        DeclareLaunchArgument("loss", default_value="its own"),
        LogInfo(msg=["loss is ", LaunchConfiguration("loss")]),
        """,
        "mode:=teleop",
        "model:=burger",
    ).finish()
    assert "loss is its own" in output
    assert "leaves aside the parent's mode" in output
    assert (summary(tmp_path / "r")["namespace"], summary(tmp_path / "r")["seed"]) == (
        "site/one",
        7,
    )


def test_a_failed_run_beside_another_leaves_that_running_and_fails_the_launch(parent, tmp_path):
    case = write_case(chain(("a",)), tmp_path / "case")
    assert main(["split", str(case), "--steps", "2", "--out", str(tmp_path / "b")]) == 0
    run = parent(
        f"""
        GroupAction([include("dispatch.launch.py")], forwarding=False, launch_configurations=dict(
            case="{case}", rigs="a", startup_s="1")),
        PushRosNamespace("east"),
        include("controller.launch.py", bundle="b/plant", out="r"),
        TimerAction(period=0.1, actions=[include("controller.launch.py", bundle="b/a")]),
        """
    )
    wait_for(lambda: "the plant ended early" in run.output and len(steps_of(tmp_path / "r")) == 2)
    assert summary(tmp_path / "r")["namespace"] == "east"
    wait_for(lambda: len(run.children()) == 2)
    assert run.child("sleep")
    assert run.child("b/a")
    os.killpg(run.pid, signal.SIGINT)
    run.finish(code=1)
