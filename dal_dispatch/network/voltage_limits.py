"""The voltage band of every node, in a QP that has a row for only a few of them.

Leaving the band costs a price times the sum of all nodes' excesses. The QP holds that sum from
below, by *cuts*: each says that it is at least the sum over one set of nodes. While the band
holds, a cut is the single worst node, and so is that node's limit. Where it cannot hold, a cut is
all nodes that are outside. A solution is exact once no further cut would raise the sum.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, Indices, shifted
from dal_dispatch.case.circuit import Circuit
from dal_dispatch.case.slice import Slice
from dal_dispatch.network import offsets
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import NETWORK_LIMIT_PRIORITY

# In multiples of the case's typical power, which stands for 0.01 p.u.
_NEAR, _NOISE = 0.5, 2e-5
_CUTS_KEPT = 8  # with so many, a new cut takes the place of one that does not bind


class Bound(NamedTuple):
    """One side of the band, on voltages in kW: sign x (voltage - limit) is a node's excess."""

    sign: float
    limit: Array  # by node and step, and infinite for a node without one
    price: float


class Cuts:
    """The cuts for one bound, from step to step. `sets` is by cut, node and step."""

    def __init__(self, typical_kw: float) -> None:
        self._typical_kw = typical_kw
        self.sets: Any = np.zeros((0, 0, 0), dtype=bool)
        self._is_near: Any = np.zeros((0, 0), dtype=bool)

    def begin(self, bound: Bound, shift: int | None) -> None:
        """Keep the cuts that came near to binding in the last step."""
        self.bound = bound
        if shift is None or not len(self.sets):
            self.sets = np.zeros((0, *bound.limit.shape), dtype=bool)
        else:
            sets: Any = shifted(self.sets & self._is_near[:, None], shift)
            sets &= np.isfinite(bound.limit)
            used_first = np.argsort(~sets.any(axis=1), axis=0, kind="stable")
            sets = np.take_along_axis(sets, used_first[:, None], axis=0)
            self.sets = sets[sets.any(axis=(1, 2))]
        self._is_near = self.sets.any(axis=1)

    def rows(self) -> tuple[Indices, Array, Array]:
        """The nodes in any cut, their weights by cut, node and step, and the most of each sum."""
        nodes = np.flatnonzero(self.sets.any(axis=(0, 2)))
        sets = self.sets[:, nodes]
        most = self.bound.sign * np.where(sets, self.bound.limit[nodes], 0.0).sum(axis=1)
        # In a step in which a cut is empty, its row must not bind.
        most = np.where(sets.any(axis=1), most, 100 * self._typical_kw)
        return nodes, self.bound.sign * sets, most

    def review(self, voltages: Array) -> float:
        """Add the cuts that a solution calls for. Returns the excess that its QP did not see."""
        excess = np.maximum(self.bound.sign * (voltages - self.bound.limit), -1e30)
        near, noise = _NEAR * self._typical_kw, _NOISE * self._typical_kw
        worst = excess.max(axis=0)
        if not len(self.sets) and worst.max() < -near:
            return 0.0

        # The QP has paid for the highest sum of a cut, by step.
        is_used = self.sets.any(axis=1)
        sums = np.where(is_used, np.einsum("knt,nt->kt", self.sets, excess), -np.inf)
        highest = sums.max(axis=0, initial=-np.inf)
        is_broken, paid = highest > noise, np.maximum(highest, 0.0)
        self._is_near = sums > paid - near

        # A step gets a new cut if the true excess is higher, or if a node nears the band unwatched.
        unseen = np.where(is_broken, np.maximum(excess, 0.0).sum(axis=0), worst) - paid
        is_needed = unseen > noise * np.maximum(1.0, paid / self._typical_kw)
        is_unwatched = (worst > -near) & (highest <= -near)
        for step in np.flatnonzero(is_needed | is_unwatched):
            place = self._place(sums[:, step] - paid[step], noise)
            self.sets[place, :, step] = is_broken[step] & (excess[:, step] > 0)
            self.sets[place, excess[:, step].argmax(), step] = True
            self._is_near[place, step] = True
        return float(unseen[is_needed].max(initial=0.0))

    def _place(self, below: Array, noise: float) -> int:
        """Where a step's new cut goes, given how far its present ones are from binding."""
        has_empty = np.isneginf(below).any()
        if has_empty or (len(below) >= _CUTS_KEPT and below.min() < -noise):
            return int(below.argmin())
        if len(self.sets) == len(below):
            self.sets = np.concatenate([self.sets, np.zeros((1, *self.sets.shape[1:]), dtype=bool)])
            self._is_near = np.vstack([self._is_near, np.zeros(self.sets.shape[2], dtype=bool)])
        return len(below)


def bounds_of(part: Slice, circuit: Circuit, ahead: Horizon, per_kw: float) -> Iterator[Bound]:
    """The top of the band, its bottom, and the bottom at buses that are too low at no load."""
    case, low = part.case, part.low_buses
    least, most = np.repeat(circuit.band[..., None], ahead.steps, axis=2)
    has_band = np.isfinite(circuit.band[1])
    for source in circuit.sources:
        if source.impedance is None and case.units[source.unit].id not in ahead.state.offline:
            has_band[source.nodes] = False
    floor = np.full_like(least, np.inf)
    for node in np.flatnonzero(has_band).tolist():
        bus, phase = circuit.nodes[node]
        if bus in ahead.state.voltage_bias_pu:
            entry = case.buses[circuit.node_bus[node]]
            least[node], most[node] = offsets.voltage_band(case, entry, ahead.state, phase)
        if bus in low.no_load_pu:
            floor[node] = low.floor_pu(bus)

    def bound(sign: float, pu: Array, applies: np.ndarray, price: float) -> Bound:
        return Bound(sign, np.where(applies, pu**2 / (2 * per_kw), sign * np.inf), price)

    # In a large network, a single bus's voltage is the work of many subsystems.
    price = NETWORK_LIMIT_PRIORITY * ahead.shed_cost * max(1, len(part.graph.neighbours) / 20)
    yield bound(1.0, most, has_band[:, None], price)
    yield bound(-1.0, np.minimum(least, floor), has_band[:, None], price)
    if low.no_load_pu:
        yield bound(-1.0, least, np.isfinite(floor), min(low.price * per_kw, price))
