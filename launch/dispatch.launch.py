"""Any case: a controller for each subsystem, and a plant.

ros2 launch dal_dispatch dispatch.launch.py case:=ring6 out:=runs/ring
"""

from dal_dispatch.ros.launching import describe_run
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe_run()
