"""A blocking Modbus TCP client. This is the only module that touches pymodbus."""

import inspect
import logging
from collections.abc import Callable
from typing import Any

from dal_dispatch.devices.model import Device, DeviceError, RefusedError
from dal_dispatch.errors import InputError

REFUSALS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path through the gateway",
    11: "nothing answers to this modbus_id",
}


class Connection:
    """The link to one device. It connects when it is used, and belongs to one thread."""

    def __init__(self, device: Device) -> None:
        try:
            from pymodbus import __version__
            from pymodbus.client import ModbusTcpClient
        except ImportError as error:
            raise InputError(
                "the device bridge needs pymodbus 3. "
                "Install it from the checkout with: pip install '.[devices]'"
            ) from error
        # pymodbus logs each failed attempt; the bridge reports failures in its readings.
        for name in ("pymodbus", "pymodbus_internal"):
            if logging.getLogger(name).level == logging.NOTSET:
                logging.getLogger(name).setLevel(logging.CRITICAL)
        self._timeout_s = device.timeout_s
        # The bridge does its own retrying, but pymodbus 3.7 counts the first try as a retry.
        retries = 1 if __version__.startswith("3.7.") else 0
        self._client: Any = ModbusTcpClient(
            device.host, port=device.port, timeout=device.timeout_s, retries=retries
        )
        # pymodbus 3.10 renamed this keyword.
        keywords = inspect.signature(self._client.write_registers).parameters
        self._target = {"device_id" if "device_id" in keywords else "slave": device.modbus_id}

    def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        method = getattr(self._client, f"read_{table}_registers")
        words = list(self._request("read", method, address, count=count).registers)
        if len(words) != count:
            raise DeviceError(f"sent {len(words)} registers from {address} on, not {count}")
        return words

    def write(self, address: int, words: list[int]) -> None:
        self._request("write", self._client.write_registers, address, values=words)

    def close(self) -> None:
        self._client.close()

    def _request(self, verb: str, method: Callable[..., Any], address: int, **data: Any) -> Any:
        if not self._client.connect():
            raise DeviceError("cannot connect")
        failure = f"no valid answer within {self._timeout_s:g} s"
        try:
            response = method(address, **data, **self._target)
        except Exception as error:  # What a broken link raises differs from release to release.
            raise DeviceError(failure) from error
        if not response.isError():
            return response
        code = getattr(response, "exception_code", None)
        if code is None:
            raise DeviceError(failure)
        reason = REFUSALS.get(code, f"exception {code}")
        raise RefusedError(f"refused to {verb} register {address} ({reason})")
