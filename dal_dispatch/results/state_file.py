"""The state from which a node continues its run folder. It can be renewed on a full disk too."""

import contextlib
import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from dal_dispatch.results.folder import SPARE_STATE, STATE, replace_file

_LEAST_SPARE = 16_384  # bytes


class _Saved(NamedTuple):
    serial: int
    state: dict[str, Any]


class StateFile:
    """Writes and reads a node's state, with a serial number and a checksum.

    Replacing a file takes free room. So a spare one is kept ready, to be written over in place.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / STATE
        self._spare = folder / SPARE_STATE
        self._serial = 0

    def exists(self) -> bool:
        return self._path.exists()

    def read(self) -> dict[str, Any] | None:
        """The newest state, or None if the file is damaged."""
        if not (usual := _intact(self._path)):
            return None
        spare = _intact(self._spare) if self._spare.exists() else None
        newest = spare if spare and spare.serial > usual.serial else usual
        self._serial = newest.serial
        return newest.state

    def write(self, state: dict[str, Any]) -> None:
        self._serial += 1
        text = json.dumps(_Saved(self._serial, state))
        sealed = f'{{"crc": {zlib.crc32(text.encode())}, "state":\n{text}\n}}\n'
        room = self._spare.stat().st_size if self._spare.exists() else 0
        if self._serial == 1 and room:  # what an earlier record left must not outrank this one
            self._spare.unlink()
            room = 0
        try:
            replace_file(self._path, sealed, durable=True)
        except OSError:
            with contextlib.suppress(OSError), self._spare.open("r+b") as spare:
                spare.write(sealed.encode().ljust(room))
            raise
        if room < len(sealed) * 3 / 2:
            with contextlib.suppress(OSError):
                self._spare.write_bytes(b" " * max(2 * len(sealed), _LEAST_SPARE))


def _intact(path: Path) -> _Saved | None:
    """Read a state file. None if it is damaged."""
    try:
        sealed = json.loads(path.read_bytes())
        is_intact = zlib.crc32(json.dumps(sealed["state"]).encode()) == sealed["crc"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return _Saved(*sealed["state"]) if is_intact else None
