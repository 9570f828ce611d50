"""OpenDSS's sources, PV systems, storage and generators as the units of a case."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from dal_dispatch.importers.costs import ASSUMED_PRICE
from dal_dispatch.importers.network import Notes, tidy
from dal_dispatch.importers.opendss.branches import sequence_values
from dal_dispatch.importers.opendss.elements import Element, Topology
from dal_dispatch.importers.opendss.loads import attachments
from dal_dispatch.importers.opendss.shapes import Shapes
from dal_dispatch.units.connection import NEUTRAL, PHASES
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage
from dal_dispatch.units.unit import Unit


def units_of(
    engine: Any, topology: Topology, shapes: Shapes, notes: Notes
) -> Iterator[tuple[Unit, Element]]:
    """Each unit with the element that it comes from. Grid connections have no limits yet."""
    elements = topology.of_kind("vsource", "pvsystem", "storage", "generator")
    uses = Counter(element.name for element in elements)
    for element in elements:
        name = element.name if uses[element.name] == 1 else f"{element.kind}_{element.name}"
        if element.kind == "vsource":
            if all(element.is_closed):
                yield _grid(element, name, topology), element
            continue
        parts = attachments(element, topology, notes)
        if sum(part.share for part in parts) < 0.999:
            notes.add("Units that no source feeds are left out", element.full_name)
            continue
        phase, connection = parts[0].phase, parts[0].connection
        if parts[1:]:
            stars = {(part.phase or "")[1:] for part in parts}
            if stars not in ({""}, {NEUTRAL}):
                raise element.error("a case has no open delta. Give it as units of one phase each.")
            phase = "".join((part.phase or "")[0] for part in parts) + stars.pop()
            connection = "wye"
        keys = {"id": name, "bus": element.buses[0], "phase": phase, "connection": connection}
        keys["rating_kva"] = tidy(element.number("kva"), 7)
        if element.kind != "generator" and not keys["rating_kva"] > 0:
            raise element.error(f"kVA is {keys['rating_kva']:g}. Give it a positive rating.")
        if element.kind == "generator":
            yield _generator(element, keys, shapes, engine.Solution.GenMult(), notes), element
            continue
        keys["max_kvar"] = min(tidy(element.number("kvarmax"), 7), keys["rating_kva"])
        keys["min_kvar"] = -min(tidy(element.number("kvarmaxabs"), 7), keys["rating_kva"]) + 0.0
        if element.kind == "pvsystem":
            yield _solar(engine, element, keys, shapes, notes), element
        else:
            yield _storage(element, keys, notes), element


def _grid(element: Element, name: str, topology: Topology) -> Grid:
    bus, count = element.buses[0], element.phase_count
    phase = topology.letters(element, bus, element.nodes[0])
    if any(element.nodes[1]) or NEUTRAL in phase:
        raise element.error("a grid connection lies between phases and ground. Remove its bus2.")
    positive, zero = sequence_values(np.linalg.inv(element.admittance_siemens()[:count, :count]))
    # OpenDSS spaces a source's phases evenly, and basekv is the voltage between two of them.
    to_ground_kv = element.number("basekv") / (2 * math.sin(math.pi / count) if count > 1 else 1)
    return Grid(
        id=name,
        bus=bus,
        phase=None if phase == PHASES else phase,
        import_kw=0.0,
        cost_linear=ASSUMED_PRICE,
        voltage_pu=tidy(element.number("pu") * to_ground_kv * math.sqrt(3) / topology.kv[bus], 7),
        r_ohm=round(tidy(positive.real, 6), 12),
        x_ohm=round(tidy(positive.imag, 6), 12),
        r0_ohm=round(tidy(zero.real, 6), 12),
        x0_ohm=round(tidy(zero.imag, 6), 12),
    )


def _solar(
    engine: Any, element: Element, keys: dict[str, Any], shapes: Shapes, notes: Notes
) -> Solar:
    def curve(name: str, x: float) -> float:
        if not element.text(name):
            return 1.0
        notes.add("Efficiency and temperature count as at full sun, in", element.full_name)
        engine.XYCurves.Name(element.text(name))
        return float(np.interp(x, engine.XYCurves.XArray(), engine.XYCurves.YArray()))

    panel_kw = element.number("pmpp") * element.number("irradiance")
    panel_kw *= curve("p-tcurve", element.number("temperature"))
    peak_kw = panel_kw * curve("effcurve", panel_kw / keys["rating_kva"])
    notes.add("PV systems are dispatched, so their power factor, cut-in and %Pmpp are left out")
    return Solar(peak_kw=tidy(peak_kw, 7), profile=shapes.sun_of(element, 1), **keys)


def _storage(element: Element, keys: dict[str, Any], notes: Notes) -> Storage:
    notes.add("Storage is dispatched, so its shapes, triggers and idling losses are left out")
    return Storage(
        capacity_kwh=element.number("kwhrated"),
        charge_kw=element.number("kwrated"),
        discharge_kw=element.number("kwrated"),
        soc_initial=tidy(element.number("%stored") / 100, 7),
        soc_min=tidy(element.number("%reserve") / 100, 7),
        charge_efficiency=tidy(element.number("%effcharge") / 100, 7),
        discharge_efficiency=tidy(element.number("%effdischarge") / 100, 7),
        **keys,
    )


def _generator(
    element: Element, keys: dict[str, Any], shapes: Shapes, gen_mult: float, notes: Notes
) -> Unit:
    kw = tidy(element.number("kw") * (1 if element.text("status") == "fixed" else gen_mult), 7)
    least, most = sorted(tidy(element.number(name), 7) for name in ("minkvar", "maxkvar"))
    keys = keys | {"min_kvar": least, "max_kvar": most}
    if not element.is_given("kva") and not element.is_given("mva"):
        del keys["rating_kva"]
    if kw > 0 and (profile := shapes.sun_of(element, kw)):
        notes.add("Generators with a shape offer that power for free, as solar does", element.name)
        return Solar(peak_kw=kw, profile=profile, **keys)
    notes.add(
        f"Generators hold no voltage, and are dispatched up to their kW at {ASSUMED_PRICE:g} per"
        " kWh",
        element.name,
    )
    return Generator(min_kw=min(kw, 0.0), max_kw=max(kw, 0.0), cost_linear=ASSUMED_PRICE, **keys)
