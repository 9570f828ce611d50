"""Stores the pause and safe orders that stand, so that they outlive any restart."""

import contextlib
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from dal_dispatch.messages import Order
from dal_dispatch.plant.orders import in_force

FILE = "order.json"
_SIZE = 512  # one sector, taken at the start and rewritten in place: a full disk cannot refuse it


class StandingOrder:
    """The file of standing orders in a bundle.

    Under systemd, or if the bundle is read-only, a spare copy is kept in a state folder.
    """

    def __init__(self, bundle: Path) -> None:
        bundle = bundle.resolve()
        of_service = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        of_user = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        name = f"{bundle.name}-{zlib.crc32(bytes(bundle)):08x}-{FILE}"
        self._own = bundle / FILE
        self._spare = Path(of_service or Path(of_user, "dal-dispatch"), name)
        self._always_spare = bool(of_service)
        self.problem = ""

    def load(self) -> Sequence[Order]:
        """The pause and safe orders that stand. If the two places differ, a stop wins."""
        return _read(self._own) or _read(self._spare)

    def store(self, stops: Sequence[Order]) -> None:
        """Write the orders. A failure only sets `problem`, since they are obeyed all the same."""
        content: dict[str, object] = {}
        if stop := in_force(stops):
            # Version 1.1.0 reads the first three keys, and so stays stopped after a downgrade.
            content = {"format": 1, "action": stop.action, "receipt": stop.receipt}
            content["stops"] = [
                {"by": s.by, "action": s.action, "receipt": s.receipt} for s in stops
            ]
        data = json.dumps(content).ljust(_SIZE - 1).encode() + b"\n"
        failures = [_write(self._own, data)]
        if failures[0] or self._always_spare or os.path.lexists(self._spare):
            failures.append(_write(self._spare, data))
        self.problem = ""
        if all(failures):
            self.problem = f"would not outlive a restart: {self._own}: {failures[0]}"


def _read(path: Path) -> Sequence[Order]:
    if not os.path.lexists(path):
        return ()
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if (content := json.loads(path.read_bytes() or "{}")) == {}:
            return ()
        listed = content["stops"] if "stops" in content else [content | {"by": None}]
        stops = tuple(
            Order(action=stop["action"], receipt=str(stop["receipt"]), by=stop["by"])
            for stop in listed
        )
        if stops and all(map(_is_stop, stops)):
            return stops
    return (Order(action="safe", by=None),)  # it cannot be read, and may have been a stop


def _is_stop(order: Order) -> bool:
    return order.action in ("pause", "safe") and order.by in ("operator", "owner", None)


def _write(path: Path, data: bytes) -> str:
    """Overwrite a file in place. Returns what went wrong, or "" if nothing did."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
            file.write(data)
            file.truncate()
            os.fsync(file)
    except OSError as error:
        return error.strerror or str(error)
    return ""
