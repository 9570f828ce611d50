"""Finds the buses that are below their voltage band even when nothing is drawn.

No shedding brings such a bus into its band. Its lower limit therefore gets a price at which units
still raise the voltage, but at which it never pays to shed load.
"""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.case.ac_checks import find_ac_problems, find_unsupported
from dal_dispatch.case.admittance import SWITCH_PU, is_switch
from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import listing

_MARGIN_PU = 0.001  # a bus that is no further inside its band has no room for any load
_SHARE_OF_SHED_COST = 0.5  # the most that one kW less load may save of the limits' price
_LARGEST_DROP = 0.1  # load is still shed before it pulls such a bus down by more than this share


@dataclass(frozen=True, kw_only=True)
class LowBuses:
    """The buses that are too low at no load, and the price of their lower limits."""

    no_load_pu: Mapping[str, float] = field(default_factory=dict)
    price: float = 0.0  # for each p.u. and hour that one of them is below its band

    def floor_pu(self, bus: str) -> float:
        """The voltage of a low bus that shedding does defend."""
        return (1 - _LARGEST_DROP) * self.no_load_pu[bus]

    def among(self, buses: tuple[str, ...]) -> "LowBuses":
        own = {bus: self.no_load_pu[bus] for bus in buses if bus in self.no_load_pu}
        return LowBuses(no_load_pu=own, price=self.price) if own else LowBuses()


def find_low_buses(case: Case) -> LowBuses:
    """Solve the network with its taps and shunts, but with no load and idle units."""
    if case.network != "ac" or any(find_unsupported(case)) or any(find_ac_problems(case)):
        return LowBuses()
    from scipy.sparse import coo_matrix
    from scipy.sparse.linalg import splu

    place = {bus.id: number for number, bus in enumerate(case.buses)}
    ohms = 1000 * (case.base_kv or 1.0) ** 2
    entries = [(n, n, complex(b.shunt_kw, -b.shunt_kvar)) for n, b in enumerate(case.buses)]
    for line in case.lines:
        i, j = place[line.from_bus], place[line.to_bus]
        y = 1000 / (1j * SWITCH_PU)
        if not is_switch(line, case.base_kv or 1.0):
            y = ohms / complex(line.r_ohm or 0, line.x_ohm or 0)
        own = y + 0.5e-6j * line.b_microsiemens * ohms
        tap = cmath.rect(line.ratio, math.radians(line.shift_deg))
        entries += [(i, i, own / line.ratio**2), (j, j, own)]
        entries += [(i, j, -y / tap.conjugate()), (j, i, -y / tap)]
    rows, columns, values = zip(*entries, strict=True)
    admittance = coo_matrix((values, (rows, columns))).tocsr()
    voltage = np.zeros(len(place), dtype=complex)
    for unit in case.units:
        if unit.held_voltage_pu is not None:
            voltage[place[unit.bus]] = unit.held_voltage_pu
    free = voltage == 0
    if not free.any():
        return LowBuses()
    try:
        factors = splu(admittance[free][:, free].tocsc())
    except RuntimeError:  # shunts resonate with the lines
        return LowBuses()
    voltage[free] = factors.solve(-(admittance @ voltage)[free])
    least_pu = np.array([case.voltage_band(bus)[0] for bus in case.buses])
    is_low = free & (np.abs(voltage) < least_pu + _MARGIN_PU) & (np.abs(voltage) > _MARGIN_PU)
    if not is_low.any():
        return LowBuses()

    # By how much one kVA less load at each bus raises the low buses, added up.
    direction = is_low * np.exp(-1j * np.angle(voltage))
    rise = np.abs(factors.solve(direction[free], "T")) / np.maximum(np.abs(voltage[free]), 0.1)
    kva_per_kw = [
        math.hypot(1, bus.load_kvar / bus.load_kw) if bus.load_kw else 0.0 for bus in case.buses
    ]
    most_pu = max(float((rise * np.array(kva_per_kw)[free]).max()), 1e-12)
    return LowBuses(
        no_load_pu={
            case.buses[n].id: round(float(abs(voltage[n])), 4) for n in np.flatnonzero(is_low)
        },
        price=float(f"{_SHARE_OF_SHED_COST * case.shed_cost / most_pu:.3g}"),
    )


def low_voltage_notes(case: Case) -> Iterator[str]:
    """A warning, without its full stop, if there are low buses."""
    if low := find_low_buses(case).no_load_pu:
        yield (
            f"even with no load, the voltage is as low as {min(low.values()):.3f} p.u., and at or"
            f" below its band at {'buses' if len(low) > 1 else 'bus'} {listing(list(low))}. The"
            " load is served and the voltage reported. Check the taps, the grid connection's"
            " voltage_pu and voltage_min_pu"
        )
