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
    """Load the setting `plant_case`, in the order of `case`. Without it, return `case` itself."""
    if (path := settings.plant_case) is None:
        return case
    is_shipped = not path.exists() and path.name in shipped_cases()
    true = load_case(path.name if is_shipped else path)
    try:
        return aligned(true, case)
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None


def aligned(true: Case, case: Case) -> Case:
    """Return the case `true` with its buses, lines and units in the order that they have in `case`.

    It keeps its own values and limits, but takes the subsystems, the horizon and the voltage band
    of the whole network from `case`. Raises InputError if the two do not describe the same network.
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
    """Return a stand-in for a unit that the plant lacks. It has no power and needs no energy."""
    zeros: dict[str, Any] = dict.fromkeys(unit.profile_names)
    for key, value in vars(unit).items():
        if value and (key.endswith(("_kw", "_kvar")) or key == "energy_kwh"):
            zeros[key] = 0.0
    return replace(unit, **zeros)


def _ends(line: Line) -> str:
    return f"{printable(line.from_bus)} to {printable(line.to_bus)}"


def _names(case: Case, section: str) -> Counter[str]:
    if section == "lines":
        return Counter(_ends(line) for line in case.lines)
    return Counter(entry.id for entry in getattr(case, section))


def _mismatches(true: Case, case: Case) -> Iterator[str]:
    if true.step_minutes != case.step_minutes:
        yield (
            f"step_minutes is {true.step_minutes:g}, but {case.step_minutes:g} for the controllers."
            " Make them the same."
        )
    for section in ("buses", "lines", *UNIT_SECTIONS):
        own, theirs = _names(true, section), _names(case, section)
        if extra := list(own - theirs):
            yield (
                f"its {section} include {listing(extra)}, which the controllers' case lacks. Give"
                " what they do not know of as load at one of their buses."
            )
        if section in ("buses", "lines", "grid") and (missing := list(theirs - own)):
            yield f"its {section} lack {listing(missing)} of the controllers' case. Add them."
