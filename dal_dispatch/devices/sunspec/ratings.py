"""A device's ratings. Some give 0 for a rating that they do not state."""

import math
from collections.abc import Iterable

from dal_dispatch.devices.sunspec.control import Base, Control
from dal_dispatch.devices.sunspec.scan import Models

# Within a model, the setting comes before the nameplate value that it may lower.
AC = ("702.WMax", "702.WMaxRtg", "121.WMax", "120.WRtg")
CHARGE = ("702.WChaRteMax", "702.WChaRteMaxRtg", "120.MaxChaRte", "802.WChaRteMax")
DISCHARGE = ("702.WDisChaRteMax", "702.WDisChaRteMaxRtg", "120.MaxDisChaRte", "802.WDisChaRteMax")
INJECTION = ("702.VarMaxInj", "702.VarMaxInjRtg", "121.VArMaxQ1", "120.VArRtgQ1")
ABSORPTION = ("702.VarMaxAbs", "702.VarMaxAbsRtg", "121.VArMaxQ4", "120.VArRtgQ4")
WINDOW = "124.WChaMax"


def range_kw(models: Models, *, battery: bool) -> tuple[float, float]:
    """The least and the most power that the ratings allow."""
    names = (*AC, *CHARGE, *DISCHARGE) if battery else AC
    values = {models[name] for name in (*names, WINDOW)} - {None}
    if values == {0}:  # If every rating is 0, that is taken at its word.
        return 0.0, 0.0
    most_kw = min(_given_kw(models, AC), default=math.inf)
    if not battery:
        return -most_kw, most_kw
    charge_kw = min(_given_kw(models, CHARGE), default=most_kw)
    return -charge_kw, min([most_kw, *_given_kw(models, DISCHARGE)])


def base_kw(models: Models, control: Control, sign: float) -> float | None:
    """What 100% of a control stands for in one direction, in kW or kvar."""
    one_way = CHARGE if sign < 0 else DISCHARGE
    choices: dict[Base | None, tuple[str, ...]] = {
        "WMax": AC if control.is_limit else (*AC, *one_way),
        "WChaMax": (WINDOW, *one_way),
        "VArMax": (*ABSORPTION, *INJECTION) if sign < 0 else INJECTION,
    }
    names = choices[control.percent_of]
    # The models of the 100 series and those of the 700 series each refer to their own.
    own_first = sorted(names, key=lambda name: name[0] != str(control.model)[0])
    return next(iter(_given_kw(models, own_first)), None)


def _given_kw(models: Models, names: Iterable[str]) -> list[float]:
    return [abs(value) / 1e3 for name in names if (value := models[name])]
