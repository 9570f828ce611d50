"""The node of one bundle, started again whenever it dies.

ros2 launch dal_dispatch controller.launch.py bundle:=bundles/s1 discovery:=subnet
"""

from launch import LaunchDescription

from dal_dispatch.ros.launching import describe_bundle


def generate_launch_description() -> LaunchDescription:
    return describe_bundle()
