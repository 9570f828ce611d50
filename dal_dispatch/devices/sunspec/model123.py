"""Model 123, the immediate controls of older inverters. Its timers can only switch off."""

from dataclasses import replace

from dal_dispatch.devices.sunspec.control import Control, Mode
from dal_dispatch.devices.sunspec.points import Point

POINTS = {
    "WMaxLimPct": Point(5, "uint16", "WMaxLimPct_SF"),
    "WMaxLimPct_RvrtTms": Point(7),
    "WMaxLim_Ena": Point(9),
    "VArWMaxPct": Point(15, "int16", "VArPct_SF"),
    "VArMaxPct": Point(16, "int16", "VArPct_SF"),
    "VArPct_RvrtTms": Point(19),
    "VArPct_Mod": Point(21),
    "VArPct_Ena": Point(22),
    "WMaxLimPct_SF": Point(23, "int16"),
    "VArPct_SF": Point(25, "int16"),
}
W_MAX, VAR_MAX = 1, 2  # of VArPct_Mod

LIMIT = Control(
    model=123,
    value="WMaxLimPct",
    enable="WMaxLim_Ena",
    timer="WMaxLimPct_RvrtTms",
    percent_of="WMax",
    is_limit=True,
)
_PERCENT = Control(
    model=123,
    value="VArMaxPct",
    enable="VArPct_Ena",
    timer="VArPct_RvrtTms",
    percent_of="VArMax",
    mode=Mode("VArPct_Mod", VAR_MAX),
)
REACTIVE = (
    _PERCENT,
    replace(_PERCENT, value="VArWMaxPct", percent_of="WMax", mode=Mode("VArPct_Mod", W_MAX)),
)
