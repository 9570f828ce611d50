"""Loads the HTML templates of the report and of the live page."""

import functools
from pathlib import Path

import jinja2

from dal_dispatch.documents.text import printable


def templates(*folders: Path) -> jinja2.Environment:
    """The templates in these folders, and then the report's. They escape every value."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([*folders, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = functools.partial(printable, width=400)
    return environment
