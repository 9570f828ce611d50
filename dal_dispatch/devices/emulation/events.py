"""What can happen to an emulated device: its car leaves, it disobeys, or it falls silent."""

from collections.abc import Mapping
from typing import NamedTuple

from dal_dispatch.devices.emulation.bank import Bank
from dal_dispatch.devices.emulation.machine import Charger
from dal_dispatch.devices.model import Role
from dal_dispatch.documents.text import quote, suggest
from dal_dispatch.errors import InputError

KINDS = ("leaves", "returns", "ignores-kw", "ignores-kvar", "obeys", "falls-silent", "answers")


class Event(NamedTuple):
    at_s: float  # on the wall clock, from the emulator's start
    device: str
    kind: str

    def check(self, banks: Mapping[str, Bank]) -> None:
        """Raise InputError unless this can happen to one of these devices."""
        if self.device not in banks:
            fix = suggest(self.device, banks)
            raise InputError(f"event: the map has no device {quote(self.device)}. {fix}")
        if self.kind not in KINDS:
            raise InputError(f"event: {quote(self.kind)} is not known. {suggest(self.kind, KINDS)}")
        machine = banks[self.device].machine
        name = quote(self.device)
        if self.kind in ("leaves", "returns") and not isinstance(machine, Charger):
            raise InputError(f"event: {name} has no vehicle. Name a flexible load.")
        if self.kind in ("ignores-kw", "ignores-kvar", "obeys") and machine.role is Role.METER:
            raise InputError(f"event: {name} is a meter, which takes no set point. Name a unit.")

    def apply(self, bank: Bank) -> None:
        machine = bank.machine
        if self.kind in ("falls-silent", "answers"):
            bank.answers = self.kind == "answers"
        elif self.kind == "ignores-kw":
            machine.follows_kw = False
        elif self.kind == "ignores-kvar":
            machine.follows_kvar = False
        elif self.kind == "obeys":
            machine.follows_kw = machine.follows_kvar = True
        elif isinstance(machine, Charger):
            machine.has_vehicle = self.kind == "returns"
