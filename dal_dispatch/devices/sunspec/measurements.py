"""Which points hold a device's power, voltage, SoC and faults."""

import math
import re
from collections.abc import Mapping

from dal_dispatch.devices.model import Role, Voltage
from dal_dispatch.devices.sunspec.models import (
    INPUT_LABELS,
    INVERTERS,
    METERS,
    MODELS,
    MPPT,
    VOLTAGES,
    split,
)
from dal_dispatch.devices.sunspec.quirks import is_agate
from dal_dispatch.devices.sunspec.scan import Models
from dal_dispatch.devices.voltage import live_phases

POWERS = tuple(
    f"{model}.{point}"
    for model, points in MODELS.items()
    for point in points
    if point == "W" or point.endswith("DCW")
)
SOCS = ("713.SoC", "124.ChaState", "802.SoC")
NOMINAL_VOLTS = ("702.VNom", "702.VNomRtg", "121.VRef")
REACTIVE_POWERS = ("Var", "VAr", "VAR")  # as the models spell it
FAULTS = {
    "is disconnected from the grid": {"701.ConnSt": 0},
    "reports an inverter fault": {"701.InvSt": 6} | {f"{m}.St": 7 for m in INVERTERS[1:]},
}
STORAGE_FAULTS = {"reports a storage error": {"713.Sta": 2, "802.State": 99}}


def parse_sum(text: str) -> dict[str, int]:
    """The points in a text such as "160.4.DCW - 160.3.DCW", each with its sign."""
    parts = re.split(r"\s*([-+])\s*", text if text.startswith(("+", "-")) else f"+{text}")
    return {name: int(f"{sign}1") for sign, name in zip(parts[1::2], parts[2::2], strict=True)}


def format_sum(terms: Mapping[str, int]) -> str:
    ordered = sorted(terms, key=lambda name: -terms[name])
    return " ".join(f"{'+' if terms[name] > 0 else '-'} {name}" for name in ordered).lstrip("+ ")


def power_terms(models: Models, role: Role) -> dict[str, int]:
    """The points whose sum is the power of a device, if the map does not name them."""
    candidates = [f"{model}.W" for model in (METERS if role is Role.METER else INVERTERS)]
    if role in (Role.BATTERY, Role.SOLAR):
        # The AC power of a hybrid inverter is that of the battery and the sun together.
        battery, strings = dc_inputs(models)
        if battery:
            return battery if role is Role.BATTERY else strings
    if role is Role.BATTERY:
        # An aGate has the grid meter in model 701.
        candidates = ["714.DCW"] if is_agate(models) else [*candidates, "714.DCW", "802.W"]
    found = models.first(*candidates)
    return {found: 1} if found else {}


def dc_inputs(models: Models) -> tuple[dict[str, int], dict[str, int]]:
    """The inputs of model 160 that are a battery, as Fronius labels them, and the others."""
    block = models.block(MPPT)
    battery, strings = {}, {}
    for number, place in INPUT_LABELS.items():
        label = block.text(*place).lower()
        name = f"{MPPT}.{number}.DCW"
        if label.startswith(("stcha", "stdischa")):
            battery[name] = 1 if label.startswith("stdischa") else -1
        elif models[name] is not None:
            strings[name] = 1
    if len(battery) < 2:  # A battery has one input for charging and one for discharging.
        return {}, strings
    return battery, strings


def power_kw(models: Models, terms: Mapping[str, int]) -> float | None:
    """The sum of some points, which is unknown if one of them is."""
    watts = [sign * value for name, sign in terms.items() if (value := models[name]) is not None]
    return sum(watts) / 1e3 if terms and len(watts) == len(terms) else None


def power_kvar(models: Models, terms: Mapping[str, int]) -> float | None:
    """The reactive power that goes with an AC power point."""
    if len(terms) != 1:
        return None
    ((name, sign),) = terms.items()
    model, point = split(name)
    found = models.first(*(f"{model}.{spelling}" for spelling in REACTIVE_POWERS))
    return power_kw(models, {found: sign}) if found and point == "W" else None


def voltage_models(role: Role, terms: Mapping[str, int]) -> list[int]:
    """The models in which to look for a device's voltage: first those that hold its power."""
    own = [split(name)[0] for name in terms]
    usual = METERS if role is Role.METER else INVERTERS
    return [model for model in (*own, *usual) if model in VOLTAGES]


def voltage(models: Models, role: Role, terms: Mapping[str, int]) -> Voltage | None:
    """The voltage of each phase, or else what comes nearest to it among the implemented points."""
    nominal = None
    if role is not Role.METER:
        nominal = next(filter(None, (models[name] for name in NOMINAL_VOLTS)), None)
    for model in voltage_models(role, terms):
        block = models.block(model)
        names = VOLTAGES[model]
        if volts := live_phases(block[name] for name in names.to_neutral):
            return Voltage(volts, nominal_volts=nominal)
        between = live_phases(block[name] for name in names.between_phases)
        if len(between) == 3:
            to_neutral = tuple(one / math.sqrt(3) for one in between)
            return Voltage(to_neutral, is_derived=True, nominal_volts=nominal)
        # A single-phase inverter may give the voltage between its two wires as that of two phases.
        means = [block[name] for name in names.means]
        if single := next(filter(None, [*means, *between]), None):
            return Voltage((single,), nominal_volts=nominal)
    return None


def soc(models: Models) -> float | None:
    percent = models[name] if (name := models.first(*SOCS)) else None
    return None if percent is None else percent / 100


def faults(models: Models, role: Role) -> list[str]:
    if role is Role.METER:
        return []
    known = FAULTS | STORAGE_FAULTS if role is Role.BATTERY else FAULTS
    found = [
        text
        for text, signs in known.items()
        if any(models[name] == value for name, value in signs.items())
    ]
    if bits := int(models["701.Alrm"] or 0):
        found.append(f"reports alarms {bits:#x}")
    return found
