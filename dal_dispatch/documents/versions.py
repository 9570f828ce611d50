"""The number of this release, and the one check of a stored file's format version."""

from dal_dispatch.documents.document import Document
from dal_dispatch.errors import InputError

RELEASE = (1, 2, 0)  # as in setup.py and package.xml


def check_format(place: object, what: str, found: int, newest: int) -> None:
    """Stop at a file whose keys may mean something else. Every released format opens."""
    if not 1 <= found <= newest:
        fix = "Upgrade dal_dispatch." if found > newest else f"Write format: {newest}."
        cause = f"the {what} is in format {found}, but this version reads format {newest}"
        raise InputError(f"{place}: {cause}. {fix}")


def check_format_key(document: Document, what: str, newest: int) -> None:
    """The same for the key `format` of a YAML file, if it has one."""
    node = document.root.find("format")
    if node is not document.root and (found := document.convert(node, int, "format")) is not None:
        check_format(f"{document.path}:{node.line}", what, found, newest)
