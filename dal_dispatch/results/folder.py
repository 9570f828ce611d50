"""A run's folder: its files, and how one is claimed."""

import contextlib
import itertools
import json
import math
import os
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.case.writer import PROFILES, write_case
from dal_dispatch.configure import write_settings
from dal_dispatch.errors import InputError
from dal_dispatch.plant.plant_case import plant_case_of
from dal_dispatch.results.tables import COLUMNS
from dal_dispatch.settings import Settings

SUMMARY = "summary.json"
CASE = "input/case.yaml"
SETTINGS = "input/settings.yaml"
PLANT_CASE = "input/plant"
SITE = "input/site.json"
STATE, SPARE_STATE = "state.json", ".spare-state.json"
MAX_MB = 1024  # of any one file that is read whole
_TABLES = tuple(f"{table}.csv" for table in COLUMNS)
RECORD = (SUMMARY, *_TABLES, "report.html", CASE, f"input/{PROFILES}", SETTINGS, SITE)
# A spreadsheet would run a cell that starts like a formula. An apostrophe keeps it text.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def claim_folder(
    folder: Path | None, case: Case, settings: Settings, *, overwrite: bool = False
) -> Path:
    """Make a run's folder and store its input there. An earlier run goes only if that is asked."""
    folder = folder or fresh_folder(case.name)
    try:
        clear_folder(folder, overwrite=overwrite)
        write_input(folder, case, settings)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return folder


def fresh_folder(name: str) -> Path:
    """Make a new folder under runs/. If that fails, the first write will say why."""
    stem = re.sub(r"[^\w-]+", "_", name)[:40] + time.strftime("-%Y%m%d-%H%M%S")
    try:
        return unused_folder(Path("runs", stem))
    except OSError:
        return Path("runs", stem)


def unused_folder(wanted: Path) -> Path:
    """Make a folder of that name, or with a number behind it."""
    wanted.parent.mkdir(parents=True, exist_ok=True)
    folder = wanted
    numbers = itertools.count(2)
    while True:
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        folder = wanted.with_name(f"{wanted.name}-{next(numbers)}")


def clear_folder(folder: Path, *, overwrite: bool) -> None:
    """Delete the files of an earlier run. Without `overwrite`, raise InputError if there is one."""
    names = [STATE, SPARE_STATE, *(name for name in RECORD if not name.endswith(PROFILES))]
    earlier = [folder / name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise occupied(folder, "an earlier run")
    for path in earlier:
        path.unlink()


def occupied(folder: Path, by: str) -> InputError:
    return InputError(f"{folder}: this holds {by}. Name another folder, or add --overwrite.")


def cannot_write(folder: Path, error: OSError) -> InputError:
    place = error.filename or folder
    return InputError(f"{place}: cannot write there: {error.strerror}. Name another folder.")


def write_input(folder: Path, case: Case, settings: Settings) -> None:
    """Store the case and the settings. Earlier files are replaced once the new ones are whole."""
    drafts = folder / ".input"
    write_case(case, drafts)
    if settings.plant_case:
        write_case(plant_case_of(case, settings), folder / PLANT_CASE)
        settings = replace(settings, plant_case=folder / PLANT_CASE)
    write_settings(settings, drafts / Path(SETTINGS).name)
    (folder / CASE).parent.mkdir(exist_ok=True)
    for draft in sorted(drafts.iterdir()):
        draft.replace((folder / CASE).with_name(draft.name))
    drafts.rmdir()


def write_summary(folder: Path, values: Mapping[str, Any]) -> None:
    replace_file(folder / SUMMARY, json.dumps(values, indent=1) + "\n")


def replace_file(path: Path, text: str, *, durable: bool = False) -> None:
    """Replace a file atomically. With `durable`, it is also whole after a power cut."""
    draft = path.with_name(f".{path.name}")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def cell(value: Any) -> Any:
    """A value as it goes into a CSV file."""
    if isinstance(value, float):
        return "" if math.isnan(value) else format(round(value, 9) + 0.0, ".10g")
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value
