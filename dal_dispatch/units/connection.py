"""How a unit, a load or a winding is connected to the phases of its bus."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from dal_dispatch.documents.entries import Fault
from dal_dispatch.documents.text import quote

PHASES = "abc"
NEUTRAL = "n"
CONDUCTORS = PHASES + NEUTRAL

Connection: TypeAlias = Literal["wye", "delta"]
# The conductors between which a part of the power flows. None is the ground.
Leg: TypeAlias = tuple[str, str | None]


def legs_of(phase: str | None, connection: Connection | None, bus_phases: str) -> list[Leg]:
    """The legs of something that has these keys, at a bus with these conductors."""
    if phase == NEUTRAL:
        return [(NEUTRAL, None)]
    conductors = phase or bus_phases
    live = conductors.replace(NEUTRAL, "")
    is_between_two = phase is not None and len(phase) == len(live) == 2
    if connection == "wye" or (connection is None and not is_between_two):
        star = NEUTRAL if NEUTRAL in conductors else None
        return [(conductor, star) for conductor in live]
    ring = list(zip(live, live[1:] + live[:1], strict=True))
    return list(ring) if len(live) == 3 else [ring[0]]


def phases_faults(key: str, phases: str | None) -> Iterator[Fault]:
    """What is wrong with a list of conductors, such as `abc`."""
    if phases is None or _are_conductors(phases):
        return
    meant = phases.lower().translate(str.maketrans("1234", CONDUCTORS, "l .,-"))
    fix = "Name each once, as in a, bc or abc."
    if meant and _are_conductors(meant):
        fix = f"Did you mean {meant}?"
    yield key, f"{key} is {quote(phases)}, but the phases are a, b and c, and n is neutral. {fix}"


def connection_faults(phase: str | None, connection: Connection | None) -> Iterator[Fault]:
    """What is wrong with the keys `phase` and `connection` in themselves."""
    yield from phases_faults("phase", phase)
    if connection == "delta" and phase is not None and (len(phase) < 2 or NEUTRAL in phase):
        cause = f"connection is delta, which lies between phases, but phase is {quote(phase)}."
        yield "connection", f"{cause} Name two or three phases, as in ab."


def _are_conductors(text: str) -> bool:
    """Whether each letter names a conductor, and none does so twice."""
    return set(text) <= set(CONDUCTORS) and len(set(text)) == len(text)
