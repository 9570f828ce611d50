"""Finds the phases that an unbalanced case uses, but does not have or does not feed."""

from collections.abc import Iterator

import numpy as np

from dal_dispatch.case import admittance
from dal_dispatch.case.model import Case, Line, bus_owners
from dal_dispatch.case.validation import Problem, entries
from dal_dispatch.documents.text import listing, printable
from dal_dispatch.units.connection import NEUTRAL


def find_missing_phases(case: Case) -> Iterator[Problem]:
    """Every line, load or unit on a conductor that its bus lacks."""
    phases = case.bus_phases
    for index, line in enumerate(case.lines):
        for bus, used in zip((line.from_bus, line.to_bus), line.conductors, strict=True):
            if not set(used) <= set(phases[bus]):
                yield Problem(
                    ("lines", index),
                    f"{line.label}: it has the phases {used}, but bus {printable(bus)} has only"
                    f" {phases[bus]}. Give the line its phases. To put the load of a bus on one"
                    " phase, write phase there, and not phases.",
                )
    for section, index, entry in entries(case):
        if section == "lines":
            continue
        bus = entry.id if section == "buses" else entry.bus
        has = f"bus {printable(bus)} has only {phases[bus]}"
        live = phases[bus].replace(NEUTRAL, "")
        fault = None
        if not set(entry.phase or "") <= set(phases[bus]):
            fault = f"phase is {entry.phase}, but {has}. Choose among those."
        elif (entry.phase or phases[bus]) == NEUTRAL and section != "shunts":
            fault = "it is on the neutral alone. Name a phase beside it, as in an."
        elif getattr(entry, "connection", None) == "delta" and len(live) < 2:
            fault = f"connection is delta, but {has}. Leave connection out."
        if fault:
            yield Problem((section, index, "phase"), f"{entry.label}: {fault}")


def find_singular_impedances(case: Case) -> Iterator[Problem]:
    """Every impedance matrix that has no inverse, such as one with a zero sequence of 0."""
    kv = {bus.id: case.bus_kv(bus) for bus in case.buses}
    fix = "its impedances leave a path without any. Check the zero-sequence and mutual values."
    for index, line in enumerate(case.lines):
        if _has_singular_impedance(line, kv[line.to_bus]):
            yield Problem(("lines", index), f"{line.label}: {fix}")
    for index, grid in enumerate(case.grid):
        behind = admittance.source_ohm(grid, 3)
        if behind is not None and _is_singular(behind):
            yield Problem(("grid", index), f"{grid.label}: {fix}")


def find_unfed_phases(case: Case) -> Iterator[Problem]:
    """The conductors that no grid connection reaches, at buses that one does reach."""
    from dal_dispatch.case.circuit import Circuit  # SciPy is slow to import

    circuit = Circuit(case)
    is_fed = circuit.reached_from(node for source in circuit.sources for node in source.nodes)
    unfed = np.flatnonzero(~is_fed & np.isin(circuit.node_bus, circuit.node_bus[is_fed]))
    if unfed.size:
        names = [f"{phase} at {bus}" for bus, phase in (circuit.nodes[node] for node in unfed)]
        yield Problem(
            ("buses", int(circuit.node_bus[unfed[0]])),
            f"no grid connection feeds these phases: {listing(names)}. A line has all three"
            " unless it names its phases, so name those of every line of a lateral.",
        )


def find_cut_neutrals(case: Case) -> Iterator[Problem]:
    """The boundary lines with a neutral wire, on whose power and angle nobody could agree."""
    owner = bus_owners(case)
    for index, line in enumerate(case.lines):
        if owner[line.from_bus] != owner[line.to_bus] and NEUTRAL in line.conductors[1]:
            yield Problem(
                ("lines", index),
                f"{line.label}: a neutral wire cannot cross from one subsystem to another. Put"
                " both buses into one, or give the cable as three phases with r0_ohm and x0_ohm.",
            )


@admittance.remembered
def _has_singular_impedance(line: Line, kv: float) -> bool:
    if line.windings:
        return _is_singular(admittance.short_circuit_pu(line))
    ohm = admittance.series_ohm(line, len(line.conductors[0]))
    return not admittance.is_switch(line, kv) and _is_singular(ohm)


def _is_singular(matrix: np.ndarray) -> bool:
    return len(matrix) > 1 and np.linalg.cond(matrix) > 1e12
