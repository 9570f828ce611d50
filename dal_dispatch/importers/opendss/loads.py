"""OpenDSS's loads as those of a case, and how loads and units are connected."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from dal_dispatch.case.elements import Load
from dal_dispatch.importers.network import Notes, tidy
from dal_dispatch.importers.opendss.elements import GROUND, Element, Topology
from dal_dispatch.importers.opendss.shapes import Shapes
from dal_dispatch.units.connection import NEUTRAL, PHASES, Connection

# The exponents of the voltage in kW and kvar, by OpenDSS's number of the load model.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_CVR_MODEL, _ZIP_MODEL, _FIXED_KVAR_MODELS = 4, 8, (6, 7)
_JUMPING_MODELS = (3, 4)  # outside vminpu and vmaxpu, these act as model 1 does


class Attachment(NamedTuple):
    """Some legs of an element, in the keys of a case."""

    phase: str | None
    connection: Connection | None
    share: float  # of the element's power
    rated_kv: float


def attachments(element: Element, topology: Topology, notes: Notes) -> list[Attachment]:
    """One for all three phases if that describes the element, or else one for each fed leg."""
    bus, nodes, count = element.buses[0], element.nodes[0], element.phase_count
    kv, is_delta = element.number("kv"), element.text("conn") == "delta"
    if not any(element.is_closed):
        return []
    if count == 3 and sorted(nodes[:3]) == [1, 2, 3]:
        fed = [topology.is_fed(bus, node) for node in nodes]
        if all(fed[:3]):
            if not is_delta and not fed[3]:
                notes.add("A wye with a floating star point is taken as a delta", element.full_name)
            if is_delta or not fed[3]:
                return [Attachment(None, "delta", 1.0, kv)]
            star = topology.letters(element, bus, nodes[3:]) if nodes[3] != GROUND else ""
            if star in ("", NEUTRAL):
                return [Attachment(PHASES + star, None, 1.0, kv)]
    found = []
    for place in range(count):
        leg = nodes[place], nodes[(place + 1) % len(nodes) if is_delta else -1]
        if any(leg) and all(topology.is_fed(bus, node) for node in leg):
            phase = topology.letters(element, bus, sorted(node for node in leg if node != GROUND))
            leg_kv = kv if is_delta or count == 1 else kv / math.sqrt(3)
            found.append(Attachment(phase, None, 1 / count, leg_kv))
    return found


def loads_of(topology: Topology, shapes: Shapes, load_mult: float, notes: Notes) -> Iterator[Load]:
    for element in topology.of_kind("load"):
        status, model = element.text("status"), int(element.number("model"))
        kva = complex(element.number("kw"), element.number("kvar"))
        profile = kvar_profile = None
        if status != "fixed":
            profile, kvar_profile = shapes.profiles_of(element, kva)
        if profile and model in _FIXED_KVAR_MODELS:
            kvar_profile = shapes.constant()
        if status == "variable":
            kvar_mult = 1.0 if model in _FIXED_KVAR_MODELS else load_mult
            kva = complex(kva.real * load_mult, kva.imag * kvar_mult)
        attached = attachments(element, topology, notes)
        if sum(part.share for part in attached) < 0.999:
            notes.add("Loads are left out as far as no source feeds them", element.name)
        for part in attached:
            whole = Load(
                id=element.name if len(attached) == 1 else f"{element.name}.{part.phase}",
                bus=element.buses[0],
                phase=part.phase,
                connection=part.connection,
                kw=kva.real * part.share,
                kvar=kva.imag * part.share,
                profile=profile,
                kvar_profile=kvar_profile,
                rated_kv=tidy(part.rated_kv, 7),
                model_min_pu=min(element.number("vminpu"), 2.0),
                model_max_pu=element.number("vmaxpu") or math.inf,
                rated_at_edges=model in _JUMPING_MODELS,
            )
            yield from map(_tidied, _with_model(whole, element, model))


def _with_model(load: Load, element: Element, model: int) -> Iterator[Load]:
    if model == _ZIP_MODEL:
        shares = element.numbers("zipv")
        for part, exponent, of_kw, of_kvar in zip(
            "zip", (2, 1, 0), shares, shares[3:], strict=False
        ):
            if of_kw or of_kvar:
                sized = replace(
                    load, id=f"{load.id}.{part}", kw=load.kw * of_kw, kvar=load.kvar * of_kvar
                )
                yield replace(sized, kw_exponent=exponent, kvar_exponent=exponent)
    elif model == _CVR_MODEL:
        yield replace(
            load, kw_exponent=element.number("cvrwatts"), kvar_exponent=element.number("cvrvars")
        )
    else:
        kw_exponent, kvar_exponent = _EXPONENTS[model]
        yield replace(load, kw_exponent=kw_exponent, kvar_exponent=kvar_exponent)


def _tidied(load: Load) -> Load:
    if load.kw_exponent == load.kvar_exponent == 2:  # It is an impedance at any voltage.
        load = replace(load, model_min_pu=0.0, model_max_pu=math.inf)
    return replace(load, kw=tidy(load.kw, 7), kvar=tidy(load.kvar, 7))
