"""Finds the models of a device, and reads them."""

from dal_dispatch.devices.modbus import ILLEGAL_ADDRESS, Connection
from dal_dispatch.devices.model import DeviceError, RefusedError
from dal_dispatch.devices.registers import Register
from dal_dispatch.devices.sunspec.models import BASES, COMMON, END, MARKER, MODELS, TEXTS, split
from dal_dispatch.devices.sunspec.points import Block


class NoSunSpecError(DeviceError):
    """A device that answers, but not as SunSpec asks."""


class Models:
    """The models of the device on one connection. Each is read once until `refresh`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._blocks: dict[int, Block] = {}
        self.base = _find_base(connection)
        self.places = _scan(connection, self.base + len(MARKER))
        self.maker, self.version = self.text("Mn"), self.text("Vr")

    def refresh(self) -> None:
        self._blocks.clear()

    def __getitem__(self, name: str) -> float | None:
        """The value of a point such as "701.W", or None if it is not implemented."""
        model, point = split(name)
        return self.block(model)[point]

    def first(self, *names: str) -> str | None:
        """The first of some points that is implemented."""
        return next((name for name in names if self[name] is not None), None)

    def text(self, name: str) -> str:
        return self.block(COMMON).text(*TEXTS[name])

    def block(self, model: int) -> Block:
        """Read a model up to its last point in use.

        Values and their scale factors are read together, so that they agree.
        """
        if model not in self.places:
            return Block()
        if model not in self._blocks:
            start, size = self.places[model]
            last = max(MODELS[model].values())
            needed = last.offset + Register(address=0, type=last.type).size
            words = self._connection.read(start, min(size, needed))
            if words[0] != model:
                raise DeviceError(f"has moved SunSpec model {model}")
            self._blocks[model] = Block(MODELS[model], start, words)
        return self._blocks[model]


def _scan(connection: Connection, address: int) -> dict[int, tuple[int, int]]:
    """The start and the size of each model, header included. Of two alike, the first counts."""
    places: dict[int, tuple[int, int]] = {}
    while address < 0xFFFF:
        try:
            # The ID comes alone, because some devices have no length after the end marker.
            (model,) = connection.read(address, 1)
        except RefusedError as error:
            if error.code != ILLEGAL_ADDRESS:
                raise
            break  # And some have no end marker.
        if model in (END, 0):
            break
        size = 2 + connection.read(address + 1, 1)[0]
        places.setdefault(model, (address, size))
        address += size
    return places


def _find_base(connection: Connection) -> int:
    refusals = []
    for base in BASES:
        try:
            if connection.read(base, len(MARKER)) == MARKER:
                return base
        except RefusedError as error:
            refusals.append(error)
    cause = f": it {refusals[0]}" if refusals else ""
    raise NoSunSpecError(
        f"shows no SunSpec marker{cause}. "
        "Check its modbus_id, or give it a `family` or `registers` in the map"
    )
