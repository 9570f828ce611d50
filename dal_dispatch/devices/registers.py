"""Numbers as 16-bit Modbus words."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Type: TypeAlias = Literal["int16", "uint16", "int32", "uint32", "float32"]
# Type -> its struct format, its least value and its greatest.
TYPES: dict[Type, tuple[str, float, float]] = {
    "int16": (">h", -(2**15) + 1, 2**15 - 1),
    "uint16": (">H", 0, 2**16 - 1),
    "int32": (">i", -(2**31) + 1, 2**31 - 1),
    "uint32": (">I", 0, 2**32 - 1),
    "float32": (">f", -3.4e38, 3.4e38),
}
# What SunSpec and most vendors send for "not available". A float says it with NaN.
NOT_AVAILABLE: dict[Type, int] = {
    "int16": 0x8000,
    "uint16": 0xFFFF,
    "int32": 0x8000_0000,
    "uint32": 0xFFFF_FFFF,
    "float32": 0x7FC0_0000,
}


@dataclass(frozen=True, kw_only=True)
class Register:
    """Where a quantity is, and how it is coded: the quantity is the stored number times `scale`."""

    address: int
    type: Type
    scale: float = 1.0
    word_order: Literal["big", "little"] = "big"
    table: Literal["holding", "input"] = "holding"
    not_available: tuple[int, ...] | int | None = None
    percent: bool = False
    write_only: bool = False

    @property
    def size(self) -> int:
        return struct.calcsize(TYPES[self.type][0]) // 2

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.size)

    def holds(self, value: float) -> bool:
        """Whether a quantity fits into the register."""
        _, least, greatest = TYPES[self.type]
        return least <= value / self.scale <= greatest

    def encode(self, value: float) -> list[int]:
        """The words for a quantity. It is cut towards zero to fit, so it never grows or wraps."""
        if not math.isfinite(value):
            raise ValueError(f"{value} cannot be written to register {self.address}")
        code, least, greatest = TYPES[self.type]
        number = min(max(value / self.scale, least), greatest)
        if self.type != "float32":
            number = math.trunc(round(number, 6))  # 12.3 / 0.1 must not become 122.
        return self._ordered(to_words(struct.pack(code, number)))

    def decode(self, words: Sequence[int]) -> float | None:
        """The quantity in some words, or None if they say "not available"."""
        data = to_bytes(self._ordered(words))
        (number,) = struct.unpack(TYPES[self.type][0], data)
        is_marked = int.from_bytes(data, "big") in self._markers()
        # Adding 0.0 turns the -0.0 of a negative scale into 0.0.
        return None if is_marked or not math.isfinite(number) else number * self.scale + 0.0

    def blank(self) -> list[int]:
        """The words that say "not available", or zeros if there are none."""
        marker = next(iter(self._markers()), 0)
        return self._ordered(to_words(marker.to_bytes(2 * self.size, "big")))

    def _markers(self) -> list[int]:
        given = NOT_AVAILABLE[self.type] if self.not_available is None else self.not_available
        return [n % 2 ** (16 * self.size) for n in ([given] if isinstance(given, int) else given)]

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


def to_words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


def to_bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)
