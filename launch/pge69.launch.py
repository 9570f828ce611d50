"""The paper's 69-bus day: eight controllers and a plant.

ros2 launch dal_dispatch pge69.launch.py algorithm:=acdal link_up:=0.9
"""

from dal_dispatch.ros.launching import describe_run
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe_run("pge69")
