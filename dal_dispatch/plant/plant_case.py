"""The case that a simulated plant follows, while the controllers believe another."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dal_dispatch.case.ac_checks import find_ac_problems
from dal_dispatch.case.model import UNIT_SECTIONS, Case, Line
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.shipped import shipped_cases
from dal_dispatch.documents.text import listing, printable
from dal_dispatch.errors import InputError
from dal_dispatch.settings import Settings
from dal_dispatch.units.unit import Unit


def plant_case_of(case: Case, settings: Settings) -> Case:
    """The setting `plant_case`, in the order of the controllers' case, or else that case itself."""
    if (path := settings.plant_case) is None:
        return case
    true = load_case(path.name if not path.exists() and path.name in shipped_cases() else path)
    try:
        return aligned(true, case)
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None


def aligned(true: Case, case: Case) -> Case:
    """A case with the buses, lines and units of another in the same order, and its own values.

    The limits that a run is judged by stay its own, except for the voltage band of the whole case.
    """
    if problems := list(_mismatches(true, case)):
        raise InputError(*problems)
    entries: dict[str, Any] = {}
    for section in ("buses", *UNIT_SECTIONS):
        by_id = {entry.id: entry for entry in getattr(true, section)}
        entries[section] = tuple(by_id.get(x.id) or _absent(x) for x in getattr(case, section))
    parallel = defaultdict(list)
    for line in true.lines:
        parallel[_ends(line)].append(line)
    true = replace(
        true,
        **entries,
        lines=tuple(parallel[_ends(line)].pop(0) for line in case.lines),
        subsystems=case.subsystems,
        horizon=case.horizon,
        network="ac" if "ac" in (true.network, case.network) else "transport",
        voltage_min_pu=case.voltage_min_pu,
        voltage_max_pu=case.voltage_max_pu,
    )
    if true.network == "ac" and (problems := [text for _, text in find_ac_problems(true)]):
        raise InputError(*problems)
    return true


def _absent(unit: Unit) -> Unit:
    """A unit that the plant lacks still answers, but has no power and no needs."""
    nothing: dict[str, Any] = dict.fromkeys(unit.profile_names)
    for key, value in vars(unit).items():
        if value and (key.endswith(("_kw", "_kvar")) or key == "energy_kwh"):
            nothing[key] = 0.0
    return replace(unit, **nothing)


def _ends(line: Line) -> str:
    return f"{printable(line.from_bus)} to {printable(line.to_bus)}"


def _mismatches(true: Case, case: Case) -> Iterator[str]:
    if true.step_minutes != case.step_minutes:
        yield (
            f"step_minutes is {true.step_minutes:g}, but {case.step_minutes:g} for the controllers."
            " Make them the same."
        )
    for section in ("buses", "lines", *UNIT_SECTIONS):
        own, theirs = (
            Counter(_ends(x) if section == "lines" else x.id for x in getattr(one, section))
            for one in (true, case)
        )
        if extra := list(own - theirs):
            yield (
                f"its {section} include {listing(extra)}, which the controllers' case lacks. Give"
                " what they do not know of as load at one of their buses."
            )
        if section in ("buses", "lines", "grid") and (missing := list(theirs - own)):
            yield f"its {section} lack {listing(missing)} of the controllers' case. Add them."
