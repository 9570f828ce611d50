"""Gives an imported case its phases, if the file has loads on single ones."""

import math
from dataclasses import replace

from dal_dispatch.case.admittance import SWITCH_PU
from dal_dispatch.case.elements import Line, Load, Winding
from dal_dispatch.case.model import Case
from dal_dispatch.importers.network import Branch, Network, Notes, Supply, tidy
from dal_dispatch.units.grid import Grid


def with_phases(case: Case, network: Network) -> Case:
    """The case with those loads and the zero-sequence data. Each bus gets its own voltage level."""
    loads = [
        Load(id=f"{x.id}.{x.phase}", bus=x.bus, phase=x.phase, kw=tidy(x.kw), kvar=tidy(x.kvar, 8))
        for x in network.loads
        if x.phase
    ]
    if not loads:
        return case
    network.notes.add("The case is unbalanced, as the file has asymmetric loads")
    kv = {bus: tidy(node.kv, 6) for bus, node in network.nodes.items()}
    lines = zip(case.lines, network.branches, strict=True)
    slacks = {supply.bus: supply for supply in network.supplies if supply.slack}
    return replace(
        case,
        loads=tuple(loads),
        buses=tuple(
            bus if kv[bus.id] == case.base_kv else replace(bus, base_kv=kv[bus.id])
            for bus in case.buses
        ),
        lines=tuple(_line(line, branch, kv[line.to_bus], network.notes) for line, branch in lines),
        grid=tuple(_grid(x, slacks[x.bus], kv[x.bus], network.notes) for x in case.grid),
    )


def _line(line: Line, branch: Branch, kv: float, notes: Notes) -> Line:
    if branch.impedance is None:
        return line
    zero = branch.zero_impedance
    if zero is None:
        name = f"{line.from_bus}-{line.to_bus}"
        notes.add("Without zero-sequence data the phases are not coupled, in lines", name)
        zero = branch.impedance
    if branch.connections and "delta" in branch.connections:
        return _transformer(line, branch, zero, notes)
    if branch.is_rated_in_amps:
        amps = tidy(line.max_kva / math.sqrt(3) / kv, 6)
        line = replace(line, max_kva=math.inf, max_amps=amps)
    return replace(
        line,
        r_ohm=tidy(branch.impedance.real * kv**2, 6),
        x_ohm=tidy(branch.impedance.imag * kv**2, 6),
        b_microsiemens=tidy(branch.charging / kv**2 * 1e6, 6),
        r0_ohm=tidy(zero.real * kv**2, 6),
        x0_ohm=tidy(zero.imag * kv**2, 6),
        b0_microsiemens=tidy(branch.zero_charging / kv**2 * 1e6, 6) if branch.charging else None,
    )


def _transformer(line: Line, branch: Branch, zero: complex, notes: Notes) -> Line:
    assert branch.connections is not None
    assert branch.impedance is not None
    first, second = branch.connections
    # A delta and a wye differ by an odd multiple of 30 degrees, and two deltas by an even one.
    odd_deg = 0 if first == second else 30
    shift_deg = odd_deg + 60.0 * math.floor((line.shift_deg - odd_deg) / 60 + 0.5)
    if shift_deg != line.shift_deg:
        name = f"{line.from_bus}-{line.to_bus}"
        notes.add(f"The phase shift becomes {shift_deg:g} degrees, to suit the windings of", name)
    percent = 100 * branch.rating_mva
    return Line(
        from_bus=line.from_bus,
        to_bus=line.to_bus,
        max_kw=line.max_kw,
        max_kva=line.max_kva,
        shift_deg=shift_deg,
        rating_kva=tidy(1000 * branch.rating_mva),
        r_percent=tidy(branch.impedance.real * percent, 6),
        x_percent=tidy(branch.impedance.imag * percent, 6),
        r0_percent=tidy(zero.real * percent, 6),
        x0_percent=tidy(zero.imag * percent, 6),
        windings=(Winding(connection=first, tap=line.ratio), Winding(connection=second)),
    )


def _grid(grid: Grid, supply: Supply, kv: float, notes: Notes) -> Grid:
    notes.add("Grid connections have no impedance in the positive and negative sequence")
    if supply.zero_impedance is None:
        return grid
    ohm = supply.zero_impedance * kv**2
    least_ohm = tidy(SWITCH_PU * kv**2, 6)
    return replace(grid, x_ohm=least_ohm, r0_ohm=tidy(ohm.real, 6), x0_ohm=tidy(ohm.imag, 6))
