"""Runs OpenDSS in a fork of this process, because some bad values crash it."""

import mmap
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from dal_dispatch.errors import InputError

T = TypeVar("T")

_MOST_PLACE_BYTES = 4096


def isolated(work: Callable[[Callable[[str], None]], T], path: Path) -> T:
    """Return what `work` returns, or raise what it raises.

    `work` gets a function to call with each place in the script that it reaches. If it crashes,
    the error names the last one.
    """
    sys.stdout.flush()
    reading, writing = os.pipe()
    with mmap.mmap(-1, _MOST_PLACE_BYTES) as shared:

        def reach(place: str) -> None:
            shared[:] = os.fsencode(place)[-_MOST_PLACE_BYTES:].ljust(_MOST_PLACE_BYTES, b"\0")

        reach(str(path))
        if not (child := os.fork()):
            try:
                os.close(reading)
                with os.fdopen(writing, "wb") as pipe:
                    pipe.write(pickle.dumps(_outcome(work, reach)))
                os._exit(0)
            finally:
                os._exit(1)
        os.close(writing)
        with os.fdopen(reading, "rb") as answer:
            data = answer.read()
        if os.waitpid(child, 0)[1]:
            place = os.fsdecode(shared[:].rstrip(b"\0"))
            raise InputError(
                f"{place}: OpenDSS crashed here. Look for a value that makes no sense, such as a"
                " number of phases or windings that does not fit its element."
            )
    result, error = pickle.loads(data)
    if error is not None:
        raise error
    return result


def _outcome(
    work: Callable[..., T], reach: Callable[[str], None]
) -> tuple[T | None, Exception | None]:
    try:
        return work(reach), None
    except Exception as error:
        return None, error
