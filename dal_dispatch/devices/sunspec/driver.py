"""The driver for SunSpec devices: it picks the points to read and the controls to write."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from dal_dispatch.devices.model import (
    MAY_NOT_REVERT,
    NO_REACTIVE,
    Device,
    DeviceError,
    History,
    Plan,
    Role,
    Setpoint,
    Status,
)
from dal_dispatch.devices.sunspec import measurements, model123, model124, model704, quirks, ratings
from dal_dispatch.devices.sunspec.control import ENABLED, Control, Target
from dal_dispatch.devices.sunspec.models import INVERTERS
from dal_dispatch.devices.sunspec.scan import Models

# The controls for each role, best first.
CONTROLS: dict[Role, tuple[Control, ...]] = {
    Role.BATTERY: (*model704.SETPOINTS, model124.WINDOW),
    Role.GENERATOR: model704.SETPOINTS,
    Role.SOLAR: (model704.LIMIT, model123.LIMIT, *model704.SETPOINTS),
    Role.LOAD: model704.SETPOINTS,
    Role.METER: (),
}
REACTIVE = (*model704.REACTIVE, *model123.REACTIVE)


class SunSpecDriver:
    """Drives a SunSpec device for as long as one connection lasts.

    `unlimited_kw` is the set point that curtails no solar power.
    """

    def __init__(
        self,
        models: Models,
        device: Device,
        role: Role,
        history: History,
        unlimited_kw: float | None = None,
    ) -> None:
        self._models = models
        self._device = device
        self._role = role
        self._history = history
        self._unlimited_kw = unlimited_kw
        self._guards_flash = device.guard_flash
        if device.guard_flash is None:
            self._guards_flash = quirks.keeps_settings_in_flash(models)
        if device.serial is not None and (found := models.text("SN")) != device.serial:
            raise DeviceError(f"has serial number {found!r}, but the map says {device.serial!r}")
        self.terms = measurements.parse_sum(device.power_point) if device.power_point else {}
        self._stopped_polls = 0
        self._sets_kvar = False

    def read(self) -> Status:
        models = self._models
        is_battery = self._role is Role.BATTERY
        models.refresh()
        # The power points are chosen once, so that one that falls silent is not replaced.
        self.terms = self.terms or measurements.power_terms(models, self._role)
        polarity = -1 if self._device.invert_power else 1
        terms = {name: polarity * sign for name, sign in self.terms.items()}
        least_kw, most_kw = self._range_kw()
        return Status(
            power_kw=measurements.power_kw(models, terms),
            power_kvar=self._power_kvar(terms),
            soc=measurements.soc(models) if is_battery else None,
            voltage=measurements.voltage(models, self._role, terms),
            least_kw=least_kw,
            most_kw=most_kw,
            problems=tuple(measurements.faults(models, self._role)),
        )

    def plan(self, setpoint: Setpoint) -> Plan:
        if self._role is Role.METER:
            return Plan()
        self._models.refresh()  # Scale factors may have changed, and this is the read-back.
        try:
            control = self.control()
            if not self._has_base(control):
                cause = f"takes {control.name} in percent, but gives no rating"
                raise UnusableError(f"{cause}. Add rating_kw to the map")
            plan = self._plan(control, setpoint, self._value(control, setpoint))
        except UnusableError as error:
            if self._role is not Role.SOLAR:
                raise
            plan = Plan(problems=[f"cannot be curtailed: it {error}"])  # It can still be measured.
        else:
            timer_problems = self._timer_problems(control) if plan.watchdog_s else []
            plan = replace(
                plan,
                problems=[*plan.problems, *timer_problems],
                is_rewritten=self._is_rewritten(control),
            )
        if setpoint.kvar is None or (reactive := self.reactive_control()) is None:
            return plan
        self._sets_kvar = True
        kvar = None if setpoint.final and setpoint.releases else setpoint.kvar
        more = self._plan(reactive, replace(setpoint, safe_kw=0.0), self._coded(reactive, kvar))
        return Plan(
            [*plan.writes, *(replace(w, if_lost=w.if_lost or NO_REACTIVE) for w in more.writes)],
            min(filter(None, (plan.watchdog_s, more.watchdog_s)), default=None),
            [*plan.problems, *(f"for reactive power, it {text}" for text in more.problems)],
            takes_kvar=True,
            reverts_to_safe=plan.reverts_to_safe,
            is_rewritten=plan.is_rewritten,
        )

    def control(self) -> Control:
        """The control for active power. Raises DeviceError if there is none."""
        wanted = self._device.setpoint_point
        choices = [one for one in CONTROLS[self._role] if wanted in (None, one.name)]
        present = self._present(choices)
        if usable := [one for one in present if self._has_base(one)] or present[:1]:
            best, *others = usable
            # A device that rejects watts may take percent. Both share one switch and one timer.
            if best.own_points & self._history.rejected:
                return next((one for one in others if one.enable == best.enable), best)
            return best
        found = ", ".join(map(str, self._models.places)) or "none"
        raise UnusableError(
            f"takes no set point, for it lacks {', '.join(one.name for one in choices)}"
            f" (its models are {found}). Give it a `family` or `registers` in the map"
        )

    def reactive_control(self) -> Control | None:
        return next(filter(self._has_base, self._present(REACTIVE)), None)

    def base_kw(self, control: Control, sign: float = 1.0) -> float | None:
        """What 100% of a control stands for."""
        stated = None if control.percent_of == "VArMax" else self._device.rating_kw
        return stated or ratings.base_kw(self._models, control, sign)

    def _power_kvar(self, terms: Mapping[str, int]) -> float | None:
        """Read the reactive power from the model that holds the active power.

        A hybrid inverter measures its battery and its solar power as DC, and has one reactive power
        for both. That is reported for whichever unit sets it.
        """
        models = self._models
        is_dc = not any(name.endswith(".W") for name in terms)
        if is_dc and self._sets_kvar and not quirks.is_agate(models):
            inverters = [model for model in INVERTERS if model in models.places]
            terms = {f"{model}.W": 1 for model in inverters[:1]}
        return measurements.power_kvar(models, terms)

    def _present(self, choices: Iterable[Control]) -> list[Control]:
        return [one for one in choices if one.is_in(self._models.block(one.model))]

    def _has_base(self, control: Control) -> bool:
        return not control.percent_of or all(self.base_kw(control, sign) for sign in (1, -1))

    def _range_kw(self) -> tuple[float, float]:
        if self._role is Role.METER:
            return -math.inf, math.inf
        least_kw, most_kw = ratings.range_kw(self._models, battery=self._role is Role.BATTERY)
        if rating_kw := self._device.rating_kw:
            least_kw = max(least_kw or -math.inf, -rating_kw)
            most_kw = min(most_kw or math.inf, rating_kw)
        try:
            control = self.control()
        except UnusableError:
            return least_kw, most_kw
        if control.percent_of:  # No more than 100% can be asked for.
            least_kw = max(least_kw, -(self.base_kw(control, -1) or math.inf))
            most_kw = min(most_kw, self.base_kw(control) or math.inf)
        return least_kw, most_kw

    def _value(self, control: Control, setpoint: Setpoint) -> float | None:
        """The active set point in a control's unit, or None to switch the control off.

        The control of an inverter that is not curtailed stays on if it is to revert to a limit, or
        if its switch is in flash.
        """
        spares_switch = self._guards_flash and control.is_limit and not setpoint.final
        if setpoint.kw is not None or not (setpoint.holds or spares_switch):
            return self._coded(control, setpoint.kw)
        if control.is_limit:
            return 100.0
        most_kw = self._range_kw()[1]
        return self._coded(control, most_kw if math.isfinite(most_kw) else self._unlimited_kw)

    def _is_rewritten(self, control: Control) -> bool:
        """Whether to rewrite the set point at every poll.

        Unless the map or the make decides, that is done for a set point of model 704 without a
        timer, since the device may have a timeout of its own.
        """
        if self._guards_flash:
            return False
        if self._device.guard_flash is False:
            return True
        return control in model704.SETPOINTS and self._models.block(704)[control.timer] is None

    def _plan(self, control: Control, setpoint: Setpoint, value: float | None) -> Plan:
        uses_timer = not quirks.has_harmful_timer(self._models, control)
        target = Target(
            value=value,
            safe=self._coded(control, setpoint.safe_kw),
            releases=setpoint.releases,
            reversion_s=self._device.reversion_s if uses_timer else 0,
            final=setpoint.final,
            guards_flash=bool(self._guards_flash),
        )
        return control.plan(self._models.block(control.model), target, self._history.original)

    def _coded(self, control: Control, power_kw: float | None) -> float | None:
        """Convert a power to a control's own unit: watts, vars or percent."""
        if not power_kw:
            return power_kw
        is_inverted = self._device.invert_setpoint and control not in REACTIVE
        polarity = -1 if is_inverted and not control.is_limit else 1
        if not control.percent_of:
            return polarity * power_kw * 1e3
        return polarity * 100 * power_kw / (self.base_kw(control, power_kw) or math.inf)

    def _timer_problems(self, control: Control) -> list[str]:
        """Warn if the reversion timer stands still, or is of a make that may not act on it."""
        block = self._models.block(control.model)
        is_stopped = block[control.enable] == ENABLED and block[control.remaining] == 0
        # A timer rightly stands still for a few polls, until the device has taken the first write.
        self._stopped_polls = self._stopped_polls + 1 if is_stopped else 0
        if quirks.is_agate(self._models):
            return [f"{MAY_NOT_REVERT}: the timer of an aGate is known only to count down"]
        if self._stopped_polls > 3:
            return [f"{MAY_NOT_REVERT}: its reversion timer is not running"]
        return []


class UnusableError(DeviceError):
    """A device that answers, but cannot be given a set point."""
