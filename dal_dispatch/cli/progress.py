"""What a run shows in the terminal: a bar while it goes, and the verdict at its end."""

import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.results.summary import verdict

_WIDTH = 30


class Progress:
    """A bar on a terminal. In a log, a line now and then."""

    def __init__(self, total: int | None) -> None:
        self._total, self._live = total, sys.stderr.isatty()
        self._shown, self._shown_at = -1, time.monotonic()

    def show(self, done: int) -> None:
        due = time.monotonic() - self._shown_at >= (0.1 if self._live else 5.0)
        if done == self._shown or not (due or done == self._total):
            return
        self._shown, self._shown_at = done, time.monotonic()
        text = f"step {done}"
        if self._total:
            text = f"[{'#' * (_WIDTH * done // self._total):-<{_WIDTH}}] {text} of {self._total}"
        print(
            f"\r{text}" if self._live else text,
            end="" if self._live else "\n",
            file=sys.stderr,
            flush=True,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live and self._shown >= 0:
            print(file=sys.stderr)


def print_verdict(summary: Mapping[str, Any], folder: Path) -> None:
    print("\n".join([*verdict(summary), f"results   {folder}"]))
