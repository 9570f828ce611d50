"""The points in use, by model. Offsets and types are those of the SunSpec Alliance's definitions.

The tests hold this table to pysunspec2's copy of them.
"""

from typing import NamedTuple

from dal_dispatch.devices.registers import to_words
from dal_dispatch.devices.sunspec import model123, model124, model704
from dal_dispatch.devices.sunspec.points import Point, Points

MARKER = to_words(b"SunS")
BASES = (40000, 0, 50000)
END = 0xFFFF

COMMON = 1
TEXTS = {"Mn": (2, 16), "Md": (18, 16), "Vr": (42, 8), "SN": (50, 16)}  # offset and size
INVERTERS = (701, 103, 102, 101, 113, 112, 111)
METERS = (203, 204, 202, 201, 213, 214, 212, 211)

# Model 160 repeats a group of points for each DC input, whose points we name as in "3.DCW".
MPPT = 160
MOST_INPUTS = 24
INPUT_LABELS = {number: (20 * number - 9, 8) for number in range(1, MOST_INPUTS + 1)}


class Voltages(NamedTuple):
    """The names of a model's voltages."""

    to_neutral: tuple[str, ...] = ("PhVphA", "PhVphB", "PhVphC")
    between_phases: tuple[str, ...] = ("PPVphAB", "PPVphBC", "PPVphCA")
    means: tuple[str, ...] = ()  # the mean to neutral, and the mean between phases


_METER_VOLTAGES = Voltages(means=("PhV", "PPV"))
VOLTAGES = {
    701: Voltages(("VL1", "VL2", "VL3"), ("VL1L2", "VL2L3", "VL3L1"), ("LNV", "LLV")),
    **dict.fromkeys(INVERTERS[1:], Voltages()),
    **dict.fromkeys(METERS, _METER_VOLTAGES),
    **dict.fromkeys(
        (202, 203, 204), _METER_VOLTAGES._replace(between_phases=("PhVphAB", "PhVphBC", "PhVphCA"))
    ),
}


def _floats(**offsets: int) -> Points:
    return {name: Point(offset, "float32") for name, offset in offsets.items()}


def _scaled(scale_factor: str, at: int, *, signed: bool = False, **offsets: int) -> Points:
    """Some points that share a scale factor, and that scale factor."""
    return {
        name: Point(offset, "int16" if signed else "uint16", scale_factor)
        for name, offset in offsets.items()
    } | {scale_factor: Point(at, "int16")}


# Every model of a group has the same layout, whatever the number of phases.
_INVERTER = {
    **_scaled("V_SF", 13, PPVphAB=7, PPVphBC=8, PPVphCA=9, PhVphA=10, PhVphB=11, PhVphC=12),
    **_scaled("W_SF", 15, signed=True, W=14),
    **_scaled("VAr_SF", 21, signed=True, VAr=20),
    **_scaled("DCW_SF", 32, signed=True, DCW=31),
    "St": Point(38),
}
_FLOAT_INVERTER = {
    **_floats(PPVphAB=10, PPVphBC=12, PPVphCA=14, PhVphA=16, PhVphB=18, PhVphC=20),
    **_floats(W=22, VAr=28, DCW=38),
    "St": Point(48),
}
_FLOAT_METER = {
    **_floats(PhV=10, PhVphA=12, PhVphB=14, PhVphC=16, PPV=18, PPVphAB=20, PPVphBC=22, PPVphCA=24),
    **_floats(W=28, VAR=44),
}


def _meter(model: int) -> Points:
    between_phases = dict(zip(VOLTAGES[model].between_phases, (12, 13, 14), strict=True))
    return {
        **_scaled("V_SF", 15, signed=True, PhV=7, PhVphA=8, PhVphB=9, PhVphC=10, PPV=11),
        **_scaled("V_SF", 15, signed=True, **between_phases),
        **_scaled("W_SF", 22, signed=True, W=18),
        **_scaled("VAR_SF", 32, signed=True, VAR=28),
    }


MODELS: dict[int, Points] = {
    COMMON: {"DA": Point(66)},
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    120: {
        **_scaled("WRtg_SF", 4, WRtg=3),
        **_scaled("VArRtg_SF", 11, signed=True, VArRtgQ1=7, VArRtgQ4=10),
        **_scaled("MaxChaRte_SF", 24, MaxChaRte=23),
        **_scaled("MaxDisChaRte_SF", 26, MaxDisChaRte=25),
    },
    121: {
        **_scaled("WMax_SF", 22, WMax=2),
        **_scaled("VRef_SF", 23, VRef=3),
        **_scaled("VArMax_SF", 27, signed=True, VArMaxQ1=8, VArMaxQ4=11),
    },
    123: model123.POINTS,
    124: model124.POINTS,
    MPPT: {
        "DCW_SF": Point(4, "int16"),
        **{f"{number}.DCW": Point(20 * number + 1, "uint16", "DCW_SF") for number in INPUT_LABELS},
    },
    **{model: _meter(model) for model in (201, 202, 203, 204)},
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    701: {
        "ACType": Point(2),
        "St": Point(3),
        "InvSt": Point(4),
        "ConnSt": Point(5),
        "Alrm": Point(6, "uint32"),
        **_scaled("V_SF", 114, LLV=15, LNV=16, VL1=47, VL2=70, VL3=93),
        **_scaled("V_SF", 114, VL1L2=46, VL2L3=69, VL3L1=92),
        **_scaled("W_SF", 116, signed=True, W=10),
        **_scaled("Var_SF", 119, signed=True, Var=12),
    },
    702: {
        **_scaled("W_SF", 45, WMaxRtg=2, WChaRteMaxRtg=10, WDisChaRteMaxRtg=11),
        **_scaled("W_SF", 45, WMax=26, WChaRteMax=34, WDisChaRteMax=35),
        **_scaled("Var_SF", 48, VarMaxInjRtg=8, VarMaxAbsRtg=9, VarMaxInj=32, VarMaxAbs=33),
        **_scaled("V_SF", 49, VNomRtg=14, VNom=38),
    },
    704: model704.POINTS,
    713: {**_scaled("WH_SF", 7, WHRtg=2), **_scaled("Pct_SF", 8, SoC=4), "Sta": Point(6)},
    714: {"NPrt": Point(4), **_scaled("DCW_SF", 17, signed=True, DCW=6)},
    802: {
        **_scaled("WChaDisChaMax_SF", 54, WChaRteMax=4, WDisChaRteMax=5),
        **_scaled("SoC_SF", 56, SoC=11),
        **_scaled("W_SF", 63, signed=True, W=47),
        "State": Point(22),
    },
}


def split(name: str) -> tuple[int, str]:
    """The model and the point in a name such as "701.W"."""
    model, _, point = name.partition(".")
    return int(model), point
