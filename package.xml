<?xml version="1.0"?>
<package format="3">
  <name>dal_dispatch</name>
  <version>1.2.0</version>
  <description>Distributed model predictive economic dispatch for power networks</description>
  <maintainer email="maintainers@users.noreply.daldispatch.example">dal_dispatch maintainers</maintainer>
  <license>Apache-2.0</license>

  <!-- rosdep has no key for the QP solvers: docs/installing.md says how to install them. -->
  <exec_depend>rclpy</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>rcl_interfaces</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <exec_depend>python3-matplotlib</exec_depend>
  <exec_depend>python3-jinja2</exec_depend>
  <exec_depend>python3-openpyxl</exec_depend>
  <exec_depend>python3-defusedxml</exec_depend>

  <!-- A test that needs anything else skips, and says why: see test/pip_only.py. -->
  <test_depend>python3-pytest</test_depend>
  <test_depend>python3-hypothesis</test_depend>
  <test_depend>rosgraph_msgs</test_depend>
  <test_depend>ros2launch</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
