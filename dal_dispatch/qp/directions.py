"""Keeps the QP convex where export earns more than import costs.

Such a cost is the lower of two lines, so each step must choose its line: its direction. The best
choice is a mixed-integer problem over the whole network, which no subsystem can see. So the one
that has the grid connection searches, by asking for a few plans at trial prices:

1. Two plans at prices that alternate between low and high show how far each step can swing.
2. Over that swing, the chord of a step's cost is its convex envelope. A plan at the chords' slopes
   solves the relaxed problem, and sum-up rounding turns it into directions.
3. That is done once more, with the current step turned the other way.
4. The directions of the first steps are then changed, one or two at a time.

Every trial plan is feasible, so each is judged at the true prices, and the cheapest one decides.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.case.scale import Scale
from dal_dispatch.units.rows import Variable

Imports: TypeAlias = NDArray[np.bool_]  # whether each step is planned at the price of import

# All in multiples of the case's scale.
_NO_POWER = 1e-3
_PROBE_MARGIN = 0.05  # by which the high price of the first two trials exceeds every true one
# The changes that are tried: the place of a step among the open ones, and whether to swap it.
_CHANGES = ((0, False), (0, True), (1, False), (1, True), (2, False))


class _Trial(NamedTuple):
    """A plan, and the prices that it answered."""

    prices: Array
    power: Array  # of the variables that have a direction
    own_cost: float  # of this subsystem's units, at the true prices
    flows: Array  # over the boundary
    flow_prices: Array


class Directions:
    """The search for the variables whose cost is linear x - concave |x|.

    Solve at `prices` and call `end_trial`, until `are_chosen`. The first `boundary_rows` variables
    are the boundary's. Arrays are by variable and step, in multiples of the scale.
    """

    def __init__(self, variables: Sequence[Variable], boundary_rows: int, scale: Scale) -> None:
        self._variables, self._boundary_rows, self._scale = variables, boundary_rows, scale
        self.kinked = [n for n, item in enumerate(variables) if item.concave is not None]
        costs = [(variables[n].linear, variables[n].concave) for n in self.kinked]
        linear, concave = np.array(costs).swapaxes(0, 1) / scale.price
        self._buy, self._sell = linear - concave, linear + concave
        self._trials: list[_Trial] = []
        self._best = 0  # the place of the cheapest trial
        self._search = self._trial_prices()
        self.prices = next(self._search)
        self.are_chosen = False

    def end_trial(self, x: Array, flow_prices: Array) -> None:
        """Take in the plan that answers `prices`, and go on to the next trial or to the choice."""
        flows = x[: self._boundary_rows]
        trial = _Trial(self.prices, x[self.kinked], self._own_cost(x), flows, flow_prices)
        self._trials.append(trial)
        saving = self._trials[self._best].own_cost - trial.own_cost - self._added_cost_elsewhere()
        if saving > 0:
            self._best = len(self._trials) - 1
        try:
            self.prices = next(self._search)
        except StopIteration as end:
            self.prices, self.are_chosen = end.value, True

    def _trial_prices(self) -> Generator[Array, None, Array]:
        """Yield the prices of each trial, and return those of the final plan."""
        buy, sell = self._buy, self._sell
        has_choice = sell > buy
        low = np.where(has_choice, buy.min(), buy)
        high = np.where(has_choice, sell.max() + _PROBE_MARGIN, buy)
        is_even = np.arange(buy.shape[1]) % 2 == 0
        yield np.where(is_even, low, high)
        yield np.where(is_even, high, low)

        powers = [trial.power for trial in self._trials]
        most_in = np.maximum(np.max(powers, axis=0), 0.0)
        most_out = np.maximum(-np.min(powers, axis=0), 0.0)
        is_open = has_choice & (most_in > _NO_POWER) & (most_out > _NO_POWER)
        chords = np.where(most_in > _NO_POWER, buy, sell)
        chords[is_open] = (buy * most_in + sell * most_out)[is_open] / (most_in + most_out)[is_open]
        if not is_open[:, 0].any():  # the later steps can choose when their turn comes
            return chords
        yield chords

        yield from self._untried(_rounded(self._trials[-1].power, most_in, most_out, is_open))
        for row in np.flatnonzero(is_open[:, 0]).tolist():
            imports_now = not self._best_directions()[row, 0]
            turned, is_later = chords.copy(), is_open.copy()
            turned[row, 0], is_later[row, 0] = (buy if imports_now else sell)[row, 0], False
            yield turned
            imports = _rounded(self._trials[-1].power, most_in, most_out, is_later)
            imports[row, 0] = imports_now
            yield from self._untried(imports)

            yield from self._untried(self._best_directions())
            open_steps = np.flatnonzero(is_open[row])
            for place, is_swap in _CHANGES:
                imports = self._best_directions()
                imports[row, _steps_to_turn(open_steps[place:], imports[row], is_swap)] ^= True
                yield from self._untried(imports)
        return np.where(self._best_directions(), buy, sell)

    def _untried(self, imports: Imports) -> Iterator[Array]:
        """Yield the prices of these directions, unless a trial has had them."""
        prices = np.where(imports, self._buy, self._sell)
        if not any(np.array_equal(prices, trial.prices) for trial in self._trials):
            yield prices

    def _best_directions(self) -> Imports:
        """Return the directions of the cheapest plan. A step without power keeps its trial's."""
        best = self._trials[self._best]
        was_import = best.prices < (self._buy + self._sell) / 2
        return np.where(np.abs(best.power) > _NO_POWER, best.power > 0, was_import)

    def _own_cost(self, x: Array) -> float:
        cost, first = 0.0, self._boundary_rows
        for item, kw in zip(
            self._variables[first:], x[first:] * self._scale.power_kw, strict=False
        ):
            cost += np.sum(item.linear * kw + item.quadratic * kw**2)
            if item.concave is not None:
                cost -= np.sum(item.concave * np.abs(kw))
        return float(cost) / (self._scale.power_kw * self._scale.price)

    def _added_cost_elsewhere(self) -> float:
        """Estimate how much more the newest plan costs the other subsystems than the best one.

        They tell nobody their cost, but it is convex in the flows, and the prices are its slopes.
        That bounds the difference. It is taken as zero if the bounds allow that, as they do for
        batteries, solar power and loads. Otherwise it is taken as their middle.
        """
        flows = np.array([trial.flows.ravel() for trial in self._trials])
        slopes = np.array([trial.flow_prices.ravel() for trial in self._trials])
        worth = slopes @ flows.T
        least_rise = worth - worth.diagonal()[:, None]  # from the row's plan to the column's
        least = np.max(least_rise[self._best] + least_rise[:, -1])  # by way of any third plan
        most = -np.max(least_rise[-1] + least_rise[:, self._best])
        return 0.0 if least <= 0 <= most else float(least + most) / 2


def _rounded(power: Array, most_in: Array, most_out: Array, is_open: Imports) -> Imports:
    """Round each open step to full import or full export, and carry the error on to the next."""
    imports = most_in > _NO_POWER
    error = np.zeros(len(power))
    for step in np.flatnonzero(is_open.any(axis=0)).tolist():
        wanted = power[:, step] + error
        is_nearer_import = wanted > (most_in[:, step] - most_out[:, step]) / 2
        rounded = np.where(is_nearer_import, most_in[:, step], -most_out[:, step])
        imports[:, step] = np.where(is_open[:, step], is_nearer_import, imports[:, step])
        error = np.where(is_open[:, step], wanted - rounded, error)
    return imports


def _steps_to_turn(steps: Indices, imports: Imports, is_swap: bool) -> Indices:
    """Return the first of these steps, and for a swap the next that has the other direction."""
    if not (is_swap and len(steps)):
        return steps[:1]
    return np.append(steps[:1], steps[imports[steps] != imports[steps[0]]][:1])
