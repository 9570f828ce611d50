"""Hardware in the loop: the wall clock, and batteries behind Modbus. Emulated by default.

ros2 launch dal_dispatch hil.launch.py case:=feeder devices:=devices.yaml
"""

from dal_dispatch.ros.launching import describe_run
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe_run(hil=True)
