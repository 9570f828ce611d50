"""The flags that follow from the settings."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, get_args, get_origin

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.configure import Defaults, S, fit, read_settings
from dal_dispatch.options import Option, options
from dal_dispatch.settings import Settings


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        nargs="?",
        default="pge69",
        help="a case's file or folder, or a shipped case (default: pge69)",
    )


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="run folder (default: a new one under runs/)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")


def add_settings(
    parser: argparse.ArgumentParser, kind: type[Settings], *, with_file: bool = True
) -> None:
    group = parser.add_argument_group("settings")
    if with_file:
        group.add_argument(
            "--settings", metavar="FILE", help="a YAML file of settings; flags override it"
        )
    for option in options(kind).values():
        add_setting(group, option)


def add_setting(group: "argparse._ArgumentGroup", option: Option) -> None:
    flag = "--" + option.name.replace("_", "-")
    text = f"{option.help} (default: {option.default_text})"
    if option.kind in (bool, bool | None):
        group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
    elif get_origin(option.kind) is Literal:
        group.add_argument(flag, metavar="|".join(get_args(option.kind)), help=text)
    else:
        group.add_argument(flag, metavar="A,B" if option.default == () else "X", help=text)


def given_settings(args: argparse.Namespace, kind: type[Settings]) -> dict[str, object]:
    return {name: value for name in options(kind) if (value := getattr(args, name)) is not None}


def as_flags(given: Mapping[str, object]) -> list[str]:
    """The flags from which `given_settings` gets these values."""
    flags = []
    for name, value in given.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            flags.append(f"--{flag}={value}")
    return flags


def case_and_settings(
    args: argparse.Namespace, kind: type[S], defaults: Defaults | None = None
) -> tuple[Case, S]:
    settings = read_settings(kind, args.settings, given_settings(args, kind), defaults)
    return fit(load_case(args.case), settings)
