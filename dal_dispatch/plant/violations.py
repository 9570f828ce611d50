"""The limits of the network that a power flow finds broken."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable
from dal_dispatch.state import State
from dal_dispatch.units.connection import PHASES

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState

# A dispatch that is planned right at a limit lands this close to it.
VOLTAGE_MARGIN_PU = 0.001
LOADING_MARGIN = 0.005


class Violation(NamedTuple):
    """A broken limit. The amount changes from step to step, so faults are counted without it."""

    fault: str
    amount: str = ""

    def __str__(self) -> str:
        return " ".join(self).strip()


def is_outside_band(case: Case, outside_pu: float) -> bool:
    return abs(outside_pu) > (VOLTAGE_MARGIN_PU if case.network == "ac" else 0.0)


def is_overloaded(loading: float) -> bool:
    return loading > 1 + LOADING_MARGIN


def line_name(case: Case, number: int) -> str:
    line = case.lines[number]
    return f"{number} ({printable(line.from_bus)} to {printable(line.to_bus)})"


def violations(case: Case, ac: "AcState | None", state: State | None = None) -> Iterator[Violation]:
    """Yield the limits that a step's power flow breaks. `ac` is None if it had no solution.

    With the step's `state`, grid connections are held to their limits of the moment.
    """
    if ac is None:
        yield Violation("AC power flow did not converge")
        return
    for number, outside_pu in enumerate(ac.outside_band_pu.tolist()):
        if case.network != "ac":
            if is_outside_band(case, outside_pu):
                yield Violation("bus voltage out of band")
        elif is_outside_band(case, outside_pu):
            fault = f"bus voltage out of band: {printable(case.buses[number].id)}"
            if ac.is_unbalanced:
                worst = np.nanargmax(np.abs(ac.phasors_pu[number]) * np.sign(outside_pu))
                fault += f" phase {PHASES[worst]}"
            yield Violation(fault, f"by {outside_pu:+.3f} p.u.")
        elif math.isnan(outside_pu):
            yield Violation("bus voltage unknown: no grid connection holds it")
    for number, loading in enumerate(ac.loading.tolist()):
        if is_overloaded(loading):
            yield Violation(f"line overloaded: {line_name(case, number)}", f"at {loading:.1%}")
    if case.network == "ac":
        yield from _of_connections(case, ac, state)


def _of_connections(case: Case, ac: "AcState", state: State | None) -> Iterator[Violation]:
    """Check the grid connections, which supply whatever the network draws, even past a limit."""
    least_margin = LOADING_MARGIN * float(abs(ac.unit_kw).sum()) + 1e-3
    for unit, kw, kvar in zip(case.units, ac.unit_kw.tolist(), ac.unit_kvar.tolist(), strict=True):
        if unit.held_voltage_pu is None:
            continue
        for value, (least, most), name in (
            (kw, unit.allowed_kw(case.ahead(state)) if state else unit.range_kw, "kW"),
            (kvar, (unit.min_kvar, unit.max_kvar), "kvar"),
            (abs(complex(kw, kvar)), (0.0, unit.rating_kva), "kVA"),
        ):
            if max(least - value, value - most) > max(LOADING_MARGIN * abs(value), least_margin):
                fault = f"grid connection beyond its limit in {name}: {printable(unit.id)}"
                yield Violation(fault, f"at {value:.1f}")
