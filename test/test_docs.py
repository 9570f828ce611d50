"""The manual's examples run, its links lead somewhere, and its settings are the product's."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dal_dispatch.options import options
from dal_dispatch.results.tables import COLUMNS
from dal_dispatch.settings import RosSettings

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


@pytest.mark.parametrize(
    ("page", "language"), [(p, x) for p in PAGES for x in ("sh", "python") if blocks(p, x)]
)
def test_examples_run(page, language, tmp_path):
    for folder in ("examples", "config"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    script = "\n".join(blocks(page, language))
    prelude = 'dal-dispatch() { "$PYTHON" -m dal_dispatch "$@"; }\n'
    command = (
        ["bash", "-e", "-c", prelude + script]
        if language == "sh"
        else [sys.executable, "-c", script]
    )
    environment = os.environ | {"PYTHON": sys.executable}
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    if page == "tutorial.md":  # its rounds vary a little between machines, but its costs do not
        quoted = re.findall(r"^(?:cost|curtailed|  load) .*", PAGES[page].read_text(), re.M)
        assert len(quoted) == 4
        assert [line for line in quoted if line not in done.stdout] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


def test_the_settings_page_lists_every_setting_as_it_is_declared():
    rows = re.findall(r"^\| `(\w+)` \| (.*) \| (.*) \|$", PAGES["settings.md"].read_text(), re.M)
    assert [name for name, *_ in rows] == list(options(RosSettings))
    for name, meaning, default in rows:
        option = options(RosSettings)[name]
        assert (meaning.lower().startswith(option.help.lower()), default) == (
            True,
            option.default_text,
        )


def test_the_results_page_names_every_column():
    named = set(re.findall(r"`(\w+)`", PAGES["results.md"].read_text()))
    assert {column for columns in COLUMNS.values() for column in columns.split()} <= named
