"""ADMM on the boundary lines, with each side's curvature as the other's weight.

Each subsystem sees a neighbour as a supply curve through an anchor:
price = anchor price + W (flow - anchor flow). It solves against these curves, and sends back its
own flow, price and curvature, which become the neighbour's anchor and W. On a tree with settled
limits that is Newton's method, and it ends once news has crossed the graph.

Where nobody cares, as with a flow round a lossless loop, somebody must still decide. The subsystem
nearest to the root does: it holds on to its last flows with a proximal term, and its curves are
never so flat that a child would not follow them.

That has no convergence proof, so a step that lasts is damped, and then goes over to a safeguard:
both ends take the same weight, which is rebalanced ever more rarely and at last fixed. From there
on this is plain relaxed ADMM, which converges from any point if the problem is convex.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from dal_dispatch.algorithms.balancing import Balancer
from dal_dispatch.algorithms.method import Method, Plan
from dal_dispatch.algorithms.slopes import Slopes, dearness
from dal_dispatch.algorithms.tuning import Tuning
from dal_dispatch.arrays import Array, shifted
from dal_dispatch.case.neighbours import Link
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.network.model import Network
from dal_dispatch.qp.program import Program, Solution
from dal_dispatch.qp.weights import Form, Weight, form_of
from dal_dispatch.state import State

# A phase is counted in the offers that arrive on a link, so that waiting does not use it up.
FULL_STEP_ROUNDS = 30  # and four more for each level of the spanning tree
DAMPED_ROUNDS = 120
RELAXATION = 0.7
KEPT_SLOPES_ROUNDS = 4  # and one more for each level. After that, every round has new slopes
# The least eigenvalue of a curve for a parent and for a child, over the proximal weight.
UPWARDS, DOWNWARDS = 0.005, 8.0
LOOP_STIFFENING = 4.0
STALE_WEIGHT = 100.0  # of a link that was cut when the last step ended


@dataclass
class _Curve:
    """A neighbour's supply curve. A *point* is flows and prices, by row and step."""

    anchor: Array
    weight: Weight
    own_flows: Array  # the last ones
    their_flows: Array


class Admm(Method):
    """The default algorithm. An offer is a weight, and a correction to the price beside it."""

    def __init__(self, network: Network, *, penalty: float, tolerance: float, solver: str) -> None:
        super().__init__(Program(network, solver))
        self._penalty, self._horizon = penalty, network.part.case.horizon
        self._tolerance = tolerance
        self._known: dict[tuple[str, tuple[int, ...]], _Curve] = {}  # by neighbour and lines
        self._used: set[tuple[str, tuple[int, ...]]] = set()
        self._curves: dict[str, _Curve] = {}  # of the links in use
        self._slopes: Slopes | None = None
        # An offer is read when it is checked and when it is used, and often repeats its weight.
        neighbours = self.part.graph.neighbours[self.part.name]
        self._read_weight = functools.lru_cache(2 * len(neighbours))(_read_weight)

    def begin(self, state: State, shift: int | None) -> None:
        self.program.begin(state, shift)
        known, self._known = self._known, {}
        used, self._used = self._used, set()
        if shift is None:
            self._slopes = None
            return
        for key in sorted(used):
            curve = known[key]
            weight = curve.weight
            if self._curves.get(key[0]) is not curve:
                # Its price is out of date, and a flat curve would invite any amount of trade at it.
                weight = weight.form.diagonal(np.full_like(curve.own_flows, STALE_WEIGHT))
            self._known[key] = _through(shifted(curve.anchor, shift), weight)

    def connect(self, boundary: Boundary, schedules: Mapping[str, Array]) -> None:
        self.boundary, self._curves = boundary, {}
        for name, rows in boundary.links.items():
            key = name, tuple(end.line for end in boundary.ends_in(rows))
            self._curves[name] = self._known[key] = self._known.get(key) or self._first_curve(*key)
            self._used.add(key)
        self.program.connect(boundary, schedules, [c.weight.form for c in self._curves.values()])
        self._full_steps = FULL_STEP_ROUNDS + 4 * boundary.height
        network = self.network
        usual = network.proximal_weight, network.stiffest, network.stiffest_at_first
        self._tunings = {name: Tuning(*usual) for name in boundary.links}
        self._offers_heard = dict.fromkeys(boundary.links, 0)
        self._balancer: Balancer | None = None

    def iterate(self, linked: Collection[str]) -> Plan:
        boundary, curves = self.boundary, self._curves
        self._round = 1 + max(self._offers_heard.values(), default=0)
        is_newton = self._round <= self._full_steps + DAMPED_ROUNDS
        anchor = np.zeros((2, boundary.rows, self._horizon))
        offsets, held_at, proximal = np.zeros((3, boundary.rows, self._horizon))
        weights = []
        for name, rows in boundary.links.items():
            flows, prices = anchor[:, rows] = curves[name].anchor
            weight, held_at[rows] = curves[name].weight, curves[name].own_flows
            offsets[rows] = prices - weight.times(flows)
            if is_newton and name in boundary.children:
                proximal[rows] = self._tunings[name].proximal_weight * dearness(prices)
                weight = weight.plus(proximal[rows])
            weights.append(weight)
        solution = self.program.solve(offsets - proximal * held_at, weights)

        self._point = point = np.array([solution.flows, solution.prices])
        if curves and is_newton:
            force, moved = proximal * (solution.flows - held_at), np.abs(point - anchor)
            for name in boundary.children:
                rows = boundary.links[name]
                factors = dearness(solution.prices[rows])
                prices_agree = (moved[1, rows] / factors).max() < self._tolerance / 4
                self._tunings[name].see_flows(point[0, rows], prices_agree, factors.max())
            try:
                self._offers = self._own_curves(solution, moved, force)
            except np.linalg.LinAlgError:  # by rounding. Any weight leads to the same optimum
                self._offers = {
                    name: (curve.weight, np.zeros_like(curve.own_flows))
                    for name, curve in curves.items()
                }
            # Both ends know a line's limit, so the curve is better drawn without it.
            point[1] -= solution.push[: boundary.rows]
        elif curves:
            self._offers = self._balanced(point)
        residual = 0.0
        for name, rows in boundary.links.items():
            curves[name].own_flows = solution.flows[rows]
            mismatch = solution.flows[rows] + curves[name].their_flows
            residual += float(np.vdot(mismatch, mismatch))
        return Plan(solution, point[0], point[1], residual, solution.error)

    def offer(self, neighbour: str) -> Array:
        weight, correction = self._offers[neighbour]
        return np.concatenate([weight.packed(), correction.ravel()])

    def offer_size(self, rows: int) -> int:
        return self._form(rows).packed_size + rows * self._horizon

    def accepts(self, rows: int, offer: Array) -> bool:
        form = self._form(rows)
        return self._read_weight(form, offer[: form.packed_size].tobytes()) is not None

    def absorb(self, neighbour: str, flows: Array, prices: Array, offer: Array) -> None:
        curve, form = self._curves[neighbour], self._curves[neighbour].weight.form
        weight = self._read_weight(form, offer[: form.packed_size].tobytes())
        assert weight, "the offer has been accepted"
        curve.their_flows, curve.weight = flows, weight
        curve.anchor = np.array([-flows, prices + offer[form.packed_size :].reshape(prices.shape)])
        self._offers_heard[neighbour] += not self.program.is_on_trial
        if self._round <= self._full_steps and not self.boundary.has_loops:
            return
        own, offered = self._point[:, self.boundary.links[neighbour]], self._offers[neighbour][0]
        if self._round > self._full_steps:
            flow_gap = (np.abs(own[0] + flows) * dearness(prices)).max()
            self._tunings[neighbour].see_gap(flows_agree=flow_gap < self._tolerance / 2)
        curve.anchor = own + RELAXATION * (curve.anchor - own)
        if self._balancer:
            curve.weight = form.diagonal(np.sqrt(curve.weight.diagonal() * offered.diagonal()))
        elif neighbour in self.boundary.loops:
            # A line that closes a loop moves against the stiffness of both its ends, and gently.
            both = curve.weight.diagonal() + offered.diagonal()
            curve.weight = form.diagonal(LOOP_STIFFENING * both)

    def _make_boundary(self, cuts: frozenset[Link]) -> Boundary:
        return Boundary(self.network, cuts, relays=True)

    def _form(self, rows: int) -> Form:
        return form_of(rows, self._horizon, self.part.case.is_unbalanced)

    def _first_curve(self, neighbour: str, lines: tuple[int, ...]) -> _Curve:
        """No flows and the typical price, unless a line's values are known from another route."""
        anchor = np.zeros((2, len(lines), len(self.network.quantities), self._horizon))
        anchor[1, :, 0] = 1.0
        own = {port.line for port in self.part.ports}
        for (name, others), curve in self._known.items():
            known = curve.anchor.reshape(2, len(others), -1, self._horizon)
            for place, line in enumerate(lines):
                if line in others and (line in own or name == neighbour):
                    anchor[:, place] = known[:, others.index(line)]
        point = anchor.reshape(2, -1, self._horizon)
        return _through(
            point, self._form(point.shape[1]).diagonal(np.full_like(point[0], self._penalty))
        )

    def _own_curves(
        self, solution: Solution, moved: Array, force: Array
    ) -> dict[str, tuple[Weight, Array]]:
        """`force` is that of the proximal term. A parent is told the price without it."""
        boundary, network, links = self.boundary, self.network, self.boundary.links
        if self._slopes is None or not self._slopes.suit(solution):
            self._slopes = Slopes(solution)
        elif not network.is_linear or self._round > KEPT_SLOPES_ROUNDS + boundary.height:
            self._slopes.forget()
        for rows in boundary.held.values():
            moved[:, rows] = 0.0
        weights, ranges = {}, {}
        for name, curve in self._curves.items():
            weights[name], tuning = curve.weight, self._tunings[name]
            if name in boundary.loops:  # round a loop, curvature would be counted for ever
                weights[name] = curve.weight.plus(np.full_like(curve.own_flows, network.stiffest))
            least = tuning.proximal_weight * (UPWARDS if name == boundary.parent else DOWNWARDS)
            tuning.see_prices(solution.prices[links[name]])
            ranges[name] = least, min(tuning.ceiling, tuning.early_ceiling)
        slopes = self._slopes.at(solution, moved, weights, ranges)
        offers = {name: (slopes[name], np.zeros(force[rows].shape)) for name, rows in links.items()}
        if boundary.parent is not None and boundary.children:
            offers[boundary.parent] = (
                slopes[boundary.parent],
                self._slopes.felt(boundary.parent, force),
            )
        return offers

    def _balanced(self, point: Array) -> dict[str, tuple[Weight, Array]]:
        links, curves = self.boundary.links, self._curves
        if self._balancer is None:
            levels = np.ones_like(point[0])
            for name, rows in links.items():
                levels[rows] = curves[name].weight.diagonal()
            self._balancer = Balancer(levels, (self.network.proximal_weight, self.network.stiffest))
        levels = self._balancer.weights(point)
        return {
            name: (curves[name].weight.form.diagonal(levels[rows]), np.zeros_like(levels[rows]))
            for name, rows in links.items()
        }


def _through(anchor: Array, weight: Weight) -> _Curve:
    return _Curve(anchor, weight, anchor[0], -anchor[0])


def _read_weight(form: Form, values: bytes) -> Weight | None:
    """Return the weight in an offer, or None if it is not positive definite."""
    weight = form.unpack(np.frombuffer(values))
    try:
        np.linalg.cholesky(weight.blocks)
    except np.linalg.LinAlgError:
        return None
    return weight
