"""Writes an emulator's true power flow to a CSV file."""

import contextlib
import csv
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from dal_dispatch.devices.emulation.emulator import Emulator
from dal_dispatch.errors import InputError
from dal_dispatch.plant.power_flow import AcState

PAUSE_S = 0.5


class Extremes(NamedTuple):
    """The figures of a flow that show whether it keeps its limits."""

    import_kw: float
    lowest_voltage_pu: float
    highest_voltage_pu: float
    highest_loading: float | None  # None if no line has a limit

    @classmethod
    def of(cls, flow: AcState) -> "Extremes":
        loadings = flow.loading[np.isfinite(flow.loading)]
        return cls(
            flow.substation_kw,
            float(np.nanmin(flow.phase_voltage_pu)),
            float(np.nanmax(flow.phase_voltage_pu)),
            float(loadings.max()) if len(loadings) else None,
        )


@contextlib.contextmanager
def logging_flow(emulator: Emulator, path: Path) -> Iterator[None]:
    """Write a row twice a second until the block ends. The file must not exist."""
    try:
        file = path.open("x", newline="", encoding="utf-8", buffering=1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a new file for the log.") from None
    ending = threading.Event()
    thread = threading.Thread(target=_write_rows, args=(emulator, file, ending), daemon=True)
    with file:
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()


def _write_rows(emulator: Emulator, file: TextIO, ending: threading.Event) -> None:
    writer = csv.writer(file)
    writer.writerow(["seconds", *Extremes._fields])
    while not ending.is_set():
        flow = emulator.flow
        values = Extremes.of(flow) if flow else [None] * len(Extremes._fields)
        cells = ["" if value is None else f"{value:.6g}" for value in values]
        writer.writerow([f"{time.monotonic() - emulator.started_s:.1f}", *cells])
        ending.wait(PAUSE_S)
