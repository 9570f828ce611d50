"""Numbers as spreadsheets write them, with either decimal mark and perhaps a unit."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.series.table import Table

_TIDY = str.maketrans("\u2212\u2013\u2019", "--'", "€$£")
_SPELLINGS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_WITH_UNIT = re.compile(r"(.*\d)\s*((?:[^\W\d_]|[°¢]|[€$£]?/(?=[^\W\d]))[^\s\d]*[23]?)\s*")
_ELECTRIC = re.compile(r"([mkKMG]?)(W|Wh|VA|[vV][aA][rR])|([kK]?)(?i:(wh?))")
_BLANKS = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none", "unavailable", "unknown"}
_TO_KILO = {"m": 1e-6, "": 1e-3, "k": 1, "K": 1, "M": 1e3, "G": 1e6}


def find_decimal(table: Table, used: Iterable[int]) -> str:
    """Whether a file has a decimal `point` or `comma`, by the first number that shows it."""
    doubtful = None
    used = list(used)
    for index in dict.fromkeys([*used, *table.cells]):
        for row, cell in enumerate(table.cells[index]):
            if "," not in cell and "." not in cell:
                continue
            cell = _split_unit(cell)[0]
            fits = [mark for mark in _SPELLINGS if not math.isnan(_parse(cell, mark))]
            if len(fits) == 1:
                return fits[0]
            if fits and table.layout.separator == "," and "." in cell:
                return "point"
            if fits and index in used:
                doubtful = doubtful or (row, cell)
    if doubtful:
        row, cell = doubtful
        raise table.error(
            row,
            f"{quote(cell)} may be {_parse(cell, 'point'):g} or {_parse(cell, 'comma'):g}."
            " Give decimal: point or decimal: comma for this file in the case.",
        )
    return "point"


def is_blank_cell(cell: str) -> bool:
    """Whether a cell is empty, or has a word such as NaN that says so."""
    return cell.strip().lower() in _BLANKS


def parse_numbers(cells: list[str], decimal: str) -> Array:
    """A column's values, with NaN for each cell that holds no finite number."""
    values = _parse_plain(cells, decimal)
    if values is None:
        values = np.array([_parse(cell, decimal) for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def parse_quantities(cells: list[str], decimal: str) -> tuple[Array, str]:
    """A column's values, and the unit that its cells carry, if they do.

    Power comes in kW and energy in kWh, whatever the prefix. A cell in another unit than most
    is NaN, and so is a bare number among cells with units, unless it is 0.
    """
    values = parse_numbers(cells, decimal)
    if not np.isnan(values).any():
        return values, ""
    units = [""] * len(cells)
    for row in np.flatnonzero(np.isnan(values)):
        number, unit = _split_unit(cells[row])
        factor = 1.0
        if electric := _ELECTRIC.fullmatch(unit):
            factor = _TO_KILO[electric[1] or electric[3] or ""]
            unit = "k" + (electric[2] or electric[4]).capitalize().replace("Va", "VA")
        values[row], units[row] = _parse(number, decimal) * factor, unit
    counts = Counter(u for u, value in zip(units, values, strict=True) if u or abs(value) > 0)
    usual = max(counts, key=lambda unit: (counts[unit], not unit), default="")
    fits = (np.array(units) == usual) | (values == 0)
    return np.where(fits & np.isfinite(values), values, np.nan), usual


def _split_unit(cell: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(cell) if len(cell) < 60 else None
    if not found or re.fullmatch(r"[eE][-+]?\d", found[2]):
        return cell, ""
    return found[1], found[2]


def _parse_plain(cells: list[str], decimal: str) -> Array | None:
    """The quick way, for a column of bare numbers."""
    text = "|".join(cells)
    if not re.fullmatch(r"[-+0-9eE|.]*" if decimal == "point" else r"[-+0-9eE|,]*", text):
        return None
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return None


def _parse(cell: str, decimal: str) -> float:
    spelling = _SPELLINGS[decimal]
    if not spelling.fullmatch(cell):
        text = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().removeprefix("'")
        if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):  # As accountants write it.
            text = "-" + (negative[1] or negative[2]).strip()
        number = text.removesuffix("%").strip()
        if not spelling.fullmatch(number):
            return math.nan
        return _parse(number, decimal) / (100 if text.endswith("%") else 1)
    digits = cell.replace(",", "") if decimal == "point" else cell.replace(".", "")
    return float(digits.replace(",", ".").replace(" ", "").replace("'", ""))
