"""The SunSpec points in use. Offsets and types are those of the SunSpec Alliance's models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dal_dispatch.devices.registers import Register, Type, to_bytes, to_words

MARKER = to_words(b"SunS")
BASES = (40000, 0, 50000)
END = 0xFFFF
COMMON, AC, CAPACITY, CONTROLS, STORAGE = 1, 701, 702, 704, 713
NOT_IMPLEMENTED = {
    "int16": [0x8000],
    "uint16": [0xFFFF],
    "int32": [0x8000, 0],
    "uint32": [0xFFFF, 0xFFFF],
}
TEXT_SIZE = 16
TEXTS = {"Mn": 2, "Md": 18, "SN": 50}  # Offsets in the common model.


class Point(NamedTuple):
    offset: int  # From the model's ID register.
    type: Type = "uint16"
    scale_factor: str | None = None


MODELS: dict[int, dict[str, Point]] = {
    COMMON: {"DA": Point(66)},
    AC: {
        "ACType": Point(2),
        "St": Point(3),
        "InvSt": Point(4),
        "ConnSt": Point(5),
        "Alrm": Point(6, "uint32"),
        "W": Point(10, "int16", "W_SF"),
        "W_SF": Point(116, "int16"),
    },
    CAPACITY: {
        "WMaxRtg": Point(2, "uint16", "W_SF"),
        "WChaRteMaxRtg": Point(10, "uint16", "W_SF"),
        "WDisChaRteMaxRtg": Point(11, "uint16", "W_SF"),
        "WMax": Point(26, "uint16", "W_SF"),
        "WChaRteMax": Point(34, "uint16", "W_SF"),
        "WDisChaRteMax": Point(35, "uint16", "W_SF"),
        "W_SF": Point(45, "int16"),
    },
    CONTROLS: {
        "WSetEna": Point(22),
        "WSetMod": Point(23),
        "WSet": Point(24, "int32", "WSet_SF"),
        "WSetRvrt": Point(26, "int32", "WSet_SF"),
        "WSetEnaRvrt": Point(30),
        "WSetRvrtTms": Point(31, "uint32"),
        "WSetRvrtRem": Point(33, "uint32"),
        "WSet_SF": Point(55, "int16"),
    },
    STORAGE: {
        "WHRtg": Point(2, "uint16", "WH_SF"),
        "SoC": Point(4, "uint16", "Pct_SF"),
        "Sta": Point(6),
        "WH_SF": Point(7, "int16"),
        "Pct_SF": Point(8, "int16"),
    },
}
# Values of enumerated points.
ENABLED = 1
WATTS = 1
DISCONNECTED = 0
INVERTER_FAULT = 6
STORAGE_ERROR = 2


@dataclass(frozen=True)
class Block:
    """The words of one model from its ID on. Points past their end count as not implemented."""

    model: int
    words: Sequence[int] = ()

    def register(self, name: str) -> Register | None:
        """A point's offset and coding as they are now, or None if it is not implemented."""
        offset, type_, scale_factor = MODELS[self.model][name]
        exponent = self[scale_factor] if scale_factor else 0
        if exponent is None or abs(exponent) > 10:
            return None
        register = Register(address=offset, type=type_, scale=10.0**exponent)
        words = self.raw(register)
        return register if len(words) == register.size and words != NOT_IMPLEMENTED[type_] else None

    def raw(self, register: Register) -> list[int]:
        return list(self.words[register.address : register.address + register.size])

    def __getitem__(self, name: str) -> float | None:
        register = self.register(name)
        return register.decode(self.raw(register)) if register else None

    def text(self, name: str) -> str:
        data = to_bytes(self.words[TEXTS[name] : TEXTS[name] + TEXT_SIZE])
        return data.partition(b"\0")[0].decode(errors="replace").strip()
