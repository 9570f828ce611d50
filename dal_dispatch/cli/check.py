"""`dal-dispatch check`: lists every problem in a case, or sums up a sound one."""

import argparse
from collections import Counter
from collections.abc import Iterator, Sized

import numpy as np

from dal_dispatch.case.model import UNIT_SECTIONS, Case
from dal_dispatch.case.notes import find_notes
from dal_dispatch.case.reader import load_case
from dal_dispatch.documents.text import printable
from dal_dispatch.units.connection import NEUTRAL, PHASES

MOST_PROFILES = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, its folder, or a shipped case")


def main(arguments: argparse.Namespace) -> int:
    case = load_case(arguments.case)
    print(f"{printable(case.name)}: no problems found")
    for topic, text in _summary(case):
        print(f"  {topic:<9}{text}")
    for note in find_notes(case):
        print(f"Note: {note}")
    return 0


def _summary(case: Case) -> Iterator[tuple[str, str]]:
    yield "network", _counts(buses=case.buses, lines=case.lines, subsystems=case.subsystems)
    if case.is_unbalanced:
        yield "phases", _phases(case)
    units = {kind: getattr(case, kind) for kind in UNIT_SECTIONS}
    yield "units", _counts(**{kind: group for kind, group in units.items() if group}) or "none"
    start = f" from {case.profiles.start:%Y-%m-%d %H:%M %Z}".rstrip() if case.profiles.start else ""
    yield "time", f"{case.steps} steps of {case.step_minutes:g} min{start}, horizon {case.horizon}"
    peaks: dict[str | None, float] = {}
    for entry in case.all_loads:
        peaks[entry.profile] = peaks.get(entry.profile, 0) + entry.kw
    load = np.zeros(case.steps)
    for name, peak in peaks.items():
        load += peak * case.profiles.window(name, 0, case.steps)
    load_kwh = load.sum() * case.step_hours
    yield "load", f"{load.min():,.1f} to {load.max():,.1f} kW, {load_kwh:,.1f} kWh"
    for reading in case.profiles.readings:
        for number, line in enumerate(reading.splitlines()):
            yield "" if number else "file", line
    for name in list(case.profiles.columns)[:MOST_PROFILES]:
        values = case.profiles.window(name, 0, case.steps) + 0.0  # -0 prints as 0
        spread = f"{values.min():.6g} to {values.max():.6g}, mean {values.mean():.6g}"
        yield "profile", f"{printable(name)}: {spread}"
    if len(case.profiles.columns) > MOST_PROFILES:
        yield "profile", f"and {len(case.profiles.columns) - MOST_PROFILES} more"


def _phases(case: Case) -> str:
    """How many buses have each phase, and the load on it where the profiles are 1."""
    load_kw = dict.fromkeys(PHASES, 0.0)
    for load in case.all_loads:
        phases = (load.phase or case.bus_phases[load.bus]).replace(NEUTRAL, "")
        for phase in phases:
            load_kw[phase] += load.kw / len(phases)
    buses = Counter("".join(case.bus_phases.values()))
    return "; ".join(f"{x}: buses {buses[x]}, load {kw:,.1f} kW" for x, kw in load_kw.items())


def _counts(**groups: Sized) -> str:
    return ", ".join(f"{name} {len(group)}" for name, group in groups.items())
