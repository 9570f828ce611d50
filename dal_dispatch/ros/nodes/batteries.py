"""Batteries as sensor_msgs/BatteryState, for tools that know that type."""

import math
from collections.abc import Mapping

from rclpy.node import Node
from sensor_msgs.msg import BatteryState

from dal_dispatch.case.slice import Slice
from dal_dispatch.deployment import names
from dal_dispatch.plant.record import Delivery
from dal_dispatch.ros.wire import qos
from dal_dispatch.ros.wire.peer import NO_EVENTS
from dal_dispatch.units.storage import Storage

# The type counts in volts and ampere-hours, which a dispatch does not know.
_UNKNOWN = dict.fromkeys(
    ("voltage", "temperature", "current", "charge", "capacity", "design_capacity"), math.nan
)


class Batteries:
    """Publishes the state of each battery on a topic of its own."""

    def __init__(self, node: Node, parts: Mapping[str, Slice]) -> None:
        self._node = node
        self._publishers = []
        for name, part in parts.items():
            for unit in part.case.storage:
                topic = names.topic(name, f"battery/{names.slug(unit.id)}")
                publisher = node.create_publisher(
                    BatteryState, topic, qos.RELIABLE, event_callbacks=NO_EVENTS
                )
                self._publishers.append((unit, publisher))

    def publish(self, delivery: Delivery) -> None:
        for unit, publisher in self._publishers:
            if not publisher.get_subscription_count():
                continue
            state = BatteryState(
                percentage=float(delivery.soc.get(unit.id, math.nan)),
                power_supply_status=_status(unit, delivery.power_kw.get(unit.id)),
                present=True,
                location=unit.bus,
                serial_number=unit.id,
                **_UNKNOWN,
            )
            state.header.stamp = self._node.get_clock().now().to_msg()
            publisher.publish(state)


def _status(unit: Storage, power_kw: float | None) -> int:
    if power_kw is None:
        return int(BatteryState.POWER_SUPPLY_STATUS_UNKNOWN)
    if abs(power_kw) <= 1e-4 * max(unit.charge_kw, unit.discharge_kw):
        return int(BatteryState.POWER_SUPPLY_STATUS_NOT_CHARGING)
    if power_kw < 0:
        return int(BatteryState.POWER_SUPPLY_STATUS_CHARGING)
    return int(BatteryState.POWER_SUPPLY_STATUS_DISCHARGING)
