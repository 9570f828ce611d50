"""How steeply a subsystem's prices answer the variables of each of its links.

Linearised, every variable gives way to price with some compliance, and the equations add these
up. An exact linearisation would call a unit at its limit rigid and a linear cost boundless, and a
neighbour who believed that would overshoot. So limits are softened by the disagreement that is
still open: a variable whose bound pushes back with m is given the stiffness m / (flow gap), which
is the price step that frees it, and one at a distance s from a bound gets (price gap) / s.
As the gaps close, this becomes the exact curvature of the active set.

docs/algorithms.md derives the algebra, and its symbols are used here.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array, Indices, transposed
from dal_dispatch.qp.layout import Layout
from dal_dispatch.qp.program import Solution
from dal_dispatch.qp.stiffness import Stiffness, inverted, join_vectors, split_vectors
from dal_dispatch.qp.weights import Weight, form_of, windows_of

# Of a single variable, and of a single equation. Both grow with the prices of their step.
_SOFTEST, _STIFFEST = 1e-6, 1e6
_FIXED = 1e30
# Up to these sizes, the whole horizon as one block is quicker than a block a step.
ONE_BLOCK_VARIABLES, ONE_BLOCK_EQUATIONS = 64, 48


class Curvature:
    """Works out the stiffness that each link sees, for layouts of one structure.

    `links` are rows of their boundary. Call `update` with a solution, and then ask for each link by
    its place in `links`.
    """

    def __init__(self, layout: Layout, links: Sequence[slice]) -> None:
        self._structure, self._links, horizon = layout.structure, links, layout.horizon
        self._linked = np.concatenate([np.arange(link.start, link.stop) for link in links])
        self._windows = windows_of(horizon)
        self._is_one_block = len(self._linked) * horizon <= ONE_BLOCK_VARIABLES or any(
            form_of(link.stop - link.start, horizon).is_whole for link in links
        )
        is_small = self._is_one_block and layout.rhs.size <= ONE_BLOCK_EQUATIONS
        span = horizon if is_small and not layout.coupled else 1
        self._equations = _Equations(layout, self._linked, span)

    def suits(self, layout: Layout) -> bool:
        return layout.structure == self._structure

    def update(self, solution: Solution, weights: Sequence[Weight], gaps: Array) -> None:
        """Linearise at a solution. `gaps` are those of flow and price, by step."""
        layout, x, push = solution.layout, solution.x, solution.push
        flow_gap, price_gap = gaps
        reach = np.minimum(flow_gap, layout.upper - layout.lower + 1e-12)
        bounds = (np.maximum(push, 0) + price_gap) / (x - layout.lower + reach)
        bounds += (np.maximum(-push, 0) + price_gap) / (layout.upper - x + reach)
        dearness = np.abs(solution.prices).max(axis=0, initial=1.0)
        of_variables = bounds + layout.diagonal + _SOFTEST * dearness
        own = self._equations.stiffness(layout, of_variables, 1 / (_STIFFEST * dearness))
        if self._is_one_block:
            own = Stiffness.of_blocks(own.matrix()[None])
        self._own = [own.within(steps) for steps in self._windows]
        if len(weights) == 1:
            return
        ends = [w.plus(bounds[rows]) for w, rows in zip(weights, self._links, strict=True)]
        if self._is_one_block:
            self._joined = [_Joined(own, [end.matrix()[None] for end in ends], [])]
            return
        self._joined = [
            _Joined(part, [e.blocks[steps] for e in ends], [e.ranks[..., steps] for e in ends])
            for part, steps in zip(self._own, self._windows, strict=True)
        ]

    def stiffness(self, link: int) -> list[Stiffness]:
        """Return the stiffness of the subsystem and its other links, for each window."""
        if len(self._links) == 1:
            return self._own
        return [joined.seen_from[link] for joined in self._joined]

    def felt(self, link: int, force: Array) -> Array:
        """Return what a link would feel of a force on the boundary's variables."""
        if len(self._links) == 1:
            return force[self._links[0]]
        pairs = zip(self._joined, self._windows, strict=True)
        return np.hstack([joined.felt(link, force[self._linked, steps]) for joined, steps in pairs])


class _Equations:
    """A subsystem's equations as one dense matrix for each block of `span` steps.

    Its columns are the links' variables, the other coupled ones, and the rest. Its rows are the
    equations within the block, then those that join it to the block before, and then the same ones
    of the next block.
    """

    def __init__(self, layout: Layout, linked: Indices, span: int) -> None:
        # Each entry of A has an equation in a `step`, and a variable `at` that step or before it.
        horizon = layout.horizon
        rows, columns, used = layout.places()
        equation, step = np.divmod(rows, horizon)
        variable, at = np.divmod(columns, horizon)
        block, lag = at // span, step // span - at // span

        # A variable counts as fixed where it joins two windows, or steps that are further apart.
        starts = [steps.start for steps in windows_of(horizon)]
        is_fixed = (lag > 1) | ((lag == 1) & np.isin(step, starts))
        self._fixing = np.zeros(layout.lower.shape)
        self._fixing[variable[is_fixed], at[is_fixed]] = _FIXED

        joins = np.zeros(len(layout.rhs), dtype=bool)
        joins[equation[lag == 1]] = True
        self._width = int(joins.sum())
        self._within = (len(joins) - self._width) * span

        # Put the variables and the equations in order, and find each entry's place in the matrices.
        self._linked = len(linked) * span
        coupled = np.setdiff1d(layout.coupled, linked).astype(int)
        rest = np.setdiff1d(np.arange(len(layout.lower)), [*linked, *coupled])
        self._others, self._coupled = np.concatenate([coupled, rest]), len(coupled)
        column_of = np.argsort(np.concatenate([linked, self._others]))
        self._in_hessian = column_of[layout.coupled]
        row_of = np.argsort(np.argsort(joins, kind="stable"))
        row = row_of[equation] * span + step % span
        column = column_of[variable] * span + at % span
        self._shape = horizon // span, self._within + 2 * self._width, len(layout.lower) * span
        place = (block * self._shape[1] + row + lag * self._width) * self._shape[2] + column
        self._places, self._used = place[lag <= 1], used[lag <= 1]
        self._own_rows = np.arange(self._within + self._width)
        self._weights = np.empty(0)

    def stiffness(self, layout: Layout, of_variables: Array, slack: Array) -> Stiffness:
        """Return the stiffness of the subsystem alone, on the variables of all its links.

        `of_variables` is each variable's own stiffness, and `slack` each equation's compliance.
        """
        total, of_links, direct = self._eliminate_variables(layout, of_variables)
        by_row = np.broadcast_to(slack, layout.rhs.shape).reshape(-1, self._shape[0])
        total[:, self._own_rows, self._own_rows] += by_row.T
        if not self._width:
            blocks = transposed(of_links) @ np.linalg.solve(total, of_links)
            return Stiffness.of_blocks(direct + blocks)
        # The equations within a step, those that join steps, and the links' variables.
        s, d, v = slice(self._within), slice(self._within, None), slice(self._linked)
        right_sides = np.concatenate([of_links[:, s], total[:, s, d]], axis=2)
        solved = inverted(total[:, s, s]) @ right_sides
        on_joining = total[:, d, s] @ solved
        return Stiffness(
            direct + transposed(of_links[:, s]) @ solved[:, :, v],
            on_joining[:, :, v] - of_links[:, d],
            total[:, d, d] - on_joining[:, :, self._linked :],
            self._width,
        )

    def _eliminate_variables(
        self, layout: Layout, of_variables: Array
    ) -> tuple[Array, Array, Array | float]:
        """Return M, the links' columns, and the stiffness that the dense cost gives the links."""
        if layout.weights is not self._weights:
            self._weights = layout.weights
            entries = layout.weights.ravel()[self._used]
            flat = np.bincount(self._places, entries, math.prod(self._shape))
            self._matrix = np.asarray(flat, dtype=float).reshape(self._shape)
        of_links, of_others = self._matrix[..., : self._linked], self._matrix[..., self._linked :]
        diagonal = (of_variables + self._fixing)[self._others].reshape(-1, self._shape[0]).T
        response = of_others / diagonal[:, None]
        if not layout.coupled:
            return response @ transposed(of_others), of_links, 0.0

        count, v, c = self._coupled, slice(self._linked), slice(self._linked, None)
        hessian = np.zeros((len(diagonal), self._linked + count, self._linked + count))
        hessian[:, self._in_hessian[:, None], self._in_hessian] = layout.hessian
        compliance = inverted(hessian[:, c, c] + diagonal[:, :count, None] * np.eye(count))
        response[..., :count] = of_others[..., :count] @ compliance
        return (
            response @ transposed(of_others),
            of_links - response[..., :count] @ hessian[:, c, v],
            hessian[:, v, v] - hessian[:, v, c] @ compliance @ hessian[:, c, v],
        )


class _Joined:
    """A subsystem together with the weights of its links, given as their blocks and ranks."""

    def __init__(self, own: Stiffness, blocks: Sequence[Array], ranks: Sequence[Array]) -> None:
        edges = itertools.accumulate((block.shape[1] for block in blocks), initial=0)
        self._spans = [slice(*pair) for pair in itertools.pairwise(edges)]
        outside = np.zeros_like(own.blocks)
        for span, block in zip(self._spans, blocks, strict=True):
            outside[:, span, span] = block
        total = own.plus(outside)
        self._compliance = inverted(total.blocks)
        self._alone = [inverted(self._compliance[:, span, span]) for span in self._spans]
        inside = [alone - block for alone, block in zip(self._alone, blocks, strict=True)]
        if not ranks:
            self.seen_from = [Stiffness.of_blocks(part) for part in inside]
            return

        count, first = len(ranks[0]), own.shares.shape[1]
        all_ranks = np.zeros((len(outside), count * len(ranks), outside.shape[1]))
        for link, span in enumerate(self._spans):
            all_ranks[:, link * count : (link + 1) * count, span] = ranks[link].transpose(2, 0, 1)
        total = total.plus_ranks(all_ranks)
        response = total.coupling @ self._compliance
        shares = total.shares + response @ transposed(total.coupling)
        self.seen_from, self._responses = [], []
        for link, span in enumerate(self._spans):
            own_ranks = slice(first + link * count, first + (link + 1) * count)
            kept = np.delete(np.arange(shares.shape[1]), own_ranks)
            self._responses.append(of_others := response[:, kept])
            coupling = of_others[:, :, span] @ self._alone[link]
            rest = shares[:, kept[:, None], kept] - coupling @ transposed(of_others[:, :, span])
            self.seen_from.append(Stiffness(inside[link], coupling, rest, own.width))

    def felt(self, link: int, force: Array) -> Array:
        """Return the force on one link's variables that would move them as `force` does."""
        span, stiffness = self._spans[link], self.seen_from[link]
        by_block = split_vectors(force.reshape(-1, 1), len(self._compliance))
        felt = self._alone[link] @ (self._compliance[:, span] @ by_block)
        if stiffness.joins_steps:
            response = self._responses[link]
            on_joining = response @ by_block - response[:, :, span] @ felt
            felt -= transposed(stiffness.coupling) @ stiffness.banded.solve(on_joining)
        return join_vectors(felt).reshape(-1, force.shape[1])
