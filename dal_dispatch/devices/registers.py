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


@dataclass(frozen=True, kw_only=True)
class Register:
    """Where a quantity is, and how it is coded: the quantity is the stored number times `scale`."""

    address: int
    type: Type
    scale: float = 1.0
    word_order: Literal["big", "little"] = "big"
    table: Literal["holding", "input"] = "holding"

    @property
    def size(self) -> int:
        return struct.calcsize(TYPES[self.type][0]) // 2

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.size)

    def holds(self, value: float) -> bool:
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
        """The quantity in some words, or None for a float that is not finite."""
        (number,) = struct.unpack(TYPES[self.type][0], to_bytes(self._ordered(words)))
        return float(number * self.scale) if math.isfinite(number) else None

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


def to_words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


def to_bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)
