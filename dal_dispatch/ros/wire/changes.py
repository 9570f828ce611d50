"""A change during a run as names and values, the form that `send` and `ros2 param set` take."""

from collections.abc import Mapping
from typing import Any

from dal_dispatch.documents.document import read_scalar
from dal_dispatch.documents.text import quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.messages import Change
from dal_dispatch.settings import CHANGEABLE, link_problems

LISTS = {
    "links_down": "links that carry nothing, such as a:b,b:c",
    "units_down": "units that have tripped, separated by commas",
}
NAMES = (*CHANGEABLE, *LISTS)


def change_from(given: Mapping[str, Any]) -> Change:
    """Make a change from names and values, or raise InputError.

    Whether its links and units exist is checked later, by the plant.
    """
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in NAMES:
            raise InputError(f"{quote(name)} cannot change during a run. {suggest(name, NAMES)}")
        try:
            if name in CHANGEABLE:
                values[name] = read_scalar(str(value).strip(), float)
            elif name == "units_down":
                values[name] = _items(value)
            else:
                values[name] = _links(value)
        except ValueError as error:
            raise InputError(f"{name} is {quote(str(value))}, {error}") from None
    if problems := link_problems({name: values[name] for name in CHANGEABLE if name in values}):
        raise InputError(*problems)
    return Change(**values)


def _items(value: Any) -> list[str]:
    if value is None:
        raise ValueError("which is no list. Give an empty text for none.")
    parts = str(value).split(",") if isinstance(value, (str, int, float)) else value
    return [item for part in parts if (item := str(part).strip())]


def _links(value: Any) -> list[list[str]]:
    links = [[end.strip() for end in item.split(":")] for item in _items(value)]
    if any(len(link) != 2 for link in links):
        raise ValueError("but a link is two subsystems with a colon between them, such as a:b.")
    return links
