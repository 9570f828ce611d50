"""Entries of a user's file as frozen records, whose types say which numbers make sense."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias, get_args, get_type_hints

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import printable

MAX_MAGNITUDE = 1e12

Fault: TypeAlias = tuple[str, str]  # a field, and what is wrong with it


class Rule(NamedTuple):
    """What a number may be. A plain `float` is a size: zero or more."""

    signed: bool = False
    positive: bool = False
    fraction: str = ""  # what it is called, if it runs from 0 to 1
    within: tuple[float, float] | None = None
    if_negative: str = ""


Signed: TypeAlias = Annotated[float, Rule(signed=True)]
Positive: TypeAlias = Annotated[float, Rule(positive=True)]


class Entry:
    """A base for dataclasses. A number that could not be read is NaN, and breaks no check."""

    keys: ClassVar[Mapping[str, str]] = {}  # of the fields that a file spells differently
    named_by: ClassVar[tuple[str, ...]] = ("id",)
    ordered: ClassVar[tuple[tuple[str, str], ...]] = ()  # the first may not exceed the second

    def __init_subclass__(cls) -> None:
        cls.__repr__ = _describe  # type: ignore[method-assign, assignment]

    @classmethod
    def label_for(cls, *ids: str) -> str:
        """What messages call an entry: `storage battery7`, `line 4-5`."""
        kind = getattr(cls, "kind", cls.__name__.lower()).replace("_", " ")
        return f"{kind} {'-'.join(printable(id) or '?' for id in ids)}"

    @property
    def label(self) -> str:
        return self.label_for(*(getattr(self, name) for name in self.named_by))

    @property
    def profile_names(self) -> dict[str, str]:
        """The profiles that it follows, by field."""
        return {key: name for key, name in vars(self).items() if key.endswith("profile") and name}

    def profile_fault(self, name: str, values: Array) -> str | None:
        """Why it cannot follow a profile with these values, if it cannot."""
        return None

    def faults(self) -> Iterator[Fault]:
        """What is wrong with the entry in itself."""
        sound = {}
        for key, value in vars(self).items():
            if isinstance(value, int | float):
                if fault := number_fault(type(self), key, value):
                    yield key, fault
                else:
                    sound[key] = value
        for low, high in self.ordered:
            if (least := sound.get(low, math.nan)) > (most := sound.get(high, math.nan)):
                yield low, f"{low} is {least:g}, above {high} of {most:g}. Change either."
                break


def added_key(default: Any) -> Any:
    """Declare a field that a released kind of entry has gained.

    Fingerprints and run folders recognise a case by the `repr` of its entries. Such a field shows
    there only if it is set, so a case that does not use the key is still the case that it was.
    """
    return dataclasses.field(default=default, metadata={"is_added": True})


def _describe(entry: Any) -> str:
    """Return a dataclass's usual `repr`, without the added keys that have their default."""
    pairs = [
        f"{field.name}={getattr(entry, field.name)!r}"
        for field in dataclasses.fields(entry)
        if field.repr
        and not (field.metadata.get("is_added") and getattr(entry, field.name) == field.default)
    ]
    return f"{type(entry).__qualname__}({', '.join(pairs)})"


def number_fault(record: type, key: str, value: float) -> str | None:
    """What is wrong with a number for a record's field, if anything."""
    if math.isnan(value) or (math.isinf(value) and value == getattr(record, key, None)):
        return None
    rule = _rules(record)[key]
    if rule.within and not rule.within[0] <= value <= rule.within[1]:
        fault = "but it runs from {:,} to {:,}. Choose a value in that range.".format(*rule.within)
    elif rule.fraction and not 0 <= value <= 1:
        fix = f"Did you mean {value / 100:g}?" if 1 < value <= 100 else "Give a fraction."
        fault = f"but {rule.fraction} runs from 0 to 1. {fix}"
    elif abs(value) > MAX_MAGNITUDE:
        fault = f"beyond the limit of {MAX_MAGNITUDE:g}. Give a realistic, finite value."
    elif rule.positive and value <= 0:
        fault = "but it must be positive. Give a value above 0."
    elif not rule.signed and value < 0:
        fault = rule.if_negative or f"but it is a size and has no sign. Did you mean {-value:g}?"
    else:
        return None
    return f"{key} is {value:g}, {fault}"


@functools.cache
def _rules(record: Any) -> dict[str, Rule]:
    def find(hint: Any) -> Rule | None:
        return (
            hint if isinstance(hint, Rule) else next(filter(None, map(find, get_args(hint))), None)
        )

    hints = get_type_hints(record, include_extras=True)
    return {name: find(hint) or Rule() for name, hint in hints.items()}
