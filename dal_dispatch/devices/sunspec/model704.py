"""Model 704, the AC controls of IEEE 1547: set points and a limit, each with its reversion."""

from dataclasses import replace
from typing import Any

from dal_dispatch.devices.sunspec.control import Control, Mode
from dal_dispatch.devices.sunspec.points import Point

POINTS = {
    "WMaxLimPctEna": Point(14),
    "WMaxLimPct": Point(15, "uint16", "WMaxLimPct_SF"),
    "WMaxLimPctRvrt": Point(16, "uint16", "WMaxLimPct_SF"),
    "WMaxLimPctEnaRvrt": Point(17),
    "WMaxLimPctRvrtTms": Point(18, "uint32"),
    "WMaxLimPctRvrtRem": Point(20, "uint32"),
    "WSetEna": Point(22),
    "WSetMod": Point(23),
    "WSet": Point(24, "int32", "WSet_SF"),
    "WSetRvrt": Point(26, "int32", "WSet_SF"),
    "WSetPct": Point(28, "int16", "WSetPct_SF"),
    "WSetPctRvrt": Point(29, "int16", "WSetPct_SF"),
    "WSetEnaRvrt": Point(30),
    "WSetRvrtTms": Point(31, "uint32"),
    "WSetRvrtRem": Point(33, "uint32"),
    "VarSetEna": Point(35),
    "VarSetMod": Point(36),
    "VarSet": Point(38, "int32", "VarSet_SF"),
    "VarSetRvrt": Point(40, "int32", "VarSet_SF"),
    "VarSetPct": Point(42, "int16", "VarSetPct_SF"),
    "VarSetPctRvrt": Point(43, "int16", "VarSetPct_SF"),
    "VarSetEnaRvrt": Point(44),
    "VarSetRvrtTms": Point(45, "uint32"),
    "VarSetRvrtRem": Point(47, "uint32"),
    "WMaxLimPct_SF": Point(54, "int16"),
    "WSet_SF": Point(55, "int16"),
    "WSetPct_SF": Point(56, "int16"),
    "VarSet_SF": Point(57, "int16"),
    "VarSetPct_SF": Point(58, "int16"),
}
W_MAX_PCT, WATTS = 0, 1  # of WSetMod; VarSetMod has the first too
VAR_MAX_PCT, VARS = 1, 4


def _control(function: str, value: str, **others: Any) -> Control:
    return Control(
        model=704,
        value=value,
        enable=f"{function}Ena",
        timer=f"{function}RvrtTms",
        reversion_value=f"{value}Rvrt",
        reversion_enable=f"{function}EnaRvrt",
        remaining=f"{function}RvrtRem",
        **others,
    )


SETPOINTS = (
    _control("WSet", "WSet", mode=Mode("WSetMod", WATTS)),
    _control("WSet", "WSetPct", mode=Mode("WSetMod", W_MAX_PCT), percent_of="WMax"),
)
LIMIT = _control("WMaxLimPct", "WMaxLimPct", percent_of="WMax", is_limit=True)
_PERCENT = _control("VarSet", "VarSetPct", mode=Mode("VarSetMod", VAR_MAX_PCT), percent_of="VArMax")
REACTIVE = (
    _control("VarSet", "VarSet", mode=Mode("VarSetMod", VARS)),
    _PERCENT,
    replace(_PERCENT, mode=Mode("VarSetMod", W_MAX_PCT), percent_of="WMax"),
)
