"""`dal-dispatch check`: lists every problem in a case, or sums up a sound one."""

import argparse
from collections.abc import Iterator, Sized

import numpy as np

from dal_dispatch.case.model import Case, Grid
from dal_dispatch.case.physics import State, grid_prices
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.text import listing, printable
from dal_dispatch.importers.graph import components, count_loops, graph_of

MOST_PROFILES = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, its folder, or a shipped case")


def main(arguments: argparse.Namespace) -> int:
    case = load_case(arguments.case)
    print(f"{printable(case.name)}: no problems found")
    for topic, text in _summary(case):
        print(f"  {topic:<9}{text}")
    for note in _notes(case):
        print(f"Note: {note}")
    return 0


def _summary(case: Case) -> Iterator[tuple[str, str]]:
    yield "network", _counts(buses=case.buses, lines=case.lines, subsystems=case.subsystems)
    kinds = ("grid", "generators", "storage", "solar")
    yield "units", _counts(**{kind: getattr(case, kind) for kind in kinds})
    start = f" from {case.profiles.start:%Y-%m-%d %H:%M %Z}".rstrip() if case.profiles.start else ""
    yield "time", f"{case.steps} steps of {case.step_minutes:g} min{start}, horizon {case.horizon}"
    peaks: dict[str | None, float] = {}
    for bus in case.buses:
        peaks[bus.profile] = peaks.get(bus.profile, 0) + bus.load_kw
    load = np.zeros(case.steps)
    for name, peak in peaks.items():
        load += peak * case.profiles.window(name, 0, case.steps)
    yield (
        "load",
        f"{load.min():,.1f} to {load.max():,.1f} kW, {load.sum() * case.step_hours:,.1f} kWh",
    )
    for name in list(case.profiles.columns)[:MOST_PROFILES]:
        values = case.profiles.window(name, 0, case.steps) + 0.0  # -0 prints as 0
        spread = f"{values.min():.6g} to {values.max():.6g}, mean {values.mean():.6g}"
        yield "profile", f"{printable(name)}: {spread}"
    if len(case.profiles.columns) > MOST_PROFILES:
        yield "profile", f"and {len(case.profiles.columns) - MOST_PROFILES} more"


def _counts(**groups: Sized) -> str:
    return ", ".join(f"{name} {len(group)}" for name, group in groups.items())


def _notes(case: Case) -> Iterator[str]:
    """What is legal, but may not be what the author meant."""
    ids = [bus.id for bus in case.buses]
    graph = graph_of(ids, case.lines)
    islands = [[ids[node] for node in island] for island in components(graph)]
    if count_loops(graph, len(islands)):
        yield (
            "the network is meshed. Flows follow a transport model: they keep to line limits,"
            " but not to Kirchhoff's voltage law."
        )
    if len(islands) > 1:
        yield f"the network falls into {len(islands)} islands, and each balances on its own."
    supplied = {unit.bus for unit in case.units} | {b.id for b in case.buses if b.load_kw < 0}
    dark = {bus for island in islands if supplied.isdisjoint(island) for bus in island}
    if shed := [bus.id for bus in case.buses if bus.id in dark and bus.load_kw > 0]:
        yield f"no unit reaches these buses, so their load is shed: {listing(shed)}."
    for grid in case.grid:
        yield from (f"grid {printable(grid.id)}: {note}" for note in _price_notes(case, grid))


def _price_notes(case: Case, grid: Grid) -> Iterator[str]:
    buy, sell = grid_prices(grid, case, State(profile_step=0), case.steps)
    if buy.max() > case.shed_cost:
        yield (
            f"the price reaches {buy.max():g} per kWh, so shedding load at {case.shed_cost:g} is"
            " cheaper. Scale a price per MWh by 0.001, or raise shed_cost."
        )
    if grid.export_kw and (steps := np.count_nonzero(sell > buy)):
        yield (
            f"export pays more than import costs in {steps} of {case.steps} steps. There the"
            " controllers plan with the import price, and the results book the export price."
        )
