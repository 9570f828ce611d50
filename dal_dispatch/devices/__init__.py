"""Units and meters over Modbus TCP: the device map, the bridge and the emulator."""

import importlib
from typing import TYPE_CHECKING, Any

from dal_dispatch.devices.mapfile import load_devices, write_devices
from dal_dispatch.devices.model import Device, Reading
from dal_dispatch.devices.register_map import RegisterMap
from dal_dispatch.devices.registers import Register

if TYPE_CHECKING:
    from dal_dispatch.devices.bridge import Bridge
    from dal_dispatch.devices.emulation.emulator import Emulator, loopback_devices

__all__ = [
    "Bridge",
    "Device",
    "Emulator",
    "Reading",
    "Register",
    "RegisterMap",
    "load_devices",
    "loopback_devices",
    "write_devices",
]

# Imported late, since every node reads device maps and few drive or emulate devices.
_MODULES = {
    "Bridge": "bridge",
    "Emulator": "emulation.emulator",
    "loopback_devices": "emulation.emulator",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
