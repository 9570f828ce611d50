"""Decides when to write to a device. Its settings may live in flash, which wears out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dal_dispatch.devices.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE
from dal_dispatch.devices.model import MAY_NOT_REVERT, History, Plan, RefusedError, Write

READ_BACK_S = 1.0  # A device may take this long to show what was written to it.
LAST_REWRITE_S = 60.0
KEPT_S = 4.0  # A value that stays this long was taken, and a later loss is a new one.


@dataclass
class _Sent:
    """The value that a register was last given."""

    words: list[int]
    at_s: float  # of the change or of the latest rewrite, but not of a repeat
    rewrites: int = 0
    refusal: str = ""


class Writer:
    """Writes in rounds. Changes are at least `poll_s` apart, and so are repeats.

    A round is due when a value has changed, when half of the watchdog's time is gone, when the plan
    is rewritten at every poll, or when a register does not read back as written. The pause before
    such a rewrite doubles each time.
    """

    def __init__(self, write: Callable[[int, list[int]], None], poll_s: float) -> None:
        self._write = write
        self._poll_s = poll_s
        self._sent: dict[str, _Sent] = {}
        self._was_refused = False  # the last round ended early
        self.history = History()
        self.round_s = -math.inf  # when the last round was written
        self.change_s = -math.inf  # and the last one that changed a value

    def forget(self) -> None:
        """Forget what was written, since the device may have restarted."""
        self._sent.clear()
        self.change_s = -math.inf

    def apply(self, plan: Plan, now_s: float, *, at_once: bool = False) -> bool:
        """Write a round if one is due. Returns False if a change has to wait for its turn."""
        changed, lost = self._differences(plan.lasting_writes, now_s)
        if changed and not at_once and now_s - self.change_s < self._poll_s:
            return False
        idle_s = now_s - self.round_s
        is_running_out = plan.watchdog_s is not None and idle_s + self._poll_s > plan.watchdog_s / 2
        if changed or (idle_s >= self._poll_s and (lost or is_running_out or plan.is_rewritten)):
            self.round_s = now_s
            if changed:
                self.change_s = now_s
            for write in self._round(plan, changed | lost):
                self._send(write, now_s, write.name in changed, write.name in lost)
            self._was_refused = False
        return True

    def problems(self, plan: Plan, now_s: float) -> list[str]:
        """List the writes that the device has refused, or does not show after READ_BACK_S."""
        found = []
        for write in plan.lasting_writes:
            sent = self._sent.get(write.name)
            if sent is None or sent.words != write.words:
                continue
            cause = sent.refusal
            had_time = sent.rewrites or now_s > sent.at_s + READ_BACK_S
            if not cause and not write.is_held and had_time:
                cause = f"does not keep {write.name}, which reads {write.holds:g}"
                cause += f" after a write of {write.register.decode(write.words):g}"
            if cause:
                found.append(f"{write.if_lost}: it {cause}" if write.if_lost else cause)
        return found

    def _differences(self, writes: Sequence[Write], now_s: float) -> tuple[set[str], set[str]]:
        """The names of the values that are new, and of those that the device has lost."""
        names = {write.name for write in writes}
        self._sent = {name: sent for name, sent in self._sent.items() if name in names}
        changed, lost = set(), set()
        for write in writes:
            if write.holds is not None:
                self.history.original.setdefault(write.name, write.holds)
            if write.is_confirmed and not write.repeat:
                self._sent.setdefault(write.name, _Sent(write.words, now_s))
            if (sent := self._sent.get(write.name)) is None or sent.words != write.words:
                changed.add(write.name)
            elif sent.refusal or not write.is_held:
                if now_s - sent.at_s >= min(READ_BACK_S * 2**sent.rewrites, LAST_REWRITE_S):
                    lost.add(write.name)
                    if sent.rewrites:
                        self.history.rejected.add(write.name)
            elif now_s - sent.at_s > KEPT_S:
                sent.rewrites = 0
        return changed, lost

    def _round(self, plan: Plan, due: set[str]) -> list[Write]:
        """The writes of one round in order, given the names of those that are new or lost."""
        moving = {
            write.name
            for write in plan.lasting_writes
            if write.name in due and (write.name in self._sent or not write.is_confirmed)
        }
        first: list[Write] = []
        last: list[Write] = []
        for write in plan.writes:
            if write.prepares:
                if moving.intersection(write.prepares):
                    first.append(write)
            elif write.repeat or write.name in due:
                # Any write may restart the timer. After a refusal, those that do nothing else wait
                # until the set point is taken, so that a device that takes none still reverts.
                only_feeds_timer = write.name not in due or write.if_lost == MAY_NOT_REVERT
                (last if self._was_refused and only_feeds_timer else first).append(write)
        return first + last

    def _send(self, write: Write, now_s: float, is_changed: bool, is_lost: bool) -> None:
        # Taken out first, because nobody knows what a register holds after a write has failed.
        sent = self._sent.pop(write.name, None)
        if sent is None or is_changed:
            sent = _Sent(write.words, now_s)
        elif is_lost:
            sent = _Sent(write.words, now_s, min(sent.rewrites + 1, 10))
        try:
            self._write(write.register.address, write.words)
            sent.refusal = ""
        except RefusedError as error:
            if error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE):
                self.history.rejected.add(write.name)
            if not write.if_lost:
                self._was_refused = True
                raise
            sent.refusal = str(error)
        if not write.prepares:
            self._sent[write.name] = sent
