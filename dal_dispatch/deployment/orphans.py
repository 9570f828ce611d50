"""Ends a node when its starter ends, so that even a killed starter leaves no orphan."""

import ctypes
import os
import signal
import sys
from pathlib import Path

_VARIABLE = "DAL_DISPATCH_PARENT"
_PR_SET_PDEATHSIG = 1


def parent_environment() -> dict[str, str]:
    """What a starter adds to its children's environment."""
    return {_VARIABLE: str(os.getpid())}


def die_with_parent() -> None:
    """Ask Linux for SIGTERM when the starter dies, if that gave us `parent_environment`."""
    if (parent := os.environ.pop(_VARIABLE, "")) and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if not Path("/proc", parent).exists():  # it is dead already
            signal.raise_signal(signal.SIGTERM)
