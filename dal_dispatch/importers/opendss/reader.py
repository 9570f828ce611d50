"""Makes a case of an OpenDSS script, and compares its voltages with those of OpenDSS."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dal_dispatch.case.ac_checks import find_power_flow_problems
from dal_dispatch.case.elements import Bus
from dal_dispatch.case.model import SECTIONS, UNIT_SECTIONS, Case, NetworkModel
from dal_dispatch.case.no_load import low_voltage_notes
from dal_dispatch.case.validation import MAX_BUSES, Problem, find_problems
from dal_dispatch.documents.text import listing, printable
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.importers.assemble import HORIZON, steps_of
from dal_dispatch.importers.costs import ASSUMED_PRICE
from dal_dispatch.importers.network import Notes, round_up
from dal_dispatch.importers.opendss.branches import Branches
from dal_dispatch.importers.opendss.elements import Element, Topology
from dal_dispatch.importers.opendss.loads import loads_of
from dal_dispatch.importers.opendss.script import Script, message_of
from dal_dispatch.importers.opendss.shapes import Shapes
from dal_dispatch.importers.opendss.units import units_of
from dal_dispatch.importers.subsystems import partitioned
from dal_dispatch.plant.power_flow import AcNetwork, AcState
from dal_dispatch.plant.violations import VOLTAGE_MARGIN_PU, is_overloaded
from dal_dispatch.units.connection import PHASES

_CLOSE_PU = 0.001
_MOST_RISE_PU = 0.025  # of the voltages, when load is shed to relieve an overloaded line
_ROOM_PU = 0.005  # between the snapshot and the edge of a band that is widened
_CONTROLS_HUNT = 485  # OpenDSS's number for "Max Control Iterations Exceeded"


@dataclass(frozen=True)
class Comparison:
    """The largest difference between the case's voltages and OpenDSS's, over all nodes."""

    nodes: int
    largest_pu: float
    bus: str
    phase: str

    def __str__(self) -> str:
        return (
            f"Largest difference from OpenDSS at {self.nodes:,} nodes: {self.largest_pu:.1e} p.u.,"
            f" on phase {self.phase} of bus {printable(self.bus)}."
        )


def read_opendss(
    path: Path,
    subsystems: int,
    notes: Notes,
    model: NetworkModel = "ac",
    reach: Callable[[str], object] = str,
) -> tuple[Case, Comparison]:
    """The case in that many subsystems. What is assumed or left out is added to `notes`."""
    script = Script(path, notes, reach)
    try:
        _set_missing_bases(script)
        _settle(script)
        case, unit_kva = _case_of(script, model)
        snapshot = _flow(script, case, unit_kva)
        comparison = _compare(script, case, snapshot)
        if model == "ac":
            case = _with_band(case, snapshot, script)
            _note_overloads(case, snapshot, notes)
    except script.engine.DSSException as error:
        message = message_of(error)
        raise InputError(f"{script.place_named_in(message)}: OpenDSS says: {message}") from None
    for note in low_voltage_notes(case):
        notes.warn(f"LOW VOLTAGE: {note}")
    return partitioned(case, subsystems, path, notes), comparison


def _set_missing_bases(script: Script) -> None:
    """Give buses without a base voltage the nearest rated voltage of a source or a winding."""
    engine = script.engine
    engine.Text.Command("makebuslist")
    if engine.Circuit.NumBuses() > MAX_BUSES:
        raise InputError(
            f"{script.path}: there are more buses than the limit of {MAX_BUSES:,}. Import a part."
        )
    known = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        known[bus] = engine.Bus.kVBase()
    if all(known.values()):
        return
    levels = {kv * math.sqrt(3) for kv in known.values() if kv}
    for source in engine.Vsources:
        levels.add(source.BasekV() * (math.sqrt(3) if source.Phases() == 1 else 1))
    for transformer in engine.Transformers:
        is_single = engine.CktElement.NumPhases() == 1
        for number in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(number)
            kv = transformer.kV() * (math.sqrt(3) if is_single and not transformer.IsDelta() else 1)
            if not any(math.isclose(kv, level, rel_tol=0.02) for level in levels):
                levels.add(kv)
    engine.Settings.VoltageBases(sorted(levels))
    engine.Text.Command("calcvoltagebases")
    script.notes.add("Not every bus has a base voltage, so these follow the transformers' ratings")


def _settle(script: Script) -> None:
    """Solve a snapshot in which regulators and capacitors move, unless the script stops them."""
    engine, notes = script.engine, script.notes
    try:
        engine.Text.Command("solve")
    except engine.DSSException as error:
        if error.args[0] != _CONTROLS_HUNT:
            raise
        notes.warn("CONTROLS HUNT: regulators or capacitors never settle, and stay where they were")
        engine.Text.Command("set controlmode=off")
        engine.Text.Command("solve")
    _check_solution(script)
    taps = []
    for control in engine.RegControls:
        engine.Transformers.Name(name := control.Transformer())
        engine.Transformers.Wdg(control.TapWinding())
        taps.append(f"{name} {engine.Transformers.Tap():.6g}")
    if taps:
        notes.add("Regulators are fixed at the taps that they have in a snapshot", *taps)
    if names := [control.Capacitor() for control in engine.CapControls]:
        notes.add("Switched capacitors stay as they are in that snapshot", *names)


def _check_solution(script: Script) -> None:
    """Refuse a circuit that OpenDSS could not solve, at the element that is to blame if one is."""
    engine = script.engine
    voltages = np.array(engine.Circuit.AllBusMagPu())
    if not engine.Solution.Converged() or not np.isfinite(voltages).all():
        for element in Topology(script).elements:
            if not np.isfinite(element.admittance_siemens()).all():
                raise element.error(
                    "its values give it no finite impedance. Look for a rating of 0, a power factor"
                    " above 1, or a decimal comma."
                )
        raise InputError(
            f"{script.path}: OpenDSS finds no power flow for this circuit. Check the loads' kV and"
            " kW, and the units of the lines' lengths."
        )
    if not voltages.any():
        raise InputError(
            f"{script.path}: OpenDSS finds no voltage at any bus. Enable the circuit's Vsource, and"
            " give it a pu above 0 and the frequency of Set DefaultBaseFrequency."
        )


def _case_of(script: Script, model: NetworkModel) -> tuple[Case, dict[str, complex]]:
    """The case as one subsystem, and the power of each unit in OpenDSS's solution."""
    engine, notes = script.engine, script.notes
    topology, shapes = Topology(script), Shapes(engine, notes)
    if not topology.kv:
        raise InputError(f"{script.path}: no source is in service. Enable the circuit's Vsource.")
    if topology.unfed_buses:
        notes.add("Buses that no source feeds are left out", *topology.unfed_buses)
    branches = Branches(topology, notes)
    loads = tuple(loads_of(topology, shapes, engine.Solution.LoadMult(), notes))
    units = list(units_of(engine, topology, shapes, notes))
    step_minutes, profiles = shapes.joined()

    base_kv = Counter(topology.kv.values()).most_common(1)[0][0]
    buses = []
    for name, kv in topology.kv.items():
        x, y = script.coordinates.get(name, (None, None))
        buses.append(Bus(id=name, base_kv=None if kv == base_kv else kv, x=x, y=y))
    sections: dict[str, Any] = {
        key: tuple(unit for unit, _ in units if isinstance(unit, SECTIONS[key]))
        for key in UNIT_SECTIONS
    }
    case = Case(
        name=engine.Circuit.Name(),
        step_minutes=step_minutes,
        horizon=HORIZON,
        steps=steps_of(profiles, step_minutes),
        network=model,
        base_kv=base_kv,
        voltage_min_pu=engine.Settings.NormVminpu(),
        voltage_max_pu=engine.Settings.NormVmaxpu(),
        profiles=profiles,
        subsystems={"all": tuple(bus.id for bus in (*buses, *branches.star_buses))},
        buses=(*buses, *branches.star_buses),
        loads=loads,
        shunts=tuple(branches.shunts),
        lines=tuple(branches.lines),
        **sections,
    )
    case = _with_grid_limits(case, notes)
    notes.add("Lines have a limit only if the script gives normamps, and transformers normhkva")
    if problems := list(find_problems(case)) or list(find_power_flow_problems(case)):
        origins = {unit.id: element for unit, element in units}
        raise InputError(*(_located(x, script, case, branches.elements, origins) for x in problems))
    return case, {unit.id: element.power_kva() for unit, element in units}


def _with_grid_limits(case: Case, notes: Notes) -> Case:
    """Give the sources limits that nothing in the network can reach."""
    peaks = {name: float(np.abs(values).max()) for name, values in case.profiles.columns.items()}
    sizes = [abs(load.kw) * max(peaks.get(load.profile or "", 1), 1) for load in case.loads]
    ample_kw = round_up(2 * (sum(sizes) + sum(unit.size_kw for unit in case.units)))
    notes.add(
        f"Sources buy and sell up to {ample_kw:,.10g} kW at {ASSUMED_PRICE:g} per kWh, and load"
        f" that is not served costs {case.shed_cost:g}"
    )
    grid = tuple(replace(unit, import_kw=ample_kw, export_kw=ample_kw) for unit in case.grid)
    return replace(case, grid=grid)


def _located(
    problem: Problem,
    script: Script,
    case: Case,
    lines: Sequence[Element],
    units: Mapping[str, Element],
) -> str:
    """A problem of the case, at the line of the script that defines its element."""
    section, *rest = problem.path
    name = ""
    if rest and isinstance(index := rest[0], int):
        entry = getattr(case, str(section))[index]
        if section == "lines":
            name = lines[index].full_name
        elif section in UNIT_SECTIONS:
            name = units[entry.id].full_name
        elif section == "loads":
            name = f"load.{entry.id}"
    return f"{script.places.get(name, script.path)}: {problem.message}"


def _flow(
    script: Script, case: Case, unit_kva: Mapping[str, complex], load_share: float = 1.0
) -> AcState:
    """Solve the case with every load at its kW, as in OpenDSS's snapshot, or at a share of that."""
    table, power = case.load_table, np.array([unit_kva.get(unit.id, 0j) for unit in case.units])
    load_kw, load_kvar = load_share * table.by_bus(table.kw), load_share * table.by_bus(table.kvar)
    try:
        return AcNetwork(case).solve(load_kw, power.real, load_kvar=load_kvar, unit_kvar=power.imag)
    except RunError:
        raise InputError(
            f"{script.path}: OpenDSS solves this circuit, but the case made from it has no power"
            " flow. Look for loads on a neutral or a winding that has no ground."
        ) from None


def _compare(script: Script, case: Case, ac: AcState) -> Comparison:
    circuit = script.engine.Circuit
    theirs = dict(zip(map(str.lower, circuit.AllNodeNames()), circuit.AllBusMagPu(), strict=True))
    nodes = [[theirs.get(f"{bus.id}.{n}", math.nan) for n in (1, 2, 3)] for bus in case.buses]
    differences = np.abs(ac.phase_voltage_pu - np.array(nodes))
    bus, phase = divmod(int(np.nanargmax(differences)), len(PHASES))
    count = int(np.isfinite(differences).sum())
    comparison = Comparison(
        count, float(differences[bus, phase]), case.buses[bus].id, PHASES[phase]
    )
    if comparison.largest_pu > _CLOSE_PU:
        script.notes.warn(
            f"VOLTAGES DIFFER from OpenDSS by up to {comparison.largest_pu:.4f} p.u. Look at what"
            f" is connected near bus {printable(comparison.bus)} before you rely on this case"
        )
    return comparison


def _with_band(case: Case, snapshot: AcState, script: Script) -> Case:
    """Widen the default band where the feeder leaves it both with and without its units.

    With fixed taps, the dispatch could hold that band only by shedding much of the load.
    """
    flows = [snapshot.phase_voltage_pu]
    if len(case.units) > len(case.grid):
        with contextlib.suppress(InputError):  # The feeder may depend on its units.
            flows.append(_flow(script, case, {}).phase_voltage_pu)
    lowest, highest = max(map(np.nanmin, flows)), min(map(np.nanmax, flows))
    extent = f"at the loads' kW, voltages reach {lowest:.3f} and {highest:.3f} p.u."
    least, most = case.voltage_min_pu, case.voltage_max_pu
    if any(map(is_overloaded, snapshot.loading.tolist())):
        unloaded = np.nanmax(_flow(script, case, {}, load_share=0.0).phase_voltage_pu)
        relieved = min(highest + _MOST_RISE_PU, unloaded)
        if relieved > max(highest, most) + VOLTAGE_MARGIN_PU:
            highest = relieved
            extent += f", and perhaps {relieved:.3f} once overloaded lines are relieved"
    if lowest < least - VOLTAGE_MARGIN_PU and "normvminpu" not in script.options:
        least = max(math.floor(100 * (lowest - _ROOM_PU)) / 100, 0.0)
    if highest > most + VOLTAGE_MARGIN_PU and "normvmaxpu" not in script.options:
        most = min(math.ceil(100 * (highest + _ROOM_PU)) / 100, 2.0)
    if (least, most) != (case.voltage_min_pu, case.voltage_max_pu):
        script.notes.warn(
            f"WIDER BAND: {extent}, so the band is {least:g} to {most:g}. Set voltage_min_pu and"
            " voltage_max_pu to what the feeder must hold"
        )
    if lowest < least - VOLTAGE_MARGIN_PU or highest > most + VOLTAGE_MARGIN_PU:
        script.notes.warn(
            f"OUT OF BAND: {extent}, beyond the script's band of {least:g} to {most:g}. Load is"
            " shed if nothing else holds it"
        )
    return replace(case, voltage_min_pu=least, voltage_max_pu=most)


def _note_overloads(case: Case, ac: AcState, notes: Notes) -> None:
    loadings = zip(case.lines, ac.loading, strict=True)
    if full := [f"{x.from_bus}-{x.to_bus}" for x, loading in loadings if is_overloaded(loading)]:
        notes.warn(
            f"OVERLOADED: in the snapshot, these lines are beyond their limit: {listing(full, 6)}."
            " The dispatch sheds load where nothing else relieves them"
        )
