"""The voltage bands of an imported network, and what else only the AC equations ask of it."""

from collections import Counter
from dataclasses import replace

from dal_dispatch.case.model import Case
from dal_dispatch.graph import Graph, components
from dal_dispatch.importers.network import Load, Network, Notes, tidy


def with_bands(case: Case, network: Network) -> Case:
    """The commonest band becomes the case's, and the other buses keep their own."""
    usual = case.voltage_min_pu, case.voltage_max_pu
    bands = {
        bus: (
            tidy(usual[0] if node.min_pu is None else node.min_pu, 6),
            tidy(usual[1] if node.max_pu is None else node.max_pu, 6),
        )
        for bus, node in network.nodes.items()
    }
    for bus, (least, most) in bands.items():
        if not (0 <= least <= most and most > 0):
            network.notes.add("Voltage bands that make no sense are left out, at buses", bus)
            least, most = usual
        bands[bus] = min(least, 2), min(most, 2)
    for grid in case.grid:  # Files pin the slack's band to one value, or forget to move it.
        least, most = bands[grid.bus] if len(set(bands[grid.bus])) > 1 else usual
        bands[grid.bus] = min(least, grid.voltage_pu), max(most, grid.voltage_pu)
    least, most = Counter(bands.values()).most_common(1)[0][0]
    if case.network == "ac" and any(node.min_pu is None for node in network.nodes.values()):
        network.notes.add(
            f"Where no voltage band is given it is {usual[0]:g} to {usual[1]:g} p.u., and load is"
            " shed if nothing else holds it"
        )
    buses = tuple(
        replace(
            bus,
            voltage_min_pu=None if bands[bus.id][0] == least else bands[bus.id][0],
            voltage_max_pu=None if bands[bus.id][1] == most else bands[bus.id][1],
        )
        for bus in case.buses
    )
    return replace(case, buses=buses, voltage_min_pu=least, voltage_max_pu=most)


def align_slacks(network: Network, graph: Graph) -> None:
    """A case's grid connections are in phase, so the lines at a slack take over its angle."""
    ids = list(network.nodes)
    lead: dict[str, float] = {}
    angles = {supply.bus: supply.angle_deg for supply in network.supplies if supply.slack}
    for island in components(graph):
        slacks = [ids[node] for node in island if ids[node] in angles]
        lead |= {bus: angles[bus] - angles[slacks[0]] for bus in slacks}
    for index, line in enumerate(network.branches):
        if turn_deg := lead.get(line.to_bus, 0) - lead.get(line.from_bus, 0):
            network.notes.add("The angles between slacks are phase shifts in the lines at them")
            network.branches[index] = replace(line, shift_deg=line.shift_deg + turn_deg)


def fix_dc_lines(network: Network) -> None:
    """The AC equations have no DC line, so each becomes a load and a negative load."""
    for line in network.branches:
        if line.dc_kw is not None:
            name = f"{line.from_bus}-{line.to_bus}"
            network.notes.add("DC lines carry the file's power without loss, as two loads", name)
            network.loads += [Load(line.from_bus, line.dc_kw), Load(line.to_bus, -line.dc_kw)]
    network.branches = [line for line in network.branches if line.dc_kw is None]


def check_reactive_supply(case: Case, notes: Notes) -> None:
    """A power flow ignores a slack's reactive limits, so files hold placeholders there too."""
    needed_kvar = sum(x.kvar for x in case.all_loads) + sum(x.shunt_kvar for x in case.buses)
    kv = {bus.id: case.bus_kv(bus) for bus in case.buses}
    needed_kvar -= sum(line.b_microsiemens * kv[line.to_bus] ** 2 for line in case.lines) / 1000
    if (short_kvar := needed_kvar - sum(unit.max_kvar for unit in case.units)) > 0:
        notes.warn(
            f"LOAD IS SHED: at the nominal load, the file's limits leave {short_kvar:,.8g} kvar"
            " unserved before losses. To serve it, raise max_kvar of a grid connection"
        )
