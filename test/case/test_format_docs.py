"""Keeps docs/case-format.md and docs/time-series.md true."""

import dataclasses
import math
import re
from pathlib import Path

import pytest

from dal_dispatch.case import document, tree, validation
from dal_dispatch.case.model import Unit
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.schema import KEYS, SECTIONS, CaseFile, Source
from dal_dispatch.case.series import profiles, table

DOCS = Path(__file__).parents[2] / "docs"
FORMAT = (DOCS / "case-format.md").read_text(encoding="utf-8")
SERIES = (DOCS / "time-series.md").read_text(encoding="utf-8")


def spelled(default):
    """A default as the table gives it, or None where the table explains it in words."""
    if default is dataclasses.MISSING:
        return "required"
    if isinstance(default, bool):
        return str(default).lower()
    if isinstance(default, int | float):
        return "unlimited" if default == math.inf else f"{default:g}"
    return None


def test_the_table_has_every_field_with_its_default():
    rows = re.findall(r"^\| ([a-z ]+) \| `(\w+)` \|.*?\| (.+?) \|", FORMAT, re.MULTILINE)
    listed = {(section, key): default for section, key, default in rows}
    shared = {field.name for field in dataclasses.fields(Unit)}
    declared = {}
    for section, record in {"case": CaseFile, "profiles": Source, **SECTIONS}.items():
        for field in dataclasses.fields(record):
            place = "every unit" if issubclass(record, Unit) and field.name in shared else section
            declared[place, KEYS.get(field.name, field.name)] = spelled(field.default)
    assert listed.keys() == declared.keys()
    for key, default in declared.items():
        assert listed[key] == default if default else listed[key] != "required", key


@pytest.mark.parametrize(
    ("page", "row"),
    [
        (FORMAT, f"YAML file | {document.MAX_MB} MB"),
        (FORMAT, f"YAML file | {document.MAX_PROBLEMS} |"),
        (FORMAT, f"Nesting | {tree.MAX_DEPTH} "),
        (FORMAT, f"expanded | {tree.MAX_VALUES:,} "),
        (FORMAT, f"Buses | {validation.MAX_BUSES:,} "),
        (FORMAT, f"`horizon` | {validation.MAX_HORIZON:,} "),
        (FORMAT, f"`steps` | {validation.MAX_STEPS:,} "),
        (SERIES, f"CSV file | {table.MAX_MB} MB"),
        (SERIES, f"Rows | {table.MAX_ROWS:,} "),
        (SERIES, f"header | {table.MAX_TITLE_ROWS} "),
        (SERIES, f"resampling | {profiles.MAX_VALUES:,} "),
    ],
    ids=lambda text: text[:12],
)
def test_limits_are_stated(page, row):
    assert row in page


def test_the_first_examples_load_together(tmp_path):
    case, day = (re.search(r"```\w*\n(.*?)```", page, re.DOTALL)[1] for page in (FORMAT, SERIES))
    (tmp_path / "case.yaml").write_text(case + "profiles: profiles.csv\n")
    (tmp_path / "profiles.csv").write_text(day)
    assert load_case(tmp_path).profiles.columns["sun"][23:25].tolist() == [0, 0.5]
