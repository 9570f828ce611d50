"""The node of one bundle, started again whenever it dies.

ros2 launch dal_dispatch controller.launch.py bundle:=bundles/s1 discovery:=subnet
"""

from dal_dispatch.ros.launching import describe_bundle
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe_bundle()
