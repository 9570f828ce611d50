"""Workbooks: their sheets, their kinds of cell, and their limits."""

import io
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from dal_dispatch.series import formats, workbook

MIDNIGHT = datetime(2024, 6, 21)
LOAD = [("time", "x"), (MIDNIGHT, 1.234), (MIDNIGHT + timedelta(hours=12), 2)]


def book(**sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(file := io.BytesIO())
    return file.getvalue()


def edited(data, old, new):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as copy:
        original = zipfile.ZipFile(io.BytesIO(data))
        parts = {name: original.read(name) for name in original.namelist()}
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            copy.writestr(name, part.replace(old, new))
    return file.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        LOAD,
        [("Title\nin two lines",), (), *((None, *row) for row in LOAD)],
        [LOAD[0], LOAD[1], (MIDNIGHT + timedelta(hours=12, milliseconds=-2), "2,0")],
        [("date", "time", "x"), (date(2024, 6, 21), time(0), 1.234), (MIDNIGHT, time(12), 2)],
        [("date", "hour", "x"), (MIDNIGHT, 12, 1.234), (MIDNIGHT, 24, 2)],
        [("date", "to", "x"), (MIDNIGHT, time(12), 1.234), (MIDNIGHT, timedelta(days=1), 2)],
        [("time", "x"), (45464, 1.234), (45464.5, 2)],
    ],
    ids=["plain", "title", "text", "date and time", "hours", "24:00", "unformatted"],
)
def test_kinds_of_cell(read, rows):
    profiles = read(book(Notes=[("Meter 7",)], Load=rows), step=720).profiles
    assert (profiles.start, profiles.columns["x"].tolist()) == (MIDNIGHT, [1.234, 2])


def test_a_formula_gives_its_stored_value(read, problems_of):
    data = book(Load=[*LOAD[:2], (LOAD[2][0], "=B2*2")])
    (problem,) = problems_of(read, data)
    assert problem.startswith("x.csv[Load]:3: ")
    assert "formula has no stored value" in problem
    stored = edited(data, b"</f><v />", b"</f><v>7</v>")
    assert read(stored, step=720).profiles.columns["x"].tolist() == [1.234, 7]


def test_choosing_a_sheet(read, problems_of):
    data = book(June=LOAD, July=LOAD[:2])
    assert "several sheets have data: June, July" in problems_of(read, data)[0]
    assert "Did you mean July?" in problems_of(read, data, source="sheet: Juli")[0]
    assert read(data, source="sheet: june").steps == 24
    assert "Remove sheet" in problems_of(read, "time,x\n00:00,1", source="sheet: June")[0]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**20, "larger than the limit of 1 MB"),
        (b'<row r="3"', b'<row r="999999999"', "larger than the limit"),
        (b"</sheetData>", b'<row><c r="XFD1"><v>1</v></c></row>' * 70 + b"</sheetData>", "1 MB"),
        (b"<worksheet ", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet ', "damaged"),
        (b"</sheetData>", b"", "damaged"),
    ],
    ids=["padding", "far row", "far column", "entities", "cut"],
)
def test_limits_hold_for_the_unpacked_data(read, problems_of, monkeypatch, old, new, expected):
    monkeypatch.setattr(formats, "MAX_MB", 1)
    monkeypatch.setattr(formats, "MAX_ROWS", 100)
    assert expected in problems_of(read, edited(book(Load=LOAD), old, new), source="sheet: Load")[0]


@pytest.mark.parametrize(
    ("old", "filler"),
    [(b"</cellXfs>", b"<xf/>"), (b"</row></sheetData>", b"<c/>")],
    ids=["styles", "cells"],
)
def test_millions_of_entries_are_refused_before_they_are_parsed(
    read, problems_of, monkeypatch, old, filler
):
    data = edited(book(Load=LOAD), old, filler * 1_200_000 + old)
    monkeypatch.delattr(openpyxl, "load_workbook")
    assert "far more entries than its data need" in problems_of(read, data)[0]


def test_the_empty_columns_before_a_far_one_are_not_spelled_out(read, tmp_path):
    far = [{1: time, 16384: value} for time, value in LOAD]
    assert read(book(Load=far), step=720).profiles.columns["x"].tolist() == [1.234, 2]
    _, text = workbook.read_sheet(tmp_path / "x.csv", "Load", max_mb=1, max_rows=10)
    assert len(text) < 1000


def test_without_the_extra(read, problems_of, monkeypatch):
    data = book(Load=LOAD)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "needs the extra xlsx" in problems_of(read, data)[0]
