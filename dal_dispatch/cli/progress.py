"""What a run shows in the terminal: a bar while it goes, and the verdict at its end."""

import contextlib
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.results.verdict import verdict

_WIDTH = 30
_TERMINAL_PERIOD_S, _LOG_PERIOD_S = 0.1, 5.0
_SLOW_S = 2.0  # a step that takes longer shows its age, and what is going on


class Progress:
    """Shows a run's progress: as a bar on a terminal, and as a line now and then in a log.

    A thread does the printing, so it goes on even while one step takes minutes.
    """

    def __init__(self, total: int | None) -> None:
        self._total = total
        self._live = sys.stderr.isatty()
        self._done = 0
        self._done_at = time.monotonic()
        self._activity = ""
        self._shown, self._shown_at = "", time.monotonic()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)

    def show(self, done: int) -> None:
        """Note that `done` steps have finished."""
        if done != self._done:
            self._done = done
            self._done_at = time.monotonic()
            self._activity = ""

    def doing(self, activity: str) -> None:
        """Note what the run is busy with in this step, such as "round 1200"."""
        self._activity = activity

    def __enter__(self) -> "Progress":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        if self._done and (self._live or self._done == self._total):
            self._print(self._bar())
        if self._live and self._shown:
            print(file=sys.stderr)

    def _keep_showing(self) -> None:
        while not self._ended.wait(_TERMINAL_PERIOD_S if self._live else _LOG_PERIOD_S):
            age_s = time.monotonic() - self._done_at
            if age_s < _SLOW_S:
                if self._done:
                    self._print(self._bar())
            # A log that runs for months must not fill up with one step of a quarter hour.
            elif self._live or time.monotonic() - self._shown_at >= age_s / 4:
                activity = f": {self._activity}" if self._activity else ""
                self._print(f"{self._bar()}, and {age_s:.0f} s since{activity}")

    def _bar(self) -> str:
        if not self._total:
            return f"step {self._done}"
        filled = "#" * min(_WIDTH * self._done // self._total, _WIDTH)
        return f"[{filled:-<{_WIDTH}}] step {self._done} of {self._total}"

    def _print(self, text: str) -> None:
        if text == self._shown:
            return
        line = f"\r{text:<{len(self._shown)}}" if self._live else f"{text}\n"
        self._shown, self._shown_at = text, time.monotonic()
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end the run
            print(line, end="", file=sys.stderr, flush=True)


def print_verdict(summary: Mapping[str, Any], folder: Path) -> None:
    print("\n".join([*verdict(summary), f"results   {folder}"]))
