"""A subsystem's QP, set up once and updated: its own cost plus v'Wv / 2 + z'v for each link.

Flows, prices and weights are in multiples of the case's scale. The boundary's variables v come
first. The ranks U of a weight enter as further variables s = Uv, which cost s's / 2.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.network import fallback
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.network.model import Dispatch, Formulation, Network, Terminal
from dal_dispatch.qp.directions import Directions
from dal_dispatch.qp.layout import Layout
from dal_dispatch.qp.matrix import Matrix
from dal_dispatch.qp.powers import add_power
from dal_dispatch.qp.solvers import DENSE_UP_TO, Problem, Solver, SolverError
from dal_dispatch.qp.switches import add_switches, in_turns
from dal_dispatch.qp.weights import Form, Weight
from dal_dispatch.state import Sensor, State
from dal_dispatch.units.rows import Rows

MANY_ENTRIES = 50_000  # in the steps' dense blocks, from which it pays to solve block by block


@dataclass(frozen=True)
class Solution:
    """A checked optimum. Arrays are by variable and step."""

    boundary: Boundary
    layout: Layout
    formulation: Formulation
    x: Array
    push: Array  # the bounds' multipliers: positive at a lower bound
    flows: Array  # the boundary's variables
    prices: Array  # what one more unit of each is worth here
    error: float  # against the true model of the lines
    power_kw: float  # the scale

    def dispatch(self) -> Dispatch:
        return self.formulation.dispatch(self.x * self.power_kw)

    def sensors(self) -> dict[Sensor, float]:
        return self.formulation.sensors(self.x * self.power_kw)


class Program:
    """Call `begin` for each step, `connect` for each boundary in it, and then `solve`.

    `penalty` is a weight on all the boundary's variables that are not held.
    """

    _layout: Layout | None  # None if it must be made anew
    _solver: Solver

    def __init__(
        self, network: Network, solver: str, penalty: float = 0.0, dense_up_to: int = DENSE_UP_TO
    ) -> None:
        self.network, self._case, self._scale = network, network.part.case, network.part.scale
        self._preferred, self._penalty, self._dense_up_to = solver, penalty, dense_up_to
        self._structure: object = None
        self.solver_s = 0.0  # for diagnostics; nothing is decided by it

    def begin(self, state: State, shift: int | None = None) -> None:
        ahead = self._case.ahead(state, self._case.horizon)
        shed_cost = self._scale.shed_cost or ahead.shed_cost
        self.network.begin(replace(ahead, shed_cost=shed_cost), shift)

    def connect(
        self, boundary: Boundary, schedules: Mapping[str, Array], forms: Sequence[Form] = ()
    ) -> None:
        """The held links keep their `schedules`, and the others will have weights of `forms`."""
        self._boundary, self._forms = boundary, forms
        rows, count = Rows(self._scale.price), len(boundary.quantities)
        held = {
            name: iter(
                schedules[name].reshape(-1, count, self._case.horizon) * self._scale.power_kw
            )
            for name in boundary.held
        }
        quadratic = self._penalty * self._scale.price / self._scale.power_kw / 2
        ends, falling_back = [], []
        for end in boundary.ends:
            if not (end.port and end.neighbour in held):
                limits_kw = self.network.limits_kw(end.max_kw)
                ends.append([rows.variable(-kw, kw, 0.0, quadratic) for kw in limits_kw])
            elif fallback.has_fallback(self.network, end.port):
                last = next(held[end.neighbour])
                ends.append(fallback.add_variables(self.network, rows, end.port, last))
                falling_back.append(Terminal(end.port, ends[-1], is_held=True))
            else:
                ends.append(self.network.add_held(rows, end.port, next(held[end.neighbour])))
        for terminal in falling_back:
            fallback.add_limits(self.network, rows, terminal)
        for one, other in boundary.handed_on:
            for arriving, leaving in zip(ends[one], ends[other], strict=True):
                rows.equal(arriving, -leaving)
        self._terminals = [
            Terminal(end.port, values, end.neighbour in held)
            for end, values in zip(boundary.ends, ends, strict=True)
            if end.port
        ]
        ahead = self.network.ahead
        self._powers = [add_power(rows, unit, ahead) for unit in self._case.units]
        self._switches = add_switches(rows, self._case.units, self._powers, ahead)
        self._rows, self._layout = rows, None
        self.directions = None
        if any(variable.concave is not None for variable in rows.variables):
            self.directions = Directions(rows.variables, boundary.rows, self._scale)
        self._is_rounding_due = False

    @property
    def seeks_directions(self) -> bool:
        return self.directions is not None and not self.directions.are_chosen

    @property
    def is_on_trial(self) -> bool:
        """Whether its plan is only a trial. Call `end_trial` once the neighbours have answered."""
        return self.seeks_directions or any(switch.is_broken for switch in self._switches)

    def end_trial(self, solution: Solution) -> None:
        """Go on to the next trial prices, or else have the next solve round the switches."""
        if self.directions and self.seeks_directions:
            self.directions.end_trial(solution.x, solution.prices)
        else:
            self._is_rounding_due = True

    def solve(self, offsets: Array, weights: Sequence[Weight] = ()) -> Solution:
        """The optimum for these z and W. Raises SolverError if none can be verified."""
        solution = self._solve(offsets, weights)
        is_rounding_due, self._is_rounding_due = self._is_rounding_due, False
        if not is_rounding_due:
            return solution
        for turn in in_turns(self._switches):
            broken = [switch for switch in turn if switch.is_broken]
            for switch in broken:
                switch.round()
            if broken:
                self._layout = None
                solution = self._solve(offsets, weights)
        return solution

    def _solve(self, offsets: Array, weights: Sequence[Weight]) -> Solution:
        began = time.perf_counter()
        try:
            while not (solution := self._solve_once(offsets, weights)):
                self._layout = None
        except SolverError:
            if not self.network.is_linear:  # the same point would give the same QP again
                self.network.begin(self.network.ahead, None)
                self._layout = None
            raise
        finally:
            self.solver_s += time.perf_counter() - began
        if not self.network.is_linear:
            self._layout = None
        for switch in self._switches:
            switch.see(solution.x * solution.power_kw)
        return solution

    def _solve_once(self, offsets: Array, weights: Sequence[Weight]) -> Solution | None:
        is_new = self._layout is None
        layout = self._layout = self._layout or self._lay_out()
        problem, size, count = self._solver.problem, layout.lower.size, self._boundary.rows
        if is_new or weights:
            blocks = (weight.blocks.ravel() for weight in weights)
            own = layout.diagonal.ravel(), self._ones, layout.hessian.ravel()
            problem.hessian.fill(np.concatenate([*own, *blocks]))
            self._solver.changed("hessian")
        if is_new or len(self._ones):
            ranks = (weight.ranks.ravel() for weight in weights)
            entries = np.concatenate([layout.weights.ravel()[self._used], -self._ones, *ranks])
            if not np.array_equal(entries, problem.equations.values):
                problem.equations.fill(entries)
                self._solver.changed("equations")
        linear = problem.linear[:size].reshape(layout.linear.shape)
        linear[:] = layout.linear
        linear[:count] += offsets
        if self.directions:
            linear[self.directions.kinked] = self.directions.prices

        x, gradient, y = self._solver.solve()
        x, push = x[:size].reshape(linear.shape), gradient[:size].reshape(linear.shape)
        multipliers = y[: layout.rhs.size].reshape(layout.rhs.shape)
        kw, price = self._scale.power_kw, self._scale.price
        review = self._formulation.review(x * kw, multipliers * price)
        if not review.is_complete:
            return None
        y[layout.rhs.size :] = 0.0  # what is left of the gradient without the weights is the price
        own_gradient = self._solver.transposed(y)[:size].reshape(x.shape)
        if layout.coupled:
            own_gradient[layout.coupled] += layout.coupled_gradient(x)
        prices = push[:count] - own_gradient[:count]
        error = review.error_kw / kw
        return Solution(
            self._boundary, layout, self._formulation, x, push, x[:count], prices, error, kw
        )

    def _lay_out(self) -> Layout:
        rows = self._rows.copy()
        self._formulation = self.network.add_rows(rows, self._terminals, self._powers)
        if not rows.equations:  # a bus with nothing on it: solvers need something to solve
            rows.equal(rows.variable(-1.0, 1.0), 0.0)
        layout = Layout(rows, self._case.horizon, self._scale)
        structure = layout.structure, self._forms, [*self._boundary.links.values()]
        if structure != self._structure:
            self._set_up(layout)
            self._structure = structure
        problem = self._solver.problem
        problem.rhs[: layout.rhs.size] = layout.rhs.ravel()
        problem.lower[: layout.lower.size] = layout.lower.ravel()
        problem.upper[: layout.upper.size] = layout.upper.ravel()
        self._solver.changed("limits")
        return layout

    def _set_up(self, layout: Layout) -> None:
        """Place the entries in the order in which `_solve_once` gives their values."""
        self._ones = np.ones(sum(form.rank * len(form.windows) for form in self._forms))
        extra = np.arange(len(self._ones))
        size, equations = layout.lower.size + len(extra), layout.rhs.size + len(extra)
        rows, columns, self._used = layout.places()
        in_hessian = [(np.arange(size), np.arange(size)), layout.places_of_hessian()]
        in_equations = [(rows, columns), (layout.rhs.size + extra, layout.lower.size + extra)]
        numbers = np.arange(layout.lower.size).reshape(layout.lower.shape)
        next_row = layout.rhs.size
        for link, form in zip(self._boundary.links.values(), self._forms, strict=False):
            own = numbers[link].ravel()
            in_hessian.append((own[form.places[0]].ravel(), own[form.places[1]].ravel()))
            in_equations.append((next_row + form.rank_numbers, np.tile(own, form.rank)))
            next_row += form.rank * len(form.windows)
        rows, columns = np.hstack(in_hessian)
        hessian = Matrix(rows, columns, (size, size))
        rows, columns = np.hstack(in_equations)
        matrix = Matrix(rows, columns, (equations, size))
        vectors = (
            np.zeros(size),
            np.zeros(equations),
            np.full(size, -math.inf),
            np.full(size, math.inf),
        )
        problem = Problem(hessian, matrix, *vectors)
        is_dense = 2 * len(layout.coupled) > len(numbers) and layout.hessian.size > MANY_ENTRIES
        if is_dense and not self._forms:  # a weight would join all steps
            problem.block_order = numbers.T.ravel()
        self._solver = Solver(problem, self._preferred, self._dense_up_to)
