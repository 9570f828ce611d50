"""Model 124, basic storage control.

It has no set point, but a window of power from -InWRte to OutWRte, in percent of WChaMax.
A window that is closed to one value forces that power.
"""

from collections.abc import Iterator, Mapping
from typing import ClassVar

from dal_dispatch.devices.model import Write
from dal_dispatch.devices.sunspec.control import DISABLED, Control, Target
from dal_dispatch.devices.sunspec.points import Block, Point

POINTS = {
    "WChaMax": Point(2, "uint16", "WChaMax_SF"),
    "StorCtl_Mod": Point(5),
    "ChaState": Point(8, "uint16", "ChaState_SF"),
    "OutWRte": Point(12, "int16", "InOutWRte_SF"),
    "InWRte": Point(13, "int16", "InOutWRte_SF"),
    "InOutWRte_RvrtTms": Point(15),
    "ChaGriSet": Point(17),
    "WChaMax_SF": Point(18, "int16"),
    "ChaState_SF": Point(22, "int16"),
    "InOutWRte_SF": Point(25, "int16"),
}
BOTH_LIMITS = 0b11  # of StorCtl_Mod
FROM_GRID = 1  # of ChaGriSet
_NO_GRID = "may not charge from the grid"


class Window(Control):
    """Forces a power by setting both ends of the window to it."""

    switched_on: ClassVar = BOTH_LIMITS

    def is_in(self, block: Block) -> bool:
        return None not in (block["OutWRte"], block["InWRte"], block[self.enable])

    def _set(self, block: Block, value: float) -> Iterator[Write]:
        if value < 0:
            yield from self._write(block, "ChaGriSet", FROM_GRID, if_lost=_NO_GRID)
        for point, percent in self._in_order(block, value, -value):
            yield from self._write(block, point, percent, repeat=True)

    def _release(
        self, block: Block, target: Target, original: Mapping[str, float]
    ) -> Iterator[Write]:
        """Open the window, or restore the owner's own if that forced no power."""
        out, into = (self._found(block, original, end) or 0.0 for end in ("OutWRte", "InWRte"))
        was_open = min(out, into) >= 0 and max(out, into) > 0
        if was_open and not self._found(block, original, self.timer):
            yield from self._restore(block, original, self.timer)
            yield from self._write(
                block, self.enable, self._found(block, original, self.enable) or 0
            )
            for point, percent in self._in_order(block, out, into):
                yield from self._write(block, point, percent)
        else:
            yield from self._write(block, self.enable, DISABLED)
            yield from self._write(block, "OutWRte", 100)
            yield from self._write(block, "InWRte", 100)
        yield from self._restore(block, original, "ChaGriSet")

    def _in_order(self, block: Block, out: float, into: float) -> list[tuple[str, float]]:
        """Order the writes of both ends so that the window is never empty, which devices refuse."""
        ends = [("OutWRte", out), ("InWRte", into)]
        return ends if out >= -(block["InWRte"] or 0) else ends[::-1]


WINDOW = Window(
    model=124,
    value="OutWRte",
    enable="StorCtl_Mod",
    timer="InOutWRte_RvrtTms",
    percent_of="WChaMax",
)
