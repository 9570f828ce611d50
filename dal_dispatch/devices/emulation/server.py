"""The server side of Modbus TCP: functions 3, 4, 6 and 16.

It does not use pymodbus, whose server API changes more than any other part of it. So the
emulator needs no extra, and the bridge is tested against a second implementation.
"""

import asyncio
import struct
from collections.abc import Callable, Mapping
from typing import cast

from dal_dispatch.devices.emulation.bank import Bank
from dal_dispatch.devices.registers import to_bytes, to_words

HEADER = struct.Struct(">HHHB")  # Transaction, protocol, bytes from the Modbus id on, Modbus id.
READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 3, 4, 6, 16
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_SUCH_DEVICE = 1, 2, 3, 11


class Session(asyncio.Protocol):
    """One client's connection to the devices that share a port."""

    def __init__(
        self,
        banks: Mapping[int, Bank],
        catch_up: Callable[[Bank], None],
        transports: set[asyncio.Transport],
    ) -> None:
        self._banks = banks
        self._catch_up = catch_up
        self._transports = transports
        self._buffer = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transports.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transports.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while len(self._buffer) >= HEADER.size:
            transaction, protocol, length, modbus_id = HEADER.unpack_from(self._buffer)
            if protocol != 0 or not 2 <= length <= 254:
                self._transport.close()
                return
            end = HEADER.size - 1 + length
            if len(self._buffer) < end:
                return
            request, self._buffer = self._buffer[HEADER.size : end], self._buffer[end:]
            if (bank := self._banks.get(modbus_id)) and bank.answers:
                self._catch_up(bank)
                reply = answer(bank, request)
            else:
                reply = _refusal(request, NO_SUCH_DEVICE)
            self._transport.write(HEADER.pack(transaction, 0, 1 + len(reply), modbus_id) + reply)


def answer(bank: Bank, request: bytes) -> bytes:
    """The reply to one request, both without their header."""
    function = request[0]
    if function not in (READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY):
        return _refusal(request, ILLEGAL_FUNCTION)
    if len(request) < 5:
        return _refusal(request, ILLEGAL_VALUE)
    address, number = to_words(request[1:5])
    try:
        if function in (READ_HOLDING, READ_INPUT) and 1 <= number <= 125:
            words = bank.read("input" if function == READ_INPUT else "holding", address, number)
            return bytes([function, 2 * number]) + to_bytes(words)
        if function == WRITE_ONE:
            bank.write(address, [number])
        elif function == WRITE_MANY and _has_words(request, number):
            bank.write(address, to_words(request[6:]))
        else:
            return _refusal(request, ILLEGAL_VALUE)
    except KeyError:
        return _refusal(request, ILLEGAL_ADDRESS)
    return request[:5]


def _has_words(request: bytes, count: int) -> bool:
    """Whether both the length and the byte count of a write fit `count` words."""
    return count > 0 and len(request) == 6 + 2 * count and request[5] == 2 * count


def _refusal(request: bytes, code: int) -> bytes:
    return bytes([request[0] | 0x80, code])
