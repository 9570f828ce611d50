"""The algebra in which units and lines write their part of the QP, in kW and cost per hour.

A variable is a series with one value a step. Every inequality is a bound on a variable, so ramps
and stored energy are variables too, tied to the powers by one equation a step.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dal_dispatch.arrays import Array

ByStep: TypeAlias = Array | float

# When not all can be had, the dearer wish wins. These are multiples of the cost of shedding load.
NETWORK_LIMIT_PRIORITY = 10.0  # under ac; the transport model cannot miss a line's limit
SOC_LIMIT_PRIORITY = 2.0
SPILL_PRIORITY = 2.0  # must-run power with nowhere to go is spilled on paper
SCHEDULE_PRIORITY = 1.5  # a neighbour counts on a held schedule
UNSERVED_PRIORITY = 1.2  # load that cannot be switched off is left unserved on paper
FALLBACK_FLOW_PRIORITY = 0.95  # at the end of the line that is cut off from the grid
FLEXIBLE_ENERGY_PRIORITY = 0.9
SOC_TARGET_PRIORITY = 0.8

_LEAST_WEAR = 0.005  # of the typical price


class Variable(NamedTuple):
    """Bounds, and a cost of linear x + quadratic x^2 - concave |x|."""

    lower: ByStep
    upper: ByStep
    linear: ByStep
    quadratic: ByStep
    concave: Array | None


class Sum:
    """A weighted sum of variables, and a constant.

    A term is a variable's number, a lag in steps and a weight.
    """

    __slots__ = ("constant", "terms")
    __array_ufunc__ = None  # so that an array times a sum is a sum

    def __init__(
        self, terms: tuple[tuple[int, int, ByStep], ...] = (), constant: ByStep = 0.0
    ) -> None:
        self.terms = terms
        self.constant = constant

    @property
    def before(self) -> "Sum":
        """Its variables one step earlier. Before the first step they are zero."""
        return Sum(tuple((number, lag + 1, weight) for number, lag, weight in self.terms))

    def value(self, x: Array) -> Array:
        """What a sum without lags comes to, given the variables by number and step."""
        total = np.zeros(x.shape[1]) + self.constant
        for number, _, weight in self.terms:
            total += weight * x[number]
        return total

    def __add__(self, other: "Sum | ByStep") -> "Sum":
        if isinstance(other, Sum):
            return Sum(self.terms + other.terms, self.constant + other.constant)
        return Sum(self.terms, self.constant + other)

    def __rmul__(self, factor: ByStep) -> "Sum":
        terms = [(number, lag, factor * weight) for number, lag, weight in self.terms]
        return Sum(tuple(terms), factor * self.constant)

    def __neg__(self) -> "Sum":
        return -1.0 * self

    def __sub__(self, other: "Sum | ByStep") -> "Sum":
        return self + -other

    def __truediv__(self, divisor: float) -> "Sum":
        return (1 / divisor) * self


class DenseTerms(NamedTuple):
    """Further terms of some equations: each has all of some variables, without lags."""

    equations: list[int]
    variables: list[int]
    weights: Array  # by step, equation and variable


class DenseCost(NamedTuple):
    """A further cost of x'Px / 2 + linear'x, on some variables within each step."""

    variables: list[int]
    hessian: Array  # P, by step. It must be positive semidefinite
    linear: Array  # by variable and step


@dataclass
class Rows:
    """The variables and equations of a QP, as they are collected. Each equation is zero."""

    typical_price: float
    variables: list[Variable] = field(default_factory=list)
    equations: list[Sum] = field(default_factory=list)
    # These two are for the model of the lines.
    dense_terms: DenseTerms | None = None
    dense_cost: DenseCost | None = None

    def variable(
        self,
        lower: ByStep = -np.inf,
        upper: ByStep = np.inf,
        linear: ByStep = 0.0,
        quadratic: ByStep = 0.0,
        concave: Array | None = None,
    ) -> Sum:
        self.variables.append(Variable(lower, upper, linear, quadratic, concave))
        return Sum(((len(self.variables) - 1, 0, 1.0),))

    def near(self, wish: ByStep, quadratic: ByStep) -> Sum:
        """A free variable that costs quadratic (x - wish)^2."""
        return self.variable(linear=-2 * quadratic * wish, quadratic=quadratic)

    def beyond(self, price: float) -> Sum:
        """A slack that costs price |x|. Added to a bounded variable, it makes the bounds soft."""
        return self.variable(0.0, linear=price) - self.variable(0.0, linear=price)

    def equal(self, left: Sum, right: Sum | ByStep) -> int:
        """Require left = right in every step. Returns the equation's number."""
        self.equations.append(left - right)
        return len(self.equations) - 1

    def copy(self) -> "Rows":
        return replace(self, variables=self.variables.copy(), equations=self.equations.copy())

    def with_wear(self, quadratic: float, rating_kw: float) -> float:
        """Return a unit's quadratic cost, raised enough to settle ties. The rise is not booked.

        A unit that costs nothing to use would not care when it acts, and the day's cost would be
        left to chance.
        """
        least = _LEAST_WEAR * self.typical_price / (2 * rating_kw) if rating_kw else 0.0
        return max(quadratic, least)

    def worth_of_keeping(self, quadratic: float, rating_kw: float) -> float:
        """Return what a kWh is worth at the horizon's end, to make up for the unbooked wear.

        It is twice that wear's slope at full power. Without it, a plan that sees no use for free
        power would rather throw it away than store it. It is not booked either.
        """
        return 4 * (self.with_wear(quadratic, rating_kw) - quadratic) * rating_kw
