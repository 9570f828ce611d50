"""The limits of the lines: `max_kw` and `max_kva` at each end, and `max_amps` on each conductor.

Each limits a complex flow, which is a sum of outputs. Only the nearly full ones are in the QP.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.network import offsets
from dal_dispatch.network.choice import Choice
from dal_dispatch.network.equations import Equations
from dal_dispatch.state import State

_WATCHED_FROM = 0.8  # of a limit


class Limit(NamedTuple):
    """One limit at one end of a line: on its power, or on the current of one conductor."""

    line: int  # its place in the whole case
    outputs: list[int]  # whose sum is the flow into the line
    most: float  # in kW, or in kVA at 1 p.u.
    bias_share: float  # of a bias on the line's from-to flow
    is_round: bool = True  # if not, it limits the real part alone
    node: int | None = None  # of a current


class LineLimits:
    """All limits of a slice's lines. `numbers` are the places of those lines in the whole case."""

    def __init__(self, equations: Equations, numbers: list[int]) -> None:
        circuit, terminals = equations.circuit, equations.circuit.terminals
        ends: dict[tuple[int, bool], list[int]] = {}
        for place, terminal in enumerate(equations.terminals.tolist()):
            key = int(terminals.line[terminal]), bool(terminals.is_from[terminal])
            ends.setdefault(key, []).append(place)
        self.limits: list[Limit] = []
        for (index, is_from), places in ends.items():
            line, number, sign = circuit.lines[index], numbers[index], 1.0 if is_from else -1.0
            powers = equations.terminal_powers[places].tolist()
            if line.max_kw < line.max_kva:
                self.limits.append(Limit(number, powers, line.max_kw, sign, is_round=False))
            if line.max_kva < np.inf:
                self.limits.append(Limit(number, powers, line.max_kva, sign))
            if line.max_amps < np.inf:
                conductors = equations.terminals[places]
                is_phase = ~circuit.is_neutral[terminals.node[conductors]]
                for place, terminal, carries in zip(places, conductors, is_phase, strict=True):
                    current = [int(equations.terminal_currents[place])]
                    most = line.max_amps / terminals.amps[terminal]
                    share = sign / is_phase.sum() if carries else 0.0
                    node = int(equations.node_readings[terminals.node[terminal]])
                    self.limits.append(Limit(number, current, most, share, node=node))
        rows = [row for row, limit in enumerate(self.limits) for _ in limit.outputs]
        columns = [output for limit in self.limits for output in limit.outputs]
        shape = (len(self.limits), len(equations.a))
        self._sums = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
        self._most = np.array([limit.most for limit in self.limits])
        self._is_round = np.array([limit.is_round for limit in self.limits], dtype=bool)[:, None]
        self.choice = Choice(len(self.limits), near=_WATCHED_FROM, few=8)

    def biases(self, state: State, readings: Complex) -> Complex:
        """What meters show beyond each of the model's flows, by limit and step."""
        biases = np.zeros((len(self.limits), readings.shape[1]), dtype=complex)
        if state.line_bias_kw or state.line_bias_kvar:
            for bias, limit in zip(biases, self.limits, strict=True):
                if kva := limit.bias_share * offsets.line_kva(state, limit.line):
                    bias[:] = kva if limit.node is None else kva / readings[limit.node]
        return biases

    def flows(self, outputs: Complex, biases: Complex) -> Complex:
        return self._sums @ outputs + biases

    def review(self, flows: Complex) -> Array:
        """Watch the fullest lines. Returns each limit's excess, where the QP did not hold it."""
        sizes = np.where(self._is_round, np.abs(flows), np.abs(flows.real)).max(axis=1)
        most = np.maximum(self._most, 1e-6)
        return self.choice.review(sizes / most) * most
