"""Finds must-run power that has nowhere to go.

Load can be shed and solar curtailed, so a surplus is the one thing that leaves a case without a
solution. Both checks assume the best use of every line and battery: they never refuse a case
that can run.
"""

from collections.abc import Iterator

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.case.validation import Problem
from dal_dispatch.documents.text import listing
from dal_dispatch.graph import components, graph_of

_TOLERANCE_KW = 1e-3
# Lines are checked in the steps of the greatest surplus: this many, or fewer in a large case.
_MOST_STEPS = 96
_MOST_BUS_STEPS = 50_000
_FIX = "Lower min_kw or the negative load, or add export, storage or line capacity."


def find_surplus(case: Case) -> Iterator[Problem]:
    """The first surplus in a case that has no other problems."""
    if all(unit.min_kw <= 0 for unit in case.generators) and all(
        load.kw >= 0 for load in case.all_loads
    ):
        used = {load.profile for load in case.all_loads if load.profile}
        if all(case.profiles.columns[name].min() >= 0 for name in used):
            return
    network = _Network(case)
    if problem := network.stranded_power() or network.overflowing_storage():
        yield problem


class _Network:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.index = index = {bus.id: number for number, bus in enumerate(case.buses)}
        self.ends = [(index[line.from_bus], index[line.to_bus]) for line in case.lines]
        names = list({load.profile: None for load in case.all_loads})
        self.shapes = np.array([case.profiles.window(name, 0, case.steps) for name in names])
        place = {name: number for number, name in enumerate(names)}
        self.shape_of = np.array([place[load.profile] for load in case.all_loads])
        self.loads = case.load_table
        self.fixed_kw = np.zeros(len(index))  # must-run power, less what can be exported or used
        self.charge_kw = np.zeros(len(index))
        for unit in case.units:
            if unit.soc_limits:
                self.charge_kw[index[unit.bus]] -= unit.range_kw[0]
            else:
                self.fixed_kw[index[unit.bus]] += unit.range_kw[0]

    def stranded_power(self) -> Problem | None:
        """Buses that, in some step, make more than they can use or send away."""
        everywhere = np.arange(len(self.index))
        _, steps = np.unique(self._surplus(everywhere), return_index=True)
        for step in steps[::-1][: min(_MOST_STEPS, _MOST_BUS_STEPS // len(everywhere) + 1)]:
            load_kw = self.loads.by_bus(self.loads.kw * self.shapes[self.shape_of, step])
            own = self.fixed_kw - self.charge_kw - load_kw
            if own.max() <= _TOLERANCE_KW:
                continue
            inside = self._bottleneck(own)
            lines = zip(self.case.lines, self.ends, strict=True)
            outlet = sum(line.max_kw for line, (a, b) in lines if inside[a] != inside[b])
            if (excess := own[inside].sum() - outlet) > _TOLERANCE_KW:
                return self._problem(
                    np.flatnonzero(inside),
                    f"in step {step}, it is {excess:.6g} kW more than loads, export, charging and"
                    " lines can take",
                )
        return None

    def overflowing_storage(self) -> Problem | None:
        """An island whose surplus lasts until its batteries are full."""
        hours = self.case.step_hours
        for island in components(graph_of(list(self.index), self.case.lines)):
            inside = set(island)
            units = [u for u in self.case.storage if self.index[u.bus] in inside]
            if not units:
                continue
            # Energy is counted as the network gives it, before the losses of charging.
            sizes = np.array([u.capacity_kwh / u.charge_efficiency for u in units])
            leak = sizes @ [1 - u.retention for u in units]
            # Batteries with losses can burn a surplus by charging one another.
            burn = sum(
                u.discharge_kw * hours * (1 / (u.charge_efficiency * u.discharge_efficiency) - 1)
                for u in units
            )
            buses = np.array(island)
            stored = np.cumsum(self._surplus(buses) * hours - leak - burn)
            stored += sizes @ [u.soc_initial for u in units]
            stored -= np.minimum.accumulate(np.minimum(stored, 0))  # Empty is as low as it gets.
            if (full := stored > sizes @ [u.soc_max for u in units] + _TOLERANCE_KW).any():
                return self._problem(buses, f"the batteries are full by step {full.argmax()}")
        return None

    def _surplus(self, buses: np.ndarray) -> Array:
        """What some buses must store or send away in each step."""
        own = np.isin(self.loads.bus, buses)
        loads = np.bincount(self.shape_of[own], self.loads.kw[own], len(self.shapes))
        return self.fixed_kw[buses].sum() - loads @ self.shapes

    def _bottleneck(self, surplus: Array) -> np.ndarray:
        """Which buses lie behind the narrowest cut between surplus and spare demand."""
        from scipy.sparse import csr_matrix  # slow to import, and most cases do without
        from scipy.sparse.csgraph import breadth_first_order, maximum_flow

        source, sink = len(surplus), len(surplus) + 1
        arcs = [(source, bus) if own > 0 else (bus, sink) for bus, own in enumerate(surplus)]
        arcs += [*self.ends, *(ends[::-1] for ends in self.ends)]
        limits = np.concatenate([abs(surplus), [line.max_kw for line in self.case.lines] * 2])
        # SciPy wants 32-bit integers. No arc needs to carry more than the whole surplus.
        total = surplus[surplus > 0].sum()
        tails, heads = np.array(arcs, dtype=np.int32).T
        graph = csr_matrix((limits, (tails, heads)), shape=(sink + 1, sink + 1))
        graph.data = np.minimum(graph.data / total, 1.5) * 2**28
        graph = graph.astype(np.int32)
        result = maximum_flow(graph, source, sink)
        spare = graph - (result.flow if hasattr(result, "flow") else result.residual)  # SciPy 1.8
        reached = breadth_first_order(spare > 0, source, return_predecessors=False)
        return np.isin(np.arange(len(surplus)), reached)

    def _problem(self, buses: np.ndarray, cause: str) -> Problem:
        case = self.case
        inside = set(buses.tolist())
        culprits: dict[str, tuple[str | int, ...]] = {
            f"generator {unit.id}": ("generators", number, "min_kw")
            for number, unit in enumerate(case.generators)
            if unit.min_kw > 0 and self.index[unit.bus] in inside
        }
        for load, bus in enumerate(self.loads.bus.tolist()):
            if bus in inside and (self.loads.kw[load] * self.shapes[self.shape_of[load]]).min() < 0:
                culprits[f"bus {case.buses[bus].id}"] = ("buses", bus, "load_kw")
        return Problem(
            next(iter(culprits.values()), ("buses",)),
            f"{listing(culprits, 5)}: must-run power has nowhere to go: {cause}. {_FIX}",
        )
