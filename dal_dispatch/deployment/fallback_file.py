"""The file in which a site's bundle holds the fallback flows of its boundary lines."""

import json
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.fallback import FallbackFlow, Response, series_names
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import printable, read_text
from dal_dispatch.errors import InputError
from dal_dispatch.series.profiles import Profiles

FALLBACK = "fallback.json"
_FORMAT = 1
_LARGEST_POWER, _LARGEST_PU = 1e12, 10.0


def write_flows(part: Slice, folder: Path) -> None:
    """Write the file, if the site has fallback flows."""
    if not part.fallback:
        return
    start = next(iter(part.fallback.values())).series.start
    lines = {
        line: {
            "is_cut_off": flow.is_cut_off,
            "sets_voltage": flow.sets_voltage,
            "series": _as_lists(flow.series.columns),
            "responses": {
                name: _as_lists({"values": response.values, **response.series})
                for name, response in flow.responses.items()
                if name in part.case.profiles.columns
            },
        }
        for line, flow in part.fallback.items()
    }
    content = {
        "format": _FORMAT,
        "fingerprint": part.fingerprint,
        "start": start.isoformat() if start else None,
        "lines": lines,
    }
    (folder / FALLBACK).write_text(json.dumps(content), encoding="utf-8")


def read_flows(part: Slice, folder: Path) -> dict[int, FallbackFlow]:
    """The flows by line. Raises InputError if the file is damaged.

    There are none without the file, or if it was left by a split of another case.
    """
    path = folder / FALLBACK
    if not path.exists():
        return {}
    text = read_text(path, max_mb=1024)
    names = series_names(part.case)
    try:
        content = json.loads(text)
        if content["format"] != _FORMAT:
            raise ValueError("its format is not 1")
        if content["fingerprint"] != part.fingerprint:
            return {}
        start = datetime.fromisoformat(content["start"]) if content["start"] else None
        return {
            port.line: _flow(content["lines"][str(port.line)], names, start) for port in part.ports
        }
    except KeyError as error:
        cause = f"{error} is missing"
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = str(error)
    raise InputError(f"{path}: this is damaged: {printable(cause, 200)}. Copy the bundle again.")


def _as_lists(columns: Mapping[str, Array]) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in columns.items()}


def _flow(given: Any, names: list[str], start: datetime | None) -> FallbackFlow:
    responses = {}
    for profile, response in given["responses"].items():
        columns = _columns(response, [*names, "values"])
        responses[profile] = Response(columns.pop("values"), columns)
    flags = {"is_cut_off": given["is_cut_off"]}
    flags["sets_voltage"] = given.get("sets_voltage", given["is_cut_off"])
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            raise ValueError(f"{name} is neither true nor false")
    series = Profiles(columns=_columns(given["series"], names), start=start)
    return FallbackFlow(series, responses, **flags)


def _columns(given: Any, names: list[str]) -> dict[str, Array]:
    columns = {name: np.array(given[name], dtype=float) for name in names}
    for name, values in columns.items():
        if values.ndim != 1 or not 0 < values.size == columns["kw"].size:
            raise ValueError(f"{name} is no list of the same length as the others")
        if not (abs(values) < (_LARGEST_PU if "_pu" in name else _LARGEST_POWER)).all():
            raise ValueError(f"{name} has NaN or an absurd value")
    return columns
