"""Starts a plan's processes without `launch`, restarts controllers, and leaves none behind."""

import contextlib
import os
import signal
import subprocess
import sys
import time

from dal_dispatch.deployment.orphans import parent_environment
from dal_dispatch.deployment.plan import Plan, Process
from dal_dispatch.errors import RunError

ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_RESPAWN_S = 1.0
_PATIENCE_S = 15.0


def supervise(plan: Plan) -> None:
    """Run until the plant ends. Raises RunError on failure, KeyboardInterrupt on a signal."""
    for number in ENDINGS:
        signal.signal(number, signal.default_int_handler)
    children: list[subprocess.Popen[bytes]] = []
    try:
        children.extend(map(_start, plan.processes))
        while True:
            time.sleep(0.05)
            for index, (process, child) in enumerate(zip(plan.processes, children, strict=True)):
                if (code := child.poll()) is None:
                    continue
                if failure := plan.failure(process, code):
                    raise RunError(f"{failure}. Finished steps are in {plan.folder}.")
                if process.role == "plant":
                    return
                print(f"{process.label} ended with code {code}: restarting", file=sys.stderr)
                time.sleep(_RESPAWN_S)
                children[index] = _start(process)
    finally:
        for number in ENDINGS:  # a second Ctrl-C must not cut the clean-up short
            signal.signal(number, signal.SIG_IGN)
        _stop(children)


def _start(process: Process) -> "subprocess.Popen[bytes]":
    # In a session of its own, so that Ctrl-C reaches the supervisor alone.
    return subprocess.Popen(
        [sys.executable, "-m", "dal_dispatch", *process.arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL if process.role == "emulator" else None,
        start_new_session=True,
        env=os.environ | parent_environment(),
    )


def _stop(children: "list[subprocess.Popen[bytes]]") -> None:
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _PATIENCE_S
    for child in children:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline - time.monotonic(), 0))
        child.kill()
        child.wait()
