"""Starting the product as a user does, and ending only what was started."""

import contextlib
import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from dal_dispatch.cli.main import main

PATIENCE_S = 120


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(
                list(map(str, command)), stdout=file, stderr=file, start_new_session=True, **options
            )

    @property
    def output(self):
        return self.log.read_text()

    def finish(self, code=0):
        assert self.wait(PATIENCE_S) == code, self.output
        assert "Traceback" not in self.output
        return self.output

    def children(self):
        """Command lines by process id."""
        found = {}
        for pid in Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split():
            with contextlib.suppress(OSError):
                found[int(pid)] = Path(f"/proc/{pid}/cmdline").read_text().replace("\0", " ")
        return found

    def child(self, words):
        (pid,) = (pid for pid, command in self.children().items() if words in command)
        return pid


class Processes(contextlib.AbstractContextManager):
    def __init__(self, folder):
        self._folder, self._started = folder, []

    def __call__(self, *arguments, prefix=(), **environment):
        """Start `dal-dispatch` with these arguments."""
        return self.command(
            *prefix, sys.executable, "-m", "dal_dispatch", *arguments, **environment
        )

    def command(self, *command, **environment):
        log = self._folder / f"process{len(self._started)}.log"
        environment = os.environ | {name: str(value) for name, value in environment.items()}
        self._started.append(Process(command, log, cwd=self._folder, env=environment))
        return self._started[-1]

    def __exit__(self, *_):
        for process in self._started:
            process.send_signal(signal.SIGTERM)
        for process in self._started:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()
            print(process.args, process.output, sep="\n")


def split(case, folder, *flags):
    assert main(["split", str(case), "--out", str(folder), *map(str, flags)]) == 0
    return folder


def wait_for(condition):
    ends = time.monotonic() + PATIENCE_S
    while True:
        began = time.monotonic()
        if value := condition():
            return value
        assert began < ends, "gave up waiting"
        # A slow condition is asked less often, so that it leaves the cores to what it waits for.
        time.sleep(min(0.05 + 2 * (time.monotonic() - began), 0.5))


def steps_of(folder):
    """The whole rows of a file that a node may be writing."""
    path = folder / "steps.csv"
    text = path.read_text() if path.exists() else ""
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


def outcomes_of(folder):
    return [row["outcome"] for row in steps_of(folder)]


def bound_addresses(pid):
    """The local addresses of a process's UDP sockets, as /proc writes them."""
    sockets = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            sockets.add(link.readlink().name)
    rows = [
        line.split()
        for kind in ("udp", "udp6")
        for line in Path(f"/proc/{pid}/net/{kind}").read_text().splitlines()[1:]
    ]
    return {row[1].split(":")[0] for row in rows if f"socket:[{row[9]}]" in sockets}


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
