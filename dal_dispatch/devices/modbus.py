"""A blocking Modbus TCP client. This is the only module that touches pymodbus."""

import inspect
import logging
import threading
import time
import weakref
from typing import Any

from dal_dispatch.devices.model import Device, DeviceError, RefusedError
from dal_dispatch.errors import InputError

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
REFUSALS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    6: "device busy",
    10: "no path through the gateway",
    11: "nothing answers to this modbus_id",
}
MOST_WORDS = 125  # in one read


class _Gateway:
    """One TCP connection, and the devices that use it. Its lock guards all of it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.client: Any = None
        self.users: set[Connection] = set()
        self.independent: weakref.WeakSet[Connection] = weakref.WeakSet()
        self.hang_ups = 0
        self.timeout_s = 0.0

    def hang_up(self) -> None:
        if self.client:
            self.client.close()
        self.client = None
        self.hang_ups += 1


# Many devices accept one connection only, so all the bridges of a process share them.
_GATEWAYS: "weakref.WeakValueDictionary[tuple[str, int], _Gateway]" = weakref.WeakValueDictionary()
_GATEWAYS_LOCK = threading.Lock()


class Connection:
    """The link to one Modbus id. It connects when it is used, and belongs to one thread.

    Hold `lock` over several requests, so that they wait for other users of the gateway only once.

    Devices behind one gateway share a TCP connection, unless the map says otherwise. Of several
    `independent` devices, which must not hold each other up, each but the first gets its own. It
    gives that up if the gateway turns a second connection away.
    """

    def __init__(self, device: Device, *, independent: bool = False) -> None:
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
        # The bridge does its own retrying, but pymodbus 3.7 counts the first try as a retry.
        retries = 1 if __version__.startswith("3.7.") else 0
        self._new_client = lambda timeout_s: ModbusTcpClient(
            device.host, port=device.port, timeout=timeout_s, retries=retries
        )
        # pymodbus 3.10 renamed this keyword.
        keywords = inspect.signature(ModbusTcpClient.write_registers).parameters
        self._target = {"device_id" if "device_id" in keywords else "slave": device.modbus_id}
        self._prefers_6 = bool(device.registers and device.registers.write_function == 6)
        self._lacks_16 = False
        self._timeout_s = device.timeout_s
        self._may_join = device.own_connection is None
        self._was_turned_away = False
        with _GATEWAYS_LOCK:
            self._common = _GATEWAYS.setdefault(device.gateway, _Gateway())
            is_own = device.own_connection
            if is_own is None and independent:
                is_own = bool(self._common.independent)
                self._common.independent.add(self)
            self._use(_Gateway() if is_own else self._common)

    @property
    def hang_ups(self) -> int:
        """How often the connection has ended. After each time, another device may answer."""
        return self._gateway.hang_ups

    @property
    def is_shared(self) -> bool:
        return bool(self._gateway.users - {self})

    def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        words: list[int] = []
        for start in range(address, address + count, MOST_WORDS):
            size = min(address + count - start, MOST_WORDS)
            words += self._request(f"read_{table}_registers", start, count=size).registers
        if len(words) != count:
            raise DeviceError(f"sent {len(words)} registers from {address} on, not {count}")
        return words

    def write(self, address: int, words: list[int]) -> None:
        """Write with function 16, or with 6 if the map asks for that or the device refuses 16."""
        is_single = len(words) == 1
        if not (self._lacks_16 or (self._prefers_6 and is_single)):
            try:
                self._request("write_registers", address, values=words)
                return
            except RefusedError as error:
                # Kostal calls the address illegal if function 16 brings a single word.
                wants_6 = is_single and error.code == ILLEGAL_ADDRESS
                if error.code != ILLEGAL_FUNCTION and not wants_6:
                    raise
        for offset, word in enumerate(words):
            self._request("write_register", address + offset, value=word)
        if is_single:
            self._prefers_6 = True
        else:
            self._lacks_16 = True

    def close(self) -> None:
        """Hang up, unless another device is using the connection."""
        with self.lock:
            self._gateway.users.discard(self)
            if not self._gateway.users:
                self._gateway.hang_up()
        if self._was_turned_away and self._may_join:
            self._use(self._common)

    def _use(self, gateway: _Gateway) -> None:
        self._gateway, self.lock = gateway, gateway.lock
        gateway.timeout_s = max(gateway.timeout_s, self._timeout_s)

    def _hang_up_after_failure(self, began_s: float) -> None:
        self._gateway.hang_up()  # A late answer must not pass for that to the next request.
        is_timeout = time.monotonic() - began_s >= self._gateway.timeout_s / 2
        self._was_turned_away = not is_timeout and self._common.client is not None

    def _request(self, method: str, address: int, **data: Any) -> Any:
        gateway = self._gateway
        with self.lock:
            gateway.users.add(self)
            gateway.client = gateway.client or self._new_client(gateway.timeout_s)
            began_s = time.monotonic()
            if not gateway.client.connect():
                self._hang_up_after_failure(began_s)
                raise DeviceError("cannot connect")
            try:
                response = getattr(gateway.client, method)(address, **data, **self._target)
                if not response.isError():
                    return response
                code = int(response.exception_code)
            except Exception as error:  # What a broken link gives differs from release to release.
                self._hang_up_after_failure(began_s)
                raise DeviceError(f"no valid answer within {gateway.timeout_s:g} s") from error
        verb = method.partition("_")[0]
        reason = REFUSALS.get(code, f"exception {code}")
        raise RefusedError(f"refused to {verb} register {address} ({reason})", code)
