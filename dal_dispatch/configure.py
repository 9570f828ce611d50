"""From a settings file and options given as text, to settings that fit a case."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, get_args, get_origin

import yaml

from dal_dispatch.case.ac_checks import find_ac_problems
from dal_dispatch.case.model import MAX_HORIZON, Case, bus_owners
from dal_dispatch.case.neighbours import link_between
from dal_dispatch.case.scale import Scale, scale_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.document import Document, read_scalar
from dal_dispatch.documents.text import listing, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.options import EARLIER_NAMES, options, with_current_names
from dal_dispatch.plant.plant_case import plant_case_of
from dal_dispatch.settings import RosSettings, Settings

S = TypeVar("S", bound=Settings)
# Other defaults than the declared ones, given the values that the user chose.
Defaults: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any]]

# Tolerance and penalty are multiples of the case's scale.
_DEFAULTS = {"tolerance": 2e-4, "penalty": 1.0, "max_rounds": 10_000}
# The paper's methods creep up to their tolerance and stop there, where admm overshoots it.
_PAPERS_DEFAULTS = {"tolerance": 1e-4, "penalty": 0.15, "max_rounds": 200_000}


def read_settings(
    kind: type[S],
    file: str | os.PathLike[str] | None,
    given: Mapping[str, Any],
    defaults: Defaults | None = None,
) -> S:
    """Settings from a file, then from `given`, whose values may be typed or text."""
    values: dict[str, Any] = {}
    if file:
        document = Document(Path(file))
        if isinstance(document.root.value, dict):
            document.root.value = with_current_names(document.root.value)
        # One file serves both drivers: the simulator passes over what only ROS needs.
        values = document.fields(document.root, RosSettings) if document.root.value else {}
        document.raise_problems()
        known = {item.name for item in dataclasses.fields(kind)}
        values = {name: value for name, value in values.items() if name in known}
    values |= typed_options(kind, given)
    if defaults:
        values = {**defaults(values), **values}
    try:
        return kind(**values)
    except InputError as error:
        # A problem starts with its setting's name; say so if that came from the file.
        in_file = values.keys() - given.keys()
        places = (f"{file}: " if text.split()[0] in in_file else "" for text in error.problems)
        raise InputError(*map(str.__add__, places, error.problems)) from None


def typed_options(kind: type[Settings], given: Mapping[str, Any]) -> dict[str, Any]:
    """Options as values of their settings' types. None counts as not given."""
    values, problems, known = {}, [], options(kind)
    for name, value in given.items():
        if name not in known:
            problems.append(f"{quote(name)} is not a setting. {suggest(name, known)}")
        elif value is not None:
            try:
                values[name] = _convert(value, known[name].kind)
            except ValueError as error:
                problems.append(f"{name} is {quote(str(value))}, {error}")
    if problems:
        raise InputError(*problems)
    return with_current_names(values)


def _convert(value: Any, kind: Any) -> Any:
    if get_origin(kind) is tuple:
        parts = value.split(",") if isinstance(value, str) else value
        return tuple(str(part).strip() for part in parts if str(part).strip())
    if type(None) in get_args(kind):
        kind = get_args(kind)[0]
    converted = read_scalar(str(value).strip(), kind)
    return Path(converted).absolute() if kind is Path else converted


def as_plain(settings: Settings) -> dict[str, Any]:
    """Settings as JSON values. A renamed one stands under both of its names."""

    def without_none(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {
            k: str(v.absolute()) if isinstance(v, Path) else v for k, v in pairs if v is not None
        }

    plain = dict(json.loads(json.dumps(dataclasses.asdict(settings, dict_factory=without_none))))
    return plain | {earlier: plain[name] for name, earlier in EARLIER_NAMES.items()}


def write_settings(settings: Settings, path: Path) -> None:
    """Write a settings file. It keeps the earlier names, which users' programs read and edit."""
    plain = {name: value for name, value in as_plain(settings).items() if name not in EARLIER_NAMES}
    path.write_text(yaml.safe_dump(plain, sort_keys=False, allow_unicode=True), encoding="utf-8")


def fit(case: Case, settings: S, *, has_sites: bool = False) -> tuple[Case, S]:
    """Check settings against a case, and fill in the defaults that depend on it."""
    if problems := [*_mismatches(case, settings), *_odd_failures(case, settings, has_sites)]:
        raise InputError(*problems)
    case = dataclasses.replace(
        case, horizon=settings.horizon or case.horizon, network=settings.network or case.network
    )
    if (band := settings.voltage_band) != Settings.voltage_band:
        case = dataclasses.replace(case, voltage_min_pu=1 - band, voltage_max_pu=1 + band)
    from dal_dispatch.qp.solvers import require_solvers  # slow to import, and `send` needs none

    require_solvers(settings.solver)
    if case.network == "ac" and (found := [f"{case.name}: {m}" for _, m in find_ac_problems(case)]):
        raise InputError(*found)
    true = plant_case_of(case, settings)
    if true.network != case.network:
        settings = dataclasses.replace(settings, power_flow=True)
    if settings.power_flow or case.network == "ac":
        from dal_dispatch.plant.power_flow import AcNetwork

        # This says what the case lacks, before anything is started.
        AcNetwork(case if case.network == "ac" else true)
    return case, with_defaults(settings, case, scale_of(case), len(case.subsystems))


def with_defaults(settings: S, case: Case, scale: Scale, subsystems: int) -> S:
    """Fill in what was not chosen. One subsystem's part of a case gives the same as the whole."""
    deadline_s = settings.deadline_s or case.step_minutes * 60 / settings.speed_up / 2
    period_ms = 20.0 if settings.mode == "async" else 50.0
    if isinstance(settings, RosSettings):  # many nodes on few cores must not flood each other
        period_ms *= max(1, subsystems / 10)
    period_ms = settings.period_ms or period_ms
    usual = _PAPERS_DEFAULTS if settings.algorithm in ("dal", "acdal") else _DEFAULTS
    if case.network == "ac":  # nothing promises that more rounds would help
        usual = usual | {"max_rounds": 1000}
    defaults: dict[str, Any] = {
        "steps": case.steps,
        "horizon": case.horizon,
        "network": case.network,
        "tolerance": 1.0 if settings.stop == "paper" else usual["tolerance"] * scale.power_kw,
        "penalty": usual["penalty"] * scale.price / scale.power_kw,
        "max_rounds": usual["max_rounds"],
        "deadline_s": deadline_s,
        "silence_s": min(deadline_s / 4, max(5.0, _longest_chance_silence_s(settings, period_ms))),
        "period_ms": period_ms,
    }
    missing = {name: value for name, value in defaults.items() if getattr(settings, name) is None}
    return dataclasses.replace(settings, **missing)


def for_site(settings: RosSettings, part: Slice) -> RosSettings:
    """Fill in what was not chosen for a site in the field, which runs by the clock without end."""
    settings = dataclasses.replace(
        settings, clock="wall", from_now=False, steps=settings.steps or 0
    )
    period_s = part.case.step_minutes * 60 / settings.speed
    if (settings.deadline_s or 0) >= period_s:
        raise InputError(
            f"deadline_s is {settings.deadline_s:g}, but a site's step ends after {period_s:g} s."
            " Give a shorter deadline, or leave it out."
        )
    if settings.replan_s is None:
        settings = dataclasses.replace(settings, replan_s=max(period_s / 30, 0.2))
    return with_defaults(settings, part.case, part.scale, len(part.graph.neighbours))


def _longest_chance_silence_s(settings: Settings, period_ms: float) -> float:
    """A silence that the link model produces only once in a billion tries."""
    longest_ms = 0.0
    for link in (
        settings.of_link(()),
        *(settings.of_link(item.between) for item in settings.links),
    ):
        if link.loss and link.stays_lost < 1:
            longest_ms = max(longest_ms, period_ms * math.log(1e-9) / math.log(link.stays_lost))
        longest_ms = max(longest_ms, 4 * link.delay_ms)
    return longest_ms / 1000


def _mismatches(case: Case, settings: Settings) -> Iterator[str]:
    if (settings.horizon or 1) > MAX_HORIZON:
        yield f"horizon is {settings.horizon}, above the limit of {MAX_HORIZON}. Use longer steps."
    if (settings.network or case.network) == "ac" and settings.algorithm in ("dal", "acdal"):
        yield (
            f"algorithm {settings.algorithm} is the paper's, and knows its transport model alone."
            " Use admm, or set network to transport."
        )
    dated = len(case.profiles) if case.profiles.start else 0
    if dated and settings.steps is not None and not 0 < settings.steps <= dated:
        yield f"steps is {settings.steps}, but the dated profiles last for 1 to {dated}."

    names = [item.name for item in settings.subsystems]
    names += [item.subsystem for item in settings.outages if item.subsystem]
    for name in [*names, *getattr(settings, "rigs", ())]:
        if name not in case.subsystems:
            yield f"settings: there is no subsystem {quote(name)}. {suggest(name, case.subsystems)}"
    units = [unit.id for unit in case.units]
    for outage in settings.outages:
        if outage.unit and outage.unit not in units:
            yield f"settings: there is no unit {quote(outage.unit)}. {suggest(outage.unit, units)}"

    owner = bus_owners(case)
    lines = {link_between(line.from_bus, line.to_bus) for line in case.lines}
    links = {link_between(owner[a], owner[b]) for a, b in lines if owner[a] != owner[b]}
    named = [item.between for item in settings.links] + [o.link for o in settings.outages if o.link]
    for pairs, known, what in (
        (named, links, "neighbouring subsystems"),
        ([item.between for item in settings.lines], lines, "buses joined by a line"),
    ):
        for pair in pairs:
            if len(pair) != 2 or link_between(*pair) not in known:
                yield f"settings: [{listing(pair)}] are not two {what}. Check the case."


def _odd_failures(case: Case, settings: Settings, has_sites: bool) -> Iterator[str]:
    grids = [unit.id for unit in case.grid]
    for failure in settings.failures:
        what, known = "controlled unit", [unit.id for unit in case.units if unit.id not in grids]
        if failure.kind == "stuck":
            metered = [bus for bus, kw in case.nominal_load_kw.items() if kw]
            what, known = "sensor at", sorted({*grids, *metered, *(x.bus for x in case.units)})
        elif failure.kind == "killed":
            what, known = "subsystem", list(case.subsystems)
            if not has_sites:
                yield "settings: only a site can be killed. Use `simulate --field`, or an outage."
        elif failure.kind == "late" and not has_sites:
            yield "settings: a unit can only be late within a site's step. Use `simulate --field`."
        if failure.of not in known:
            yield f"settings: there is no {what} {quote(failure.of)}. {suggest(failure.of, known)}"
