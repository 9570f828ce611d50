"""Describes the public surface as plain data. The releases' own answers are in format1/."""

import argparse
import dataclasses
import functools
import importlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path

from dal_dispatch.cli.main import COMMANDS

FORMAT1 = Path(__file__).parent / "format1"
RELEASES = {"1.0.0": FORMAT1, "1.1.0": FORMAT1 / "v1.1.0"}


def stored_json(release, name):
    return json.loads((RELEASES[release] / name).read_text(encoding="utf-8"))


def plain(value):
    """A value as JSON would hold it."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def flags_of(command):
    """A command's arguments: how many values each takes, whether it must be given, its default."""
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"dal_dispatch.cli.{COMMANDS[command][0]}").add_arguments(parser)
    places = (f"argument {number}" for number in range(1, 10))
    return {
        flag: [action.nargs, action.required, plain(action.default)]
        for action in parser._actions
        for flag in action.option_strings or [next(places)]
    }


def parameters_of(name):
    """The parameters of `module:name`: the name and kind of each, and its default if it has one."""
    module, path = name.split(":")
    target = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    return [
        [each.name, each.kind.name, *([] if each.default is each.empty else [plain(each.default)])]
        for each in inspect.signature(target).parameters.values()
    ]
