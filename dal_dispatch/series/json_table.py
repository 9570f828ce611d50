"""Finds the table of times and values in a JSON document."""

import itertools
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from dal_dispatch.errors import InputError
from dal_dispatch.series.layout import MAX_TITLE_ROWS, Headings, Row
from dal_dispatch.series.stamps import parse_cell

MAX_MB = 32  # Parsed, JSON takes many times its size.
_SPARE_KEYS = 50
_NUMBERS = re.compile(r"\b\d+\b")  # of the items in a place such as days.3.hours
_NOT_SPACE = re.compile(r"\S")

Record = dict[str, str]


def read_json(path: Path, text: str, wanted: Collection[str]) -> tuple[list[Row], list[Row]]:
    """The document's single values as notes, and its table with the header first.

    The table joins all lists that have a wanted key, or else the longest lists. Its column `path`
    tells the lists apart. A row's line is the number of its record.
    """
    if len(text) > MAX_MB * 2**20:
        raise InputError(f"{path}: JSON is read up to {MAX_MB} MB. Use a part of the file, or CSV.")
    lists: dict[str, list[tuple[Record, Record]]] = defaultdict(list)
    notes: Record = {}
    try:
        for place, record, outer in _records(_parse(text), "", notes, {}):
            lists[place].append((record, outer))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: this is not valid JSON at column {error.colno}:"
            f" {error.msg.lower()}. Download it again, or correct it."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: this JSON is nested too deeply. Save it as CSV.") from None

    lengths = Counter(_NUMBERS.sub("", place) for place, found in lists.items() for _ in found)
    longest = max(lengths.values(), default=0)
    chosen = [
        place
        for place, found in lists.items()
        if any(map(_keys(record for record, _ in found).find, wanted))
    ] or [place for place in lists if lengths[_NUMBERS.sub("", place)] == longest]
    # A record's own keys come first, and their values win.
    records = [
        {**record, **outer, **record, "path": place}
        for place in chosen
        for record, outer in lists[place]
    ]
    keys = _keys(records)
    kept = {*itertools.islice(keys, _SPARE_KEYS), *(i for name in wanted for i in keys.find(name))}
    header = [keys[i] for i in sorted(kept) if keys[i] != "path" or len(chosen) > 1]
    rows = [Row(n, [record.get(key, "") for key in header]) for n, record in enumerate(records, 1)]
    titles = [Row(1, [key, value]) for key, value in notes.items()]
    return titles[:MAX_TITLE_ROWS], [Row(1, header), *rows]


def _parse(text: str) -> Any:
    """The document with its numbers as text. Several in a row, as in JSON Lines, make a list."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    documents, end = [], 0
    while following := _NOT_SPACE.search(text, end):
        document, end = decoder.raw_decode(text, following.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _keys(records: Iterable[Record]) -> Headings:
    return Headings(enumerate(dict.fromkeys(key for record in records for key in record)))


def _records(
    value: Any, place: str, notes: Record, outer: Record
) -> Iterator[tuple[str, Record, Record]]:
    """Every record below `place`, with the place of its list and the labels of records around it.

    Single values outside the innermost records go into `notes`.
    """
    if isinstance(value, list):
        for number, item in enumerate(value, 1):
            if _is_plain_list(item):  # a time and its values
                cells = {str(n) if n > 1 else "time": cell for n, cell in enumerate(item, 1)}
                yield place, _flat(cells), outer
            elif isinstance(item, dict | list):
                record = _flat(item) if isinstance(item, dict) else {}
                own: Record = {}
                labels = outer | _labels(record)
                if inner := list(_records(item, _join(place, str(number)), own, labels)):
                    yield from inner
                    notes.update(own)
                elif isinstance(item, dict):  # A list of bare values counts as a column too.
                    bare = [key for key, each in item.items() if each and _is_plain_list(each)]
                    record |= {key: f"[{item[key][0]}, ...]" for key in bare}
                if record:
                    yield place, record, outer
    elif not isinstance(value, dict):
        notes[place] = _cell(value)
    elif value and all(parse_cell(key) or re.fullmatch(r"\d{10,}", key) for key in value):
        name = place.rpartition(".")[2] or "value"
        for time, item in value.items():
            cells = _flat(item if isinstance(item, dict) else {name: item})
            yield place, {"time": time, **cells}, outer
    else:
        columns = {key: item for key, item in value.items() if _is_plain_list(item)}
        if len(columns) > 1 and max(map(len, columns.values())) > 1:
            for row in itertools.zip_longest(*columns.values()):
                yield place, dict(zip(columns, map(_cell, row), strict=True)), outer
        for key, item in value.items():
            yield from _records(item, _join(place, key), notes, outer)


def _labels(record: Record) -> Record:
    """The names and times in a record, which also hold for the records within it."""
    cells = itertools.islice(record.items(), _SPARE_KEYS)
    return {key: cell for key, cell in cells if cell[:1].isalpha() or parse_cell(cell)}


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, dict | list) for item in value)


def _flat(record: dict[str, Any], place: str = "") -> Record:
    """A record's single values. The key `b` within the key `a` becomes `a.b`."""
    cells = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells.update(_flat(value, _join(place, key)))
        elif not isinstance(value, list):
            cells[_join(place, key)] = _cell(value)
    return cells


def _join(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def _cell(value: str | bool | None) -> str:
    return "" if value is None else " ".join(str(value).split())
