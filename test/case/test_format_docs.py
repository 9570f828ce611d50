"""Keeps docs/case-format.md and docs/time-series.md true."""

import dataclasses
import math
import re
from pathlib import Path

import pytest

from dal_dispatch.case import model, validation
from dal_dispatch.case.model import SECTIONS
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.schema import CaseFile
from dal_dispatch.documents import document, yaml_tree
from dal_dispatch.series import files as profiles
from dal_dispatch.series import formats, json_table, layout
from dal_dispatch.series.profiles import MAX_STEPS
from dal_dispatch.series.source import Source
from dal_dispatch.units import rows
from dal_dispatch.units.unit import Unit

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
        return "unlimited" if abs(default) == math.inf else f"{default:g}"
    return None


def test_the_table_has_every_field_with_its_default():
    found = re.findall(r"^\| ([a-z_ ]+) \| `(\w+)` \|.*?\| (.+?) \|", FORMAT + SERIES, re.MULTILINE)
    listed = {(section, key): default for section, key, default in found}
    shared = {field.name for field in dataclasses.fields(Unit)}
    declared = {}
    for section, record in {"case": CaseFile, "profiles": Source, **SECTIONS}.items():
        for field in dataclasses.fields(record):
            place = "every unit" if issubclass(record, Unit) and field.name in shared else section
            key = getattr(record, "keys", {}).get(field.name, field.name)
            default = field.default if field.default_factory is dataclasses.MISSING else None
            if place == "every unit" and default != getattr(Unit, key, default):
                place = section
            declared[place, key] = spelled(default)
    assert listed.keys() == declared.keys()
    for key, default in declared.items():
        assert listed[key] == default if default else listed[key] != "required", key


@pytest.mark.parametrize(
    ("page", "row"),
    [
        (FORMAT, f"YAML file | {document.MAX_MB} MB"),
        (FORMAT, f"YAML file | {document.MAX_PROBLEMS} |"),
        (FORMAT, f"Nesting | {yaml_tree.MAX_DEPTH} "),
        (FORMAT, f"expanded | {yaml_tree.MAX_VALUES:,} "),
        (FORMAT, f"Buses | {validation.MAX_BUSES:,} "),
        (FORMAT, f"`horizon` | {model.MAX_HORIZON:,} "),
        (FORMAT, f"`steps` | {MAX_STEPS:,} "),
        (SERIES, f"CSV file | {formats.MAX_MB} MB"),
        (SERIES, f"JSON file | {json_table.MAX_MB} MB"),
        (SERIES, f"Rows | {formats.MAX_ROWS:,} "),
        (SERIES, f"header | {layout.MAX_TITLE_ROWS} "),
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


def test_the_examples_of_units_join_the_first_case(tmp_path):
    (tmp_path / "case.yaml").write_text("".join(re.findall(r"```yaml\n(.*?)```", FORMAT, re.S)))
    case = load_case(tmp_path)
    assert case.storage[0].soc_by == {"06:00": 0.7}
    assert (case.flexible_loads[0].opens, case.flexible_loads[0].closes) == ("18:00", "07:00")


def test_the_priorities_are_those_of_the_qp():
    section = FORMAT.partition("## Priorities")[2].partition("\n## ")[0]
    listed = [float(price) for price in re.findall(r"\| ([\d.]+) \|$", section, re.MULTILINE)]
    declared = [value for name, value in vars(rows).items() if name.endswith("_PRIORITY")]
    assert listed == sorted([*declared, 1.0], reverse=True)
