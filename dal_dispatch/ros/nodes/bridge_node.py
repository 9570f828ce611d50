"""The node that joins a subsystem's Modbus devices to the plant, as a rig."""

from collections.abc import Mapping, Sequence

from dal_dispatch.case.slice import Slice
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import key_name
from dal_dispatch.devices import Device
from dal_dispatch.devices.rig import Rig
from dal_dispatch.documents.text import listing
from dal_dispatch.messages import Commands, Rejected
from dal_dispatch.ros.nodes.dispatch_node import DispatchNode
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.settings import RosSettings


class BridgeNode(DispatchNode):
    """Passes the plant's commands to the devices of one subsystem, and publishes their readings."""

    def __init__(
        self,
        part: Slice,
        devices: Sequence[Device],
        settings: RosSettings,
        keys: Mapping[str, bytes],
    ) -> None:
        super().__init__(f"bridge_{names.slug(part.name)}", settings, keys)
        self._name = part.name
        self._rig = Rig(part, devices, simulated_loads=True)
        self._plant = self.peer("the plant", key_name("rig", part.name))
        self._plant.advertise(names.topic(part.name, "readings"))
        self._plant.listen(names.topic(part.name, "commands"), Commands, self._on_commands)
        TIMERS.every(0.2, self._report)

    def problems(self) -> Mapping[str, str]:
        return self._rig.problems()

    def close(self) -> None:
        if unsafe := self._rig.close():
            self.get_logger().error(f"did not take the safe set point: {listing(unsafe)}")

    def _on_commands(self, commands: Commands) -> None:
        if commands.subsystem != self._name:
            raise Rejected("unknown name in subsystem")
        self._rig.command(commands)

    def _report(self) -> None:
        if readings := self._rig.readings():
            self._plant.send(names.topic(self._name, "readings"), readings)
