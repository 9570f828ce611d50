"""The pattern that SunSpec's controls share: a value, a mode, a switch and a reversion timer."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, TypeAlias

from dal_dispatch.arrays import clamp
from dal_dispatch.devices.model import (
    KEEPS_LIMIT,
    MAY_NOT_REVERT,
    NO_REVERSION_VALUE,
    NO_TIMER,
    NOT_RESTORED,
    ROUNDING,
    UNUSED_TIMER,
    Plan,
    Write,
)
from dal_dispatch.devices.sunspec.points import Block

DISABLED, ENABLED = 0, 1

# The ratings that a percentage can refer to.
Base: TypeAlias = Literal["WMax", "VArMax", "WChaMax"]


class Mode(NamedTuple):
    """The point that selects among the forms of a set point, and its value for one form."""

    point: str
    value: int


@dataclass(frozen=True, kw_only=True)
class Target:
    """A set point in a control's own unit: watts, vars or percent. None is "switched off"."""

    value: float | None
    safe: float | None
    releases: bool  # it reverts by switching off, and not to `safe`
    reversion_s: int  # 0 keeps the timer stopped
    final: bool = False
    guards_flash: bool = False  # only the value may be repeated

    @property
    def holds(self) -> bool:
        return not self.releases and self.safe is not None


@dataclass(frozen=True, kw_only=True)
class Control:
    """One way to give a set point, by the names of its points."""

    switched_on: ClassVar = ENABLED

    model: int
    value: str
    enable: str
    timer: str
    percent_of: Base | None = None
    mode: Mode | None = None
    reversion_value: str = ""
    reversion_enable: str = ""
    remaining: str = ""
    is_limit: bool = False

    @property
    def name(self) -> str:
        return f"{self.model}.{self.value}"

    @property
    def own_points(self) -> set[str]:
        """The names of the points that it does not share with other forms of the set point."""
        if self.mode:
            return {self.name, f"{self.model}.{self.mode.point}"}
        return {self.name}

    def is_in(self, block: Block) -> bool:
        return block[self.value] is not None

    def plan(self, block: Block, target: Target, original: Mapping[str, float]) -> Plan:
        """Plan the writes that bring the control to a target.

        `original` holds the values of points from before the bridge first wrote to them.
        """
        if target.value is None:
            return Plan(list(self._release(block, target, original)))
        # The timer is armed before there is anything to revert, and the value is in place before
        # the mode and the switch that would bring a stale one into force.
        writes = [*self._arm(block, target), *self._set(block, target.value)]
        if self.mode:
            writes += self._write(block, self.mode.point, self.mode.value)
        writes += self._write(block, self.enable, self.switched_on, repeat=not target.guards_flash)
        if (timer_s := block[self.timer]) is None:
            return Plan(writes, problems=[NO_TIMER])
        if not self._reversion_s(block, target):
            return Plan(writes, problems=[KEEPS_LIMIT if target.reversion_s else UNUSED_TIMER])
        lacks_value = self.reversion_value and block[self.reversion_value] is None
        problems = [NO_REVERSION_VALUE] if lacks_value and not target.releases else []
        # A device may keep to a shorter time than it was given.
        watchdog_s = min(timer_s or target.reversion_s, target.reversion_s)
        reverts_to_safe = target.holds and block[self.reversion_value] is not None
        return Plan(writes, watchdog_s, problems, reverts_to_safe=reverts_to_safe)

    def _arm(self, block: Block, target: Target) -> Iterator[Write]:
        value = self._left_behind(target)
        yield from self._write(block, self.reversion_value, value, if_lost=MAY_NOT_REVERT)
        switch = ENABLED if target.holds else DISABLED  # what it becomes when the time is up
        yield from self._write(block, self.reversion_enable, switch, if_lost=MAY_NOT_REVERT)
        seconds = self._reversion_s(block, target)
        repeat = seconds > 0 and not target.guards_flash
        yield from self._write(block, self.timer, seconds, repeat=repeat, if_lost=MAY_NOT_REVERT)

    def _reversion_s(self, block: Block, target: Target) -> int:
        """The time to set on the reversion timer, or 0 to keep it stopped.

        A timer without a reversion value can only switch the control off. It stays stopped where
        that would end the set point that the bridge leaves behind, or lift a limit that is to hold.
        """
        can_hold = block[self.reversion_value] is not None
        must_stay_on = target.final or (self.is_limit and target.holds)
        return 0 if must_stay_on and not can_hold else target.reversion_s

    def _set(self, block: Block, value: float) -> Iterator[Write]:
        return self._write(block, self.value, value, repeat=True)

    def _release(
        self, block: Block, target: Target, original: Mapping[str, float]
    ) -> Iterator[Write]:
        """Switch the control off. On exit, put back its mode and the limit that was found."""
        # A timer that is still running must not switch the control on again.
        yield from self._write(block, self.reversion_enable, DISABLED, if_lost=MAY_NOT_REVERT)
        if target.final and self._had_standing_limit(block, target, original):
            yield from self._restore(block, original, self.timer, self.value, self.enable)
            return
        yield from self._write(block, self.enable, DISABLED)
        restores = target.final and self._found(block, original, self.enable) == DISABLED
        if restores and self.is_limit:
            yield from self._restore(block, original, self.value)
        else:
            yield from self._write(block, self.value, self._left_behind(target))
        if restores:
            yield from self._restore(block, original, self.timer)
            if self.mode:
                yield from self._restore(block, original, self.mode.point)

    def _had_standing_limit(
        self, block: Block, target: Target, original: Mapping[str, float]
    ) -> bool:
        """Whether the device had a limit of its owner's before the bridge came.

        A limit that a bridge left behind has a timer, or equals the safe set point.
        """
        if not self.is_limit or self._found(block, original, self.enable) != ENABLED:
            return False
        percent = self._found(block, original, self.value) or 0.0
        is_safe_value = abs(percent - (target.safe or 0.0)) <= 1
        return not (is_safe_value or self._found(block, original, self.timer))

    def _found(self, block: Block, original: Mapping[str, float], point: str) -> float | None:
        """What a point held before the bridge first wrote to it."""
        return original.get(f"{self.model}.{point}", block[point])

    def _restore(
        self, block: Block, original: Mapping[str, float], *points: str
    ) -> Iterator[Write]:
        for point in points:
            if (value := self._found(block, original, point)) is not None:
                for write in self._write(block, point, value, if_lost=NOT_RESTORED):
                    yield replace(write, tolerance=0.0, is_timer=False)

    def _left_behind(self, target: Target) -> float:
        """The value to revert to. A release writes it too, as a device may ignore its switch."""
        if self.is_limit and (target.releases or target.value is None or target.safe is None):
            return 100.0
        return target.safe or 0.0

    def _write(
        self, block: Block, point: str, value: float, *, repeat: bool = False, if_lost: str = ""
    ) -> Iterator[Write]:
        """The write of a point, if it is implemented."""
        register = block.register(point)
        holds = block[point]
        if register and holds is not None:
            is_quantity = block.points[point].scale_factor is not None
            yield Write(
                name=f"{self.model}.{point}",
                register=register,
                value=clamp(value, -100, 100) if is_quantity and self.percent_of else value,
                holds=holds,
                repeat=repeat,
                tolerance=ROUNDING * abs(value) if is_quantity and abs(value) != 100 else 0.0,
                is_timer=point == self.timer,
                if_lost=if_lost,
            )
