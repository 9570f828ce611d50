"""Makes a case that runs as it is from a network that a reader found."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.ac_checks import find_ac_problems
from dal_dispatch.case.model import Bus, Case, Line, NetworkModel
from dal_dispatch.case.no_load import low_voltage_notes
from dal_dispatch.case.validation import MAX_BUSES, find_problems
from dal_dispatch.errors import InputError
from dal_dispatch.graph import Graph, components, count_loops, graph_of
from dal_dispatch.importers.adequacy import check_balance
from dal_dispatch.importers.costs import units_of
from dal_dispatch.importers.network import UNLIMITED_KW, Branch, Load, Network, round_up, tidy
from dal_dispatch.importers.phases import with_phases
from dal_dispatch.importers.subsystems import by_area, by_count
from dal_dispatch.importers.voltages import (
    align_slacks,
    check_reactive_supply,
    fix_dc_lines,
    with_bands,
)
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid

HORIZON = 4
_SHED_MARGIN = 10  # Shedding costs at least this many times the dearest kWh.
_ASSUMED_KV = 100.0


def assemble(network: Network, subsystems: int | None, model: NetworkModel = "transport") -> Case:
    """The case in that many subsystems, or by area if None. Adds to the network's notes."""
    if len(network.nodes) > MAX_BUSES:
        raise InputError(
            f"{network.path}: there are more buses than the limit of {MAX_BUSES:,}. Import a part."
        )
    if ac := model == "ac":
        fix_dc_lines(network)
    _drop_dead_islands(network)
    graph = graph_of(list(network.nodes), network.branches)
    _describe_shape(network, graph, ac=ac)
    if subsystems is None:
        parts = by_area(network, graph)
    else:
        parts = by_count(graph, subsystems, network.path, network.notes)

    align_slacks(network, graph)
    _bound_supplies(network)
    check_balance(network)
    units = [unit for supply in network.supplies for unit in units_of(supply, network, ac=ac)]
    base_kv = _base_kv(network)
    buses, profiles = _buses(network)
    case = Case(
        name=network.path.stem,
        step_minutes=network.step_minutes,
        horizon=HORIZON,
        steps=steps_of(profiles, network.step_minutes),
        network=model,
        base_kv=base_kv,
        subsystems={name: tuple(buses[node].id for node in part) for name, part in parts.items()},
        buses=buses,
        lines=tuple(_line(branch, base_kv, network, ac=ac) for branch in network.branches),
        grid=tuple(unit for unit in units if isinstance(unit, Grid)),
        generators=tuple(unit for unit in units if isinstance(unit, Generator)),
        storage=tuple(network.storage),
        solar=tuple(network.solar),
        profiles=profiles,
    )
    if not len(profiles):
        network.notes.add("Loads are constant, and the case runs for one hour")
    case = with_phases(with_bands(case, network), network)
    if problems := list(find_problems(case)) or list(find_ac_problems(case) if ac else ()):
        raise InputError(*(f"{network.path}: {problem.message}" for problem in problems))
    if ac:
        check_reactive_supply(case, network.notes)
        for note in low_voltage_notes(case):
            network.notes.warn(f"LOW VOLTAGE: {note}")
    return replace(case, shed_cost=_shed_cost(case, network))


def steps_of(profiles: Profiles, step_minutes: float) -> int:
    """The length of an imported case: a day of its profiles, or one horizon if it has none."""
    return max(min(len(profiles), round(1440 / step_minutes)), 1) if len(profiles) else HORIZON


def _drop_dead_islands(network: Network) -> None:
    """Leave out what no unit can reach, and branches that lead nowhere."""
    for branch in network.branches:
        if branch.from_bus == branch.to_bus:
            network.notes.add("Branches from a bus to itself are left out, at", branch.to_bus)
            network.shunts_kva[branch.to_bus] -= 1000j * branch.charging
    network.branches = [b for b in network.branches if b.from_bus != b.to_bus]
    ids = list(network.nodes)
    supplied = {supply.bus for supply in network.supplies if supply.max_kw > 0}
    supplied |= {unit.bus for unit in (*network.storage, *network.solar)}
    supplied |= {load.bus for load in network.loads if load.kw < 0} if supplied else set()
    for island in components(graph_of(ids, network.branches)):
        if not any(ids[node] in supplied for node in island):
            for node in island:
                del network.nodes[ids[node]]
    if not network.nodes:
        raise InputError(
            f"{network.path}: no bus in service has a supply. Add a generator or a grid connection."
        )
    if dead := [bus for bus in ids if bus not in network.nodes]:
        lost_kw = sum(load.kw for load in network.loads if load.bus not in network.nodes)
        sentence = f"Left out with their {lost_kw:,.8g} kW of load, as buses that no supply reaches"
        network.notes.add(sentence, *dead)
    network.branches = [b for b in network.branches if b.from_bus in network.nodes]
    network.loads = [load for load in network.loads if load.bus in network.nodes]
    network.supplies = [supply for supply in network.supplies if supply.bus in network.nodes]


def _describe_shape(network: Network, graph: Graph, *, ac: bool) -> None:
    islands = len(components(graph))
    if islands > 1:
        network.notes.add(f"The network has {islands} islands, and each balances on its own")
    if ac:
        if not all(supply.slack for supply in network.supplies):
            network.notes.add("Generators hold no voltage: their reactive power is dispatched")
        return
    if loops := count_loops(graph, islands):
        network.notes.add(
            f"The network is meshed, with {loops} loop{'s' * (loops > 1)}. Flows follow a transport"
            " model, not Kirchhoff's voltage law: real flows split otherwise, and may overload"
            " a line that the dispatch keeps within its limit. See --network ac"
        )
    if len(network.branches) > len(graph) - islands + loops:
        network.notes.add("Parallel lines share their flow freely, not by impedance")
    for line in network.branches:
        if line.dc_kw is not None:
            name = f"{line.from_bus}-{line.to_bus}"
            network.notes.add("DC lines are lossless and carry their rating both ways", name)
    network.notes.add("Lines are lossless, and a rating in kVA limits active power in kW")


def _bound_supplies(network: Network) -> None:
    """Set each missing limit to one that nothing in the network can reach."""
    peaks = {name: np.abs(values).max() for name, values in network.profiles.columns.items()}
    sizes = [
        *(abs(load.kw) * max(peaks.get(load.profile or "", 1), 1) for load in network.loads),
        *(unit.peak_kw * max(peaks.get(unit.profile or "", 1), 1) for unit in network.solar),
        *(max(unit.charge_kw, unit.discharge_kw) for unit in network.storage),
        *(abs(kw) for supply in network.supplies for kw in (supply.min_kw, supply.max_kw)),
    ]
    ample_kw = round_up(2 * sum(kw for kw in sizes if kw < UNLIMITED_KW))
    for index, supply in enumerate(network.supplies):
        low = supply.min_kw if supply.min_kw > -UNLIMITED_KW else -ample_kw
        high = supply.max_kw if supply.max_kw < UNLIMITED_KW else ample_kw
        if (low, high) != (supply.min_kw, supply.max_kw):
            network.notes.add(f"A limit that is not given is {ample_kw:,.10g} kW", supply.id)
            network.supplies[index] = replace(supply, min_kw=low, max_kw=high)


def _base_kv(network: Network) -> float:
    levels = Counter(tidy(node.kv, 6) for node in network.nodes.values() if node.kv)
    base_kv = max(levels, key=levels.__getitem__, default=_ASSUMED_KV)
    if not levels:
        network.notes.add(f"No voltage is given, so impedances are referred to {base_kv:g} kV")
    elif len(levels) > 1 and not any(load.phase for load in network.loads):
        network.notes.add(f"Impedances at every voltage level are referred to {base_kv:g} kV")
    return base_kv


def _line(branch: Branch, base_kv: float, network: Network, *, ac: bool) -> Line:
    """A rating is both limits, so that the case keeps it under either model of the lines."""
    rating = tidy(branch.max_kw, 8) if branch.max_kw < UNLIMITED_KW else math.inf
    line = Line(
        from_bus=branch.from_bus,
        to_bus=branch.to_bus,
        max_kw=rating,
        max_kva=rating,
        r_ohm=None if branch.impedance is None else tidy(branch.impedance.real * base_kv**2, 6),
        x_ohm=None if branch.impedance is None else tidy(branch.impedance.imag * base_kv**2, 6),
        b_microsiemens=tidy(branch.charging / base_kv**2 * 1e6, 6),
        ratio=tidy(branch.ratio, 8),
        shift_deg=round(math.remainder(branch.shift_deg, 360), 6) + 0.0,
    )
    if not ac and "ratio" in dict(line.faults()):
        name = f"{line.from_bus}-{line.to_bus}"
        network.notes.add("Tap ratios that make no sense are left out", name)
        return replace(line, ratio=1.0)
    return line


def _buses(network: Network) -> tuple[tuple[Bus, ...], Profiles]:
    """The buses with their loads summed, and just the profiles that the case uses."""
    loads: dict[str, list[Load]] = {bus: [] for bus in network.nodes}
    for load in network.loads:
        if not load.phase:
            loads[load.bus].append(load)
    given, buses = network.profiles, []
    columns: dict[str, Array] = dict(given.columns)

    def summed(parts: list[tuple[float, str | None]], name: str) -> tuple[float, str | None]:
        """One size and one profile for several."""
        total, names = sum(size for size, _ in parts), {profile for size, profile in parts if size}
        if len(names) < 2:
            return total, next(iter(names), None)
        network.notes.add("Loads with different profiles on a bus share one summed profile")
        total = total or sum(abs(size) for size, _ in parts)
        series = [size * given.window(profile, 0, len(given)) for size, profile in parts]
        columns[name] = np.round(np.sum(series, axis=0) / total, 7)
        return total, name

    for bus, here in loads.items():
        kw, profile = summed([(load.kw, load.profile) for load in here], f"bus{bus}")
        kvar, kvar_profile = summed([(n.kvar, n.kvar_profile) for n in here], f"bus{bus}_kvar")
        if kvar and profile and not kvar_profile:
            columns[kvar_profile := "constant"] = np.ones(len(given))
        if kw < 0:
            network.notes.add(
                "Negative loads feed in power that cannot be curtailed, at buses", bus
            )
        buses.append(
            Bus(
                id=bus,
                load_kw=tidy(kw),
                load_kvar=tidy(kvar, 8),
                profile=profile,
                kvar_profile=None if kvar_profile == profile else kvar_profile,
                shunt_kw=tidy(network.shunts_kva[bus].real, 6),
                shunt_kvar=tidy(network.shunts_kva[bus].imag, 6),
            )
        )
    used = {name for entry in (*buses, *network.solar) for name in entry.profile_names.values()}
    columns = {name: values for name, values in columns.items() if name in used}
    return tuple(buses), Profiles(columns=columns, start=given.start if columns else None)


def _shed_cost(case: Case, network: Network) -> float:
    offers = [
        *((unit, unit.max_kw) for unit in case.generators),
        *((unit, unit.import_kw) for unit in case.grid),
        *((unit, unit.discharge_kw) for unit in case.storage),
    ]
    dearest = max((abs(u.cost_linear) + 2 * u.cost_quadratic * kw for u, kw in offers), default=0)
    shed_cost = max(case.shed_cost, round_up(_SHED_MARGIN * dearest))
    network.notes.add(f"Load that is not served costs {shed_cost:,.10g} per kWh")
    return shed_cost
