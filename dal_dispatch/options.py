"""Lists the settings as options, from which flags, ROS parameters and launch arguments are made."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_type_hints

from dal_dispatch.settings import Settings

EARLIER_NAMES = {"power_flow": "ac"}  # of renamed settings. They still work everywhere.


@dataclass(frozen=True)
class Option:
    """A setting that can be given as one piece of text."""

    name: str
    kind: Any
    default: Any
    help: str
    absent: str

    @property
    def default_text(self) -> str:
        if isinstance(self.default, bool):
            return str(self.default).lower()
        if isinstance(self.default, float):
            return f"{self.default:g}"
        return self.absent or ("none" if self.default == () else str(self.default))


def options(kind: type[Settings]) -> dict[str, Option]:
    """Return the settings that are flags, ROS parameters and launch arguments, by name."""
    hints = get_type_hints(kind)
    found = {}
    for item in dataclasses.fields(kind):
        if not item.metadata:
            continue
        name = item.name
        about = item.metadata
        found[name] = Option(name, hints[name], item.default, about["help"], about["absent"])
        if earlier := EARLIER_NAMES.get(name):
            text = f"the earlier name of {name}"
            found[earlier] = dataclasses.replace(found[name], name=earlier, help=text)
    return found


def with_current_names(values: Mapping[str, Any]) -> dict[str, Any]:
    """Replace the earlier names of settings. Where both names are given, the current one wins."""
    renamed = dict(values)
    for name, earlier in EARLIER_NAMES.items():
        if earlier in renamed:
            renamed.setdefault(name, renamed.pop(earlier))
    return renamed
