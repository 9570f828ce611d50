"""Finds what is legal in a case, but may not be what its author meant."""

from collections.abc import Iterator

from dal_dispatch.case.model import Case
from dal_dispatch.case.no_load import ground_notes, low_voltage_notes
from dal_dispatch.documents.text import listing
from dal_dispatch.graph import components, count_loops, graph_of
from dal_dispatch.state import State


def find_notes(case: Case) -> Iterator[str]:
    ids = [bus.id for bus in case.buses]
    graph = graph_of(ids, case.lines)
    islands = [[ids[node] for node in island] for island in components(graph)]
    if case.network == "transport" and count_loops(graph, len(islands)):
        yield (
            "the network is meshed. Flows follow a transport model: they keep to line limits,"
            " but not to Kirchhoff's voltage law."
        )
    if len(islands) > 1:
        yield f"the network falls into {len(islands)} islands, and each balances on its own."
    supplied = {unit.bus for unit in case.units if unit.range_kw[1] > 0}
    supplied |= {load.bus for load in case.all_loads if load.kw < 0}
    unsupplied = {bus for island in islands if supplied.isdisjoint(island) for bus in island}
    if shed := [bus for bus, kw in case.nominal_load_kw.items() if bus in unsupplied and kw > 0]:
        yield f"no unit reaches these buses, so their load is shed: {listing(shed)}."
    yield from (f"{note}." for note in (*ground_notes(case), *low_voltage_notes(case)))
    ahead = case.ahead(State(profile_step=0), case.steps)
    for unit in case.units:
        yield from (f"{unit.label}: {note}" for note in unit.notes(ahead))
