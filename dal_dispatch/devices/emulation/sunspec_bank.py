"""The SunSpec models that an emulated machine shows."""

import math
import re
from itertools import zip_longest

from dal_dispatch.devices.emulation.bank import Bank
from dal_dispatch.devices.emulation.machine import Machine, Meter
from dal_dispatch.devices.model import Device, Role
from dal_dispatch.devices.registers import Register, to_words
from dal_dispatch.devices.sunspec import model704
from dal_dispatch.devices.sunspec.control import Control
from dal_dispatch.devices.sunspec.driver import CONTROLS
from dal_dispatch.devices.sunspec.measurements import REACTIVE_POWERS, parse_sum, voltage_models
from dal_dispatch.devices.sunspec.models import (
    BASES,
    COMMON,
    END,
    MARKER,
    MODELS,
    MOST_INPUTS,
    TEXTS,
    VOLTAGES,
    split,
)

# Each model after its ID and length, in runs of one type, so that every unused point can read
# "not implemented" in its own way: u is an unsigned word, i an int16, I an int32, F a float32,
# and z a word of a text or a counter.
LAYOUTS = {
    COMMON: "64z u i",
    **dict.fromkeys((101, 102, 103), "4u i 6u 3i u 7i 2z i u i u 8i 14u"),
    **dict.fromkeys((111, 112, 113), "23F 14u"),
    123: "8u i 4u 3i 5u 3i",
    124: "10u 2i 4u 8i",
    160: "4i 4u" + " u 8z 3u 2z 2u i 3u" * MOST_INPUTS,
    **dict.fromkeys((201, 202, 203, 204), "36i 16z i 16z i 32z i 2u"),
    **dict.fromkeys((211, 212, 213, 214), "61F 2u"),
    701: "8u 5i 20u 11i 18u 5i 18u 5i 21u 10i 32z",
    702: "43u 7i",
    704: "22u 2I 2i 8u 2I 2i 9u 6i 8u",
    713: "5u 2i",
    714: "3u 2i 8u 5i",
    802: "42u i 2u i u i 2u 12i",
}
_BLANK = {"u": [0xFFFF], "i": [0x8000], "I": [0x8000, 0], "F": [0x7FC0, 0], "z": [0]}


class SunSpecBank(Bank):
    """Shows a machine as a SunSpec device, from address 40000 on.

    A unit has the models of the 700 series, and a meter has model 203. The models of any points
    that the map names are added.
    """

    def __init__(self, machine: Machine, device: Device) -> None:
        super().__init__(machine)
        role, unit = machine.role, machine.unit
        named = (one for one in CONTROLS[role] if device.setpoint_point in (None, one.name))
        self._control = next(named, None)
        has_range = self._control and unit and (unit.min_kvar or unit.max_kvar)
        self._reactive = model704.REACTIVE[0] if has_range else None
        self._controls = [one for one in (self._control, self._reactive) if one]
        terms = parse_sum(device.power_point or ("701.W" if self._control else "203.W"))
        self._terms = {name: -n if device.invert_power else n for name, n in terms.items()}
        self._setpoint_sign = -1 if device.invert_setpoint else 1
        self._base_w = 1e3 * (device.rating_kw or machine.size_kw)

        models = {COMMON, *(split(name)[0] for name in terms), *(c.model for c in self._controls)}
        if self._control:
            models |= {701, 702}
        if role is Role.BATTERY:
            models.add(713)
        self._lay_out(sorted(models))
        self._identify(device)
        for name in terms:
            self._implement(name, machine.size_kw * 1e3)
        if self._control:
            self._rate()
        for control in self._controls:
            self._offer(control)
        self._voltages = self._offer_voltages()
        self._reactive_power = self._offer_reactive_power()
        self._show()

    def put(self, values: dict[str, float | None]) -> None:
        """Set points as the device itself would, in order. None makes one "not implemented"."""
        for name, value in values.items():
            self._store(self._place(name), value)

    def get(self, name: str) -> float | None:
        """A point's value with its scale factor applied, or None if it is not implemented."""
        model, point = split(name)
        is_there = model in self._starts and point in MODELS[model]
        return self._load(self._place(name)) if is_there else None

    def _lay_out(self, models: list[int]) -> None:
        self._starts: dict[int, int] = {}
        words = list(MARKER)
        for model in models:
            self._starts[model] = BASES[0] + len(words)
            runs = re.findall(r"(\d*)(\S)", LAYOUTS[model])
            body = [word for count, letter in runs for word in _BLANK[letter] * int(count or 1)]
            words += [model, len(body), *body]
        self.tables["holding"].update(enumerate([*words, END, 0], BASES[0]))
        if 714 in models:
            self.put({"714.NPrt": 0})  # Clients cannot read the model without its count of ports.

    def _identify(self, device: Device) -> None:
        kind = self.machine.unit.kind if self._control and self.machine.unit else "meter"
        texts = {"Mn": "dal_dispatch", "Md": f"emulated {kind}", "SN": device.serial or device.name}
        for name, text in texts.items():
            offset, size = TEXTS[name]
            words = to_words(text.encode()[: 2 * size].ljust(2 * size, b"\0"))
            self.tables["holding"].update(enumerate(words, self._starts[COMMON] + offset))
        self.put({"1.DA": device.modbus_id})

    def _rate(self) -> None:
        machine = self.machine
        self.put({"701.ACType": 2, "701.St": 1, "701.InvSt": 3, "701.ConnSt": 1, "701.Alrm": 0})
        self._implement("702.WMaxRtg", self._base_w, self._base_w)
        if machine.soc is not None:
            self.put({"702.WChaRteMaxRtg": min(-machine.least_kw * 1e3, self._base_w)})
            self.put({"702.WDisChaRteMaxRtg": min(machine.most_kw * 1e3, self._base_w)})
            self.put({"713.Pct_SF": -2, "713.SoC": 0, "713.Sta": 0})
            self._implement("713.WHRtg", machine.capacity_kwh * 1e3, machine.capacity_kwh * 1e3)
        if 124 in self._starts:
            self._implement("124.WChaMax", self._base_w, self._base_w)

    def _offer(self, control: Control) -> None:
        """Implement the points of a control, and make them writable."""
        points = [control.value, control.reversion_value]
        if control.model == 124:
            points.append("InWRte")
        points += [control.enable, control.timer, control.reversion_enable]
        if control.mode:
            points.append(control.mode.point)
        for point in filter(None, points):
            name = f"{control.model}.{point}"
            self._implement(name, 100 if control.percent_of else max(self._base_w / 1e4, 3e4))
            self.writable.update(self._place(name).addresses)
        if control.remaining:
            self._implement(f"{control.model}.{control.remaining}", 0)

    def _offer_voltages(self) -> list[str]:
        """Implement the voltage of each phase that the machine has, and return their names."""
        models = [m for m in voltage_models(self.machine.role, self._terms) if m in self._starts]
        points = VOLTAGES[models[0]].to_neutral[: len(self.machine.volts)] if models else ()
        names = [f"{models[0]}.{point}" for point in points]
        for name in names:
            self._implement(name, 1.3 * max(self.machine.volts))
        return names

    def _offer_reactive_power(self) -> tuple[str, int] | None:
        """Implement the reactive power beside the active one, and return its name and sign."""
        if not (self._reactive or (self.machine.volts and self.machine.measured_kvar is not None)):
            return None
        for active, sign in (*self._terms.items(), ("701.W", 1)):
            model = split(active)[0]
            for point in REACTIVE_POWERS:
                if model in self._starts and point in MODELS[model]:
                    self._implement(f"{model}.{point}", self._base_w)
                    return f"{model}.{point}", sign
        return None

    def _implement(self, name: str, largest: float, value: float = 0.0) -> None:
        """Give a point a value, and the finest scale factor with which `largest` fits an int16."""
        model, point = split(name)
        if scale_factor := MODELS[model][point].scale_factor:
            self.put({f"{model}.{scale_factor}": math.ceil(math.log10(max(largest, 1) / 32000))})
        self.put({name: value})

    def _place(self, name: str) -> Register:
        model, point = split(name)
        offset, type_, scale_factor = MODELS[model][point]
        exponent = (self.get(f"{model}.{scale_factor}") if scale_factor else None) or 0
        return Register(address=self._starts[model] + offset, type=type_, scale=10.0**exponent)

    def _setpoints(self) -> tuple[float | None, float]:
        power_kw = self._in_force_kw(self._control)
        control = self._control
        if power_kw and control and not control.is_limit:
            power_kw *= self._setpoint_sign
        return power_kw, self._in_force_kw(self._reactive) or 0.0

    def _in_force_kw(self, control: Control | None) -> float | None:
        if not control or self._point(control, control.enable) == 0:
            return None
        mode = control.mode
        if mode and self._point(control, mode.point) not in (None, mode.value):
            return None
        value = self._point(control, control.value) or 0.0
        return (value * self._base_w / 100 if control.percent_of else value) / 1e3

    def _reversion_s(self) -> float:
        running = [one for one in self._controls if self._point(one, one.enable)]
        return min(filter(None, (self._point(one, one.timer) for one in running)), default=0.0)

    def _revert(self) -> None:
        for one in self._controls:
            for point, source in (
                (one.value, one.reversion_value),
                (one.enable, one.reversion_enable),
            ):
                self._update(f"{one.model}.{point}", self._point(one, source) or 0)

    def _show(self) -> None:
        machine = self.machine
        self._show_power(machine.measured_kw)
        if self._reactive_power:
            name, sign = self._reactive_power
            kvar = machine.measured_kvar
            self.put({name: None if kvar is None else sign * kvar * 1e3})
        for name, volts in zip_longest(self._voltages, machine.volts[: len(self._voltages)]):
            self.put({name: volts})
        self._update("713.SoC", 100 * (machine.soc or 0))
        for one in self._controls:
            self._update(f"{one.model}.{one.remaining}", math.ceil(self.remaining_s))

    def _show_power(self, power_kw: float | None) -> None:
        """Show the active power. Of several points, the first whose sign fits shows all of it."""
        if power_kw is None:
            self.put(dict.fromkeys(self._terms))
            return
        fitting = (name for name, sign in self._terms.items() if power_kw * sign > 0)
        chosen = next(fitting, None)
        for name, sign in self._terms.items():
            shows_it = name == chosen or len(self._terms) == 1
            # A meter's point comes back after a flow without a solution.
            if isinstance(self.machine, Meter) or self.get(name) is not None:
                self.put({name: power_kw * sign * 1e3 if shows_it else 0.0})

    def _point(self, control: Control, point: str) -> float | None:
        return self.get(f"{control.model}.{point}")

    def _update(self, name: str, value: float) -> None:
        if self.get(name) is not None:
            self.put({name: value})
