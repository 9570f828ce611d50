"""Relaxed ADMM on the boundary lines, with each side's curvature as the other's weight.

Each subsystem sees a neighbour as a supply curve through an anchor:
price = anchor price + W (flow - anchor flow). It solves against these curves, sends back its own
flow, price and curvature, and moves each anchor towards what it receives. On a tree with settled
limits that is Newton's method, and it ends once news has crossed the graph.

Changing weights have no convergence proof, so a step passes through three phases:
weights are first taken as they come, then smoothed ever more, and at last fixed and made equal
at both ends. From there on this is plain relaxed ADMM, which converges from any point.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from dal_dispatch.algorithms.method import Method, Plan, shifted
from dal_dispatch.case.model import Array
from dal_dispatch.case.physics import State
from dal_dispatch.case.slice import Slice
from dal_dispatch.qp.curvature import Curvature
from dal_dispatch.qp.program import Program, Solution, times

LONGEST_BLOCK = 4
EAGER_ROUNDS = 20  # each phase lasts longer on a deeper graph
SMOOTHED_ROUNDS = 400
EAGER_RELAXATION = 0.95
LATE_RELAXATION = 0.7
WEIGHT_RANGE = (2e-2, 1e3)
FIXED_WEIGHT_RANGE = (1e-1, 1e2)
LOOP_STIFFENING = 4.0
FLOW_SOFTENING = 0.5
PRICE_SOFTENING = 0.3
OSC = 0.5


class Admm(Method):
    """The default algorithm."""

    def __init__(self, part: Slice, *, penalty: float, solver: str) -> None:
        super().__init__(part)
        horizon = part.case.horizon
        self._block = max(size for size in range(1, LONGEST_BLOCK + 1) if horizon % size == 0)
        self._penalty = penalty
        self.ports = part.ports
        self.program = Program(part, part.ports, part.case.lines, self._block, solver)
        self._identity = np.eye(self._block)
        self._curvature: Curvature | None = None

    def begin(self, state: State, shift: int | None) -> None:
        self.program.begin(state)
        if shift is None:
            shape = (len(self.ports), self.part.case.horizon)
            self._anchor = np.array([np.zeros(shape), np.ones(shape)])  # flows, prices
            self._weights = np.zeros_like(self.program.weights) + self._penalty * self._identity
        else:
            self._anchor = shifted(self._anchor, shift)
        self._their_flows = -self._anchor[0]
        self._softening = np.zeros((2, self.part.case.horizon))
        self._last_gap = np.zeros_like(self._anchor)

    def follow_tree(self, branches: Collection[str], height: int) -> None:
        # Curvature travels along a spanning tree only. Round a loop it would be counted for ever.
        self._on_tree = np.zeros(len(self.ports), dtype=bool)
        self._on_tree[[self.ports_to[name].start for name in branches]] = True
        self._round = 0
        self._eager_until = EAGER_ROUNDS + 2 * height
        self._smoothed_until = SMOOTHED_ROUNDS + 20 * height

    def hold(self, neighbour: str, flows: Array) -> None:
        super().hold(neighbour, flows)
        self._their_flows[self.ports_to[neighbour]] = -flows

    def iterate(self, linked: Collection[str]) -> Plan:
        self.program.set_weights(self._weights)
        solution = self.program.solve(self._anchor[1] - times(self._weights, self._anchor[0]))
        self._round += 1
        prices = solution.prices
        if self.ports and self._round <= self._smoothed_until:
            # Both ends know the line's limit, so a curve is better drawn without it.
            prices = prices - solution.push[: len(self.ports)]
            self._offer = self._own_weights(solution)
        self._point = np.array([solution.flows, prices])
        residual = float(np.square(solution.flows + self._their_flows).sum())
        return Plan(solution, solution.flows, prices, residual, 0.0)

    def offer(self, neighbour: str) -> Array:
        return self._offer[self.ports_to[neighbour]].ravel()

    def offer_size(self, neighbour: str) -> int:
        return math.prod(self.shapes[neighbour]) * self._block

    def accepts(self, neighbour: str, offer: Array) -> bool:
        blocks = offer.reshape(-1, self._block, self._block)
        return bool(np.linalg.eigvalsh(blocks).min() > WEIGHT_RANGE[0] / 2)

    def absorb(self, neighbour: str, flows: Array, prices: Array, offer: Array) -> None:
        ports = self.ports_to[neighbour]
        self._their_flows[ports] = flows
        own = self._point[:, ports]
        gap = np.array([-flows, prices]) - own
        relaxation: Array | float = (
            EAGER_RELAXATION if self._round <= self._eager_until else LATE_RELAXATION
        )
        if OSC and self._round <= self._smoothed_until:
            # Two indifferent ends swap their proposals for ever. Meeting half way ends that.
            last = self._last_gap[:, ports]
            swapping = (gap * last < -OSC * last * last).any(axis=0)
            relaxation = np.where(swapping, 0.5, relaxation)
            self._last_gap[:, ports] = gap
        self._anchor[:, ports] = own + relaxation * gap

        theirs = offer.reshape(-1, *self._weights.shape[1:])
        theirs = (theirs + theirs.swapaxes(-1, -2)) / 2
        if self._round > self._smoothed_until:
            mean = np.sqrt(self._identity * theirs * self._offer[ports])
            self._weights[ports] = self._identity * np.clip(mean, *FIXED_WEIGHT_RANGE)
        elif len(theirs) == 1 and self._on_tree[ports.start]:
            self._weights[ports] = theirs
        else:
            # A line that closes a loop moves against the stiffness of both its ends, and gently.
            loop = LOOP_STIFFENING * (theirs + self._offer[ports])
            self._weights[ports] = np.where(self._on_tree[ports, None, None, None], theirs, loop)

    def _own_weights(self, solution: Solution) -> Array:
        if self._curvature is None or self._curvature.equations is not self.program.equations:
            self._curvature = Curvature(
                self.program.equations, len(self.ports), self.part.case.horizon, self._block
            )
        eager = self._round <= self._eager_until
        moved = np.abs(np.array([solution.flows, solution.prices]) - self._anchor)
        if held := self.program.held:
            moved[:, held] = 0.0
        self._softening = np.maximum(moved.max(axis=1), 0.0 if eager else 0.7 * self._softening)
        flow_gap = FLOW_SOFTENING * self._softening[0] + 1e-5
        price_gap = PRICE_SOFTENING * self._softening[1] + 1e-5
        compliance = self._curvature.compliance(
            solution, self._weights, self._on_tree, flow_gap, price_gap
        )
        least, most = WEIGHT_RANGE
        weights = _on_eigenvalues(
            compliance, lambda c: 1 / np.minimum(np.maximum(c, 1 / most), 1 / least)
        )
        if eager:
            return weights
        share = 0.5 * (self._eager_until / self._round) ** 0.5
        logarithms = _on_eigenvalues(np.array([self._offer, weights]), np.log)
        return _on_eigenvalues((1 - share) * logarithms[0] + share * logarithms[1], np.exp)


def _on_eigenvalues(matrices: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
