"""Subscribes to every topic, as `ros2 bag record --all` does. As a script, it takes a domain."""

import importlib
import sys

import rclpy
from rclpy.qos import qos_profile_sensor_data

from dal_dispatch.ros.nodes.runtime import ros_context
from dal_dispatch.settings import RosSettings


def subscribe_to_new_topics(node, heard):
    """`heard` gets a list of the messages of each topic."""
    for topic, (kind, *_) in node.get_topic_names_and_types():
        if topic not in heard:
            package, _, name = kind.split("/")
            message_type = getattr(importlib.import_module(f"{package}.msg"), name)
            heard[topic] = []
            node.create_subscription(
                message_type, topic, heard[topic].append, qos_profile_sensor_data
            )


if __name__ == "__main__":
    with ros_context(RosSettings(domain_id=int(sys.argv[1]))):
        listener, messages = rclpy.create_node("listener"), {}
        listener.create_timer(0.1, lambda: subscribe_to_new_topics(listener, messages))
        rclpy.spin(listener)
