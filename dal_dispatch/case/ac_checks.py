"""Finds what a case lacks for the AC equations."""

import math
from collections.abc import Iterator

from dal_dispatch.case import admittance, phase_checks
from dal_dispatch.case.model import Case, Line
from dal_dispatch.case.validation import Problem, entries
from dal_dispatch.documents.text import listing
from dal_dispatch.graph import components, graph_of

_SAME_VOLTAGE = 1e-6  # relative


def find_ac_problems(case: Case) -> Iterator[Problem]:
    """All that keeps an otherwise sound case from being dispatched under `network: ac`."""
    yield from find_power_flow_problems(case)
    yield from _unheld_islands(case)
    yield from phase_checks.find_cut_neutrals(case)


def find_power_flow_problems(case: Case) -> Iterator[Problem]:
    """Yield all that keeps a case from a power flow. An island without a grid is no obstacle."""
    missing = list(_missing_values(case))
    yield from missing
    yield from _conflicting_voltages(case)
    if case.is_unbalanced and not missing:
        singular = list(phase_checks.find_singular_impedances(case))
        yield from singular or phase_checks.find_unfed_phases(case)


def _missing_values(case: Case) -> Iterator[Problem]:
    if case.base_kv is None:
        yield Problem(
            ("base_kv",), "the AC power flow needs base_kv. Add the line-to-line voltage in kV."
        )
    for index, line in enumerate(case.lines):
        if not line.has_impedance:
            keys = " and ".join(key for key in ("r_ohm", "x_ohm") if getattr(line, key) is None)
            yield Problem(
                ("lines", index),
                f"{line.label}: the AC power flow needs {keys}."
                " Add the impedance in ohms, or 0 for a switch.",
            )


def switches(case: Case) -> dict[int, Line]:
    """The lines with no impedance to speak of, by their place in the case."""
    kv = {bus.id: bus.base_kv or case.base_kv or 1.0 for bus in case.buses}
    return {
        number: line
        for number, line in enumerate(case.lines)
        if admittance.is_switch(line, kv[line.to_bus])
    }


def _unheld_islands(case: Case) -> Iterator[Problem]:
    ids = [bus.id for bus in case.buses]
    held = {unit.bus for unit in case.units if unit.held_voltage_pu is not None}
    for island in components(graph_of(ids, case.lines)):
        buses = [ids[node] for node in island]
        if held.isdisjoint(buses):
            noun = "buses" if len(buses) > 1 else "bus"
            yield Problem(
                ("buses", island[0]),
                f"nothing holds the voltage of the island of {noun}"
                f" {listing(buses)}. Join it to the rest with a line, or add a grid connection"
                " at the bus that forms its grid.",
            )


def _conflicting_voltages(case: Case) -> Iterator[Problem]:
    """Find the loops and grid connections that ask for two different voltages at one bus.

    A line without impedance fixes the ratio of its ends' voltages, so nothing else may.
    """
    first = {bus.id: (bus.id, 1.0) for bus in case.buses}  # a tied bus, and the ratio to it
    tied = {bus.id: [bus.id] for bus in case.buses}
    for index, line in switches(case).items():
        start, at_from = first[line.from_bus]
        end, at_to = first[line.to_bus]
        factor = at_from / line.ratio / at_to
        if start != end:
            if len(tied[start]) < len(tied[end]):
                start, end = end, start
                factor = 1 / factor
            first |= {bus: (start, first[bus][1] * factor) for bus in tied[end]}
            tied[start] += tied.pop(end)
        elif not math.isclose(factor, 1, rel_tol=_SAME_VOLTAGE):
            yield Problem(
                ("lines", index),
                f"{line.label}: it closes a loop without impedance whose tap ratios differ, which"
                " is a short circuit. Give the transformers their impedance.",
            )
    holders: dict[str, tuple[str, float]] = {}
    for section, index, entry in entries(case):
        if (held_pu := getattr(entry, "held_voltage_pu", None)) is None:
            continue
        if entry.r_ohm or entry.x_ohm:
            continue
        group, factor = first[entry.bus]
        other, group_pu = holders.setdefault(group, (entry.label, held_pu / factor))
        if not math.isclose(held_pu, group_pu * factor, rel_tol=_SAME_VOLTAGE):
            yield Problem(
                (section, index, "voltage_pu"),
                f"{entry.label}: voltage_pu is {held_pu:g}, but {other} holds this bus at"
                f" {group_pu * factor:.7g} with no impedance in between. Make them agree.",
            )
