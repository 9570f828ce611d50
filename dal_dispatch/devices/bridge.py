"""The bridge between set points and devices."""

import time
from collections.abc import Collection, Mapping, Sequence

from dal_dispatch.devices.checks import require_fit
from dal_dispatch.devices.model import Device, Reading
from dal_dispatch.devices.poller import Poller
from dal_dispatch.units.unit import Unit


class Bridge:
    """Keeps devices at their set points, each from a thread of its own.

    It starts to connect when it is made, and holds the safe set points until it is commanded. Any
    thread may call its methods, and only `close` waits. `stopped` says that an order of `safe`
    stands from the start, until the first `command` says otherwise.
    """

    def __init__(
        self, devices: Sequence[Device], units: Mapping[str, Unit], *, stopped: bool = False
    ) -> None:
        require_fit(devices, units)
        self._pollers = {
            device.name: Poller(device, units.get(device.unit), stopped=stopped)
            for device in devices
        }
        for poller in self._pollers.values():
            poller.start()

    def command(
        self,
        setpoints_kw: Mapping[str, float | None],
        valid_s: float,
        setpoints_kvar: Mapping[str, float] | None = None,
        released: Collection[str] = (),
        *,
        stopped: bool = False,
    ) -> None:
        """Hold these set points for `valid_s`, and the safe ones after that.

        A unit without a device is ignored. A device that is not named keeps its last command
        until that expires. None, or a set point that is not finite, means the safe one.
        The solar units in `released` deliver all they can, even beyond their set points.
        `stopped` says that an order of `safe` stands: solar power then has no fallback limit, and
        stays at its safe set point when the bridge is gone.
        """
        for unit, power_kw in setpoints_kw.items():
            if unit in self._pollers:
                kvar = (setpoints_kvar or {}).get(unit)
                self._pollers[unit].command(
                    power_kw, kvar, valid_s, released=unit in released, stopped=stopped
                )

    def readings(self) -> Mapping[str, Reading]:
        """The latest reading of every device, by unit, or as "bus ID" or "line ID-ID"."""
        return {unit: poller.reading() for unit, poller in self._pollers.items()}

    def close(self, timeout_s: float = 5.0) -> tuple[str, ...]:
        """Leave every device safe or released. Returns the units that did not follow in time."""
        deadline_s = time.monotonic() + timeout_s
        for poller in self._pollers.values():
            poller.stop()
        return tuple(
            unit
            for unit, poller in self._pollers.items()
            if not poller.join(deadline_s - time.monotonic())
        )

    def __enter__(self) -> "Bridge":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
