"""A lab's own launch file, with two runs of ring6 side by side.

/model is simulated, and soon over. /bench has a rig for its battery, and ends the launch.

ros2 launch dal_dispatch lab.launch.py mode:=demo steps:=24 out:=runs/lab
dal-dispatch send safe runs/lab/bench
"""

import sys
from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetEnvironmentVariable,
)
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node, PushRosNamespace
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription

SPEEDS = {"demo": 3600, "real_time": 1}


def dispatch(**arguments):
    """A run takes these arguments alone: not the lab's `mode`, nor those of the other run."""
    file = [FindPackageShare("dal_dispatch"), "/launch/dispatch.launch.py"]
    passed = [(name, str(value)) for name, value in arguments.items()]
    return IncludeLaunchDescription(PythonLaunchDescriptionSource(file), launch_arguments=passed)


def runs(context):
    mode, steps, out = (context.launch_configurations[name] for name in ("mode", "steps", "out"))
    model = dispatch(case="ring6", out=f"{out}/model", overwrite=True)
    bench = dispatch(
        case="ring6",
        rigs="works",
        clock="wall",
        speed=SPEEDS[mode],
        deadline_s=30,
        steps=steps,
        out=f"{out}/bench",
        overwrite=True,
        shutdown=True,
    )
    rig = Node(
        executable=sys.executable,
        arguments=[str(Path(__file__).with_name("external_rig.py"))],
        exec_name="rig",
        output="screen",
    )
    return [
        GroupAction([PushRosNamespace("model"), model]),
        GroupAction([PushRosNamespace("bench"), bench, rig]),
    ]


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("mode", default_value="demo", choices=list(SPEEDS)),
            DeclareLaunchArgument("steps", default_value="24", description="of the bench"),
            DeclareLaunchArgument("out", default_value="runs/lab"),
            # The runs stay on this machine by themselves. This keeps the rig here too.
            SetEnvironmentVariable("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST"),
            SetEnvironmentVariable("ROS_LOCALHOST_ONLY", "1"),  # the same, for Humble
            OpaqueFunction(function=runs),
        ]
    )
