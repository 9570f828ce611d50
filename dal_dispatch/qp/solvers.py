"""QP solvers behind one interface. No answer leaves here without passing the optimality conditions.

DAQP wins on small problems and PIQP on large ones (docs/benchmarks.md), so each is tried first
where it is installed and suits. Clarabel and then OSQP take what those fail on.
"""

import contextlib
import importlib.util
import io
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.case.scale import STATIONARY
from dal_dispatch.errors import InputError
from dal_dispatch.qp.matrix import Matrix

# In multiples of the case's scale, well below any tolerance for agreement.
_FEASIBLE = 1e-6
# Variables up to which DAQP wins. It gains most where it need not factorise again.
DENSE_UP_TO, DENSE_WITH_FIXED_WEIGHTS_UP_TO = 64, 300
_HUGE = 1e30

Part: TypeAlias = Literal["hessian", "equations", "limits"]


class SolverError(ArithmeticError):
    """No solver gave an answer that passes the check."""


@dataclass
class Problem:
    """Minimise x'Px / 2 + linear'x where Ax = rhs and lower <= x <= upper.

    The patterns of A and P never change. The numbers may. If they consist of large dense blocks
    that are joined only to their neighbours, `block_order` lists the variables block by block.
    """

    hessian: Matrix
    equations: Matrix
    linear: Array
    rhs: Array
    lower: Array
    upper: Array
    block_order: Indices | None = None


class Backend(Protocol):
    def solve(self, problem: Problem, changed: Collection[Part]) -> tuple[Array, Array]:
        """x, and the multipliers y of Px + linear + A'y = 0 (bounds aside)."""


class Daqp:
    """Dense active set, warm-started. A proximal term of its own handles linear costs."""

    def __init__(self, problem: Problem) -> None:
        import daqp

        self._model = daqp.Model()
        self._model.settings = {"primal_tol": 1e-8, "iter_limit": 2000}
        upper, lower = self._limits(problem)
        self._sense = np.zeros(len(upper), dtype=np.intc)
        self._sense[len(problem.lower) :] = 5  # equalities
        dense = np.ascontiguousarray(problem.equations.dense)
        hessian = problem.hessian.dense.T.copy()
        self._ready = (
            self._model.setup(hessian, problem.linear, dense, upper, lower, self._sense)[0] >= 0
        )

    def solve(self, problem: Problem, changed: Collection[Part]) -> tuple[Array, Array]:
        changes = {"f": problem.linear}
        if "hessian" in changed:
            changes["H"] = problem.hessian.dense.T.copy()
        if "equations" in changed:
            changes["A"] = np.ascontiguousarray(problem.equations.dense)
        if "limits" in changed:
            changes["bupper"], changes["blower"] = self._limits(problem)
        if not self._ready or self._model.update(**changes) < 0:
            raise SolverError
        x, _, _, info = self._model.solve()
        return x, info["lam"][len(x) :]

    @staticmethod
    def _limits(problem: Problem) -> tuple[Array, Array]:
        upper = np.concatenate([np.minimum(problem.upper, _HUGE), problem.rhs])
        return upper, np.concatenate([np.maximum(problem.lower, -_HUGE), problem.rhs])


class Piqp:
    """Sparse interior point."""

    def __init__(self, problem: Problem) -> None:
        import piqp

        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_abs, settings.eps_rel = 1e-8, 1e-12
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-9, 1e-13
        settings.max_iter = 100
        settings.preconditioner_iter = 0  # the problem is in multiples of its scale already
        self._order: Indices | slice = slice(None)
        if problem.block_order is not None:
            self._order = problem.block_order
            settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        self._solver.setup(**self._arguments(problem, get_args(Part)))

    def solve(self, problem: Problem, changed: Collection[Part]) -> tuple[Array, Array]:
        self._solver.update(**self._arguments(problem, changed))
        self._solver.solve()
        x = np.empty_like(problem.linear)
        x[self._order] = self._solver.result.x
        return x, self._solver.result.y.copy()

    def _arguments(self, problem: Problem, parts: Collection[Part]) -> dict[str, Any]:
        """Return the linear cost and some other parts of the problem, under PIQP's names."""
        order, is_reordered = self._order, problem.block_order is not None
        arguments = {"c": problem.linear[order]}
        if "hessian" in parts:
            hessian = problem.hessian.sparse
            arguments["P"] = hessian[order][:, order].sorted_indices() if is_reordered else hessian
        if "equations" in parts:
            equations = problem.equations.sparse
            arguments["A"] = equations[:, order] if is_reordered else equations
        if "limits" in parts:
            arguments["b"] = problem.rhs
            arguments["x_l"], arguments["x_u"] = problem.lower[order], problem.upper[order]
        return arguments


class Clarabel:
    """Sparse interior point. It is slower than PIQP, and surer of nearly flat problems."""

    def __init__(self, problem: Problem) -> None:
        import clarabel

        self._clarabel, self._settings = clarabel, clarabel.DefaultSettings()
        self._settings.verbose = False
        self._settings.tol_feas = self._settings.tol_gap_abs = 1e-11
        self._settings.tol_gap_rel = 1e-14

    def solve(self, problem: Problem, changed: Collection[Part]) -> tuple[Array, Array]:
        from scipy import sparse

        identity = sparse.identity(len(problem.lower), format="csr")
        fixed = problem.lower == problem.upper
        above, below = (np.isfinite(limit) & ~fixed for limit in (problem.upper, problem.lower))
        rows = [problem.equations.sparse, identity[fixed], identity[above], -identity[below]]
        rhs = [problem.rhs, problem.lower[fixed], problem.upper[above], -problem.lower[below]]
        cones = [
            self._clarabel.ZeroConeT(len(problem.rhs) + int(fixed.sum())),
            self._clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ]
        matrices = (
            sparse.triu(problem.hessian.sparse, format="csc"),
            sparse.vstack(rows, format="csc"),
        )
        result = self._clarabel.DefaultSolver(
            matrices[0], problem.linear, matrices[1], np.concatenate(rhs), cones, self._settings
        ).solve()
        return np.array(result.x), np.array(result.z[: len(problem.rhs)])


class Osqp:
    """Sparse operator splitting, warm-started."""

    def __init__(self, problem: Problem) -> None:
        import osqp
        from scipy import sparse

        rows = sparse.vstack(
            [problem.equations.sparse, sparse.identity(len(problem.lower))], format="csc"
        )
        columns = np.repeat(np.arange(len(problem.lower)), np.diff(problem.hessian.sparse.indptr))
        self._upper_triangle = problem.hessian.sparse.indices <= columns
        self._solver = osqp.OSQP()
        self._solver.setup(
            sparse.triu(problem.hessian.sparse, format="csc"),
            problem.linear,
            rows,
            *self._limits(problem),
            verbose=False,
            eps_abs=1e-7,
            eps_rel=1e-10,
            max_iter=50_000,
            adaptive_rho_interval=50,  # the default goes by the clock, which no run can repeat
        )

    def solve(self, problem: Problem, changed: Collection[Part]) -> tuple[Array, Array]:
        if "equations" in changed:
            self._solver = Osqp(problem)._solver
        if "hessian" in changed:
            self._solver.update(Px=problem.hessian.sparse.data[self._upper_triangle])
        if "limits" in changed:
            lower, upper = self._limits(problem)
            self._solver.update(l=lower, u=upper)
        self._solver.update(q=problem.linear)
        with contextlib.redirect_stdout(io.StringIO()):
            result = self._solver.solve(raise_error=False)
        if result.info.status == "interrupted":  # OSQP swallows Ctrl-C
            raise KeyboardInterrupt
        return np.array(result.x, dtype=float), np.array(result.y[: len(problem.rhs)], dtype=float)

    @staticmethod
    def _limits(problem: Problem) -> tuple[Array, Array]:
        return np.concatenate([problem.rhs, problem.lower]), np.concatenate(
            [problem.rhs, problem.upper]
        )


BACKENDS: dict[str, Callable[[Problem], Backend]] = {
    "daqp": Daqp,
    "piqp": Piqp,
    "clarabel": Clarabel,
    "osqp": Osqp,
}
INSTALLED = [name for name in BACKENDS if importlib.util.find_spec(name)]


def require_solvers(preferred: str) -> None:
    """Refuse to start without the solvers that a run would use."""
    # rosdep has no key for them, so a ROS workspace lacks them until somebody runs pip.
    needed = list(BACKENDS) if preferred == "auto" else [preferred]
    if preferred not in INSTALLED and not (preferred == "auto" and {*INSTALLED} - {"daqp"}):
        missing = [name for name in needed if name not in INSTALLED]
        raise InputError(
            f"the QP solver {', '.join(missing)} is not installed, so nothing can be dispatched."
            f" Run: {sys.executable} -m pip install {' '.join(missing)}"
        )


class Solver:
    """Solves one problem again and again as its numbers change."""

    def __init__(
        self, problem: Problem, preferred: str = "auto", dense_up_to: int = DENSE_UP_TO
    ) -> None:
        self.problem = problem
        small = len(problem.lower) <= dense_up_to
        suited = [name for name in INSTALLED if small or name != "daqp"]
        self._order = suited if preferred == "auto" else [preferred]
        self._running: dict[str, tuple[Backend, set[Part]]] = {}
        self._small = small
        self._equations: Any = None

    def changed(self, part: Part) -> None:
        """Say which of the problem's numbers are new. `linear` always is."""
        for _, unseen in self._running.values():
            unseen.add(part)
        if part == "equations":
            self._equations = None

    def solve(self) -> tuple[Array, Array, Array]:
        """The minimiser, the force with which its bounds push back on it, and the multipliers."""
        problem = self.problem
        if self._equations is None:
            self._equations = problem.equations.dense if self._small else problem.equations.sparse
            self._transposed = self._equations.T
        for name in self._order:
            # A backend that fails is dropped, so that a spoilt warm start does not outlive it.
            running = self._running.pop(name) if name in self._running else None
            backend, unseen = running or (BACKENDS[name](problem), set())
            try:
                answer = self._checked(*backend.solve(problem, unseen))
            except SolverError:
                continue
            self._running[name] = backend, set()
            return answer
        raise SolverError(f"no solution from {', '.join(self._order)} passes the check")

    def transposed(self, y: Array) -> Array:
        """A'y."""
        return self._transposed @ y

    def _checked(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        problem = self.problem
        x = np.minimum(np.maximum(x, problem.lower), problem.upper)
        hessian = problem.hessian.dense if self._small else problem.hessian.sparse
        gradient = hessian @ x + problem.linear + self._transposed @ y
        downhill = np.minimum(np.maximum(x - gradient, problem.lower), problem.upper)
        # Written so that NaN fails.
        feasible = np.abs(self._equations @ x - problem.rhs).max() <= _FEASIBLE
        slope = np.abs(downhill - x).max()
        if not (feasible and (slope <= STATIONARY or slope <= self._noise(y) < np.inf)):
            raise SolverError
        return x, gradient, y

    def _noise(self, y: Array) -> float:
        """The error that is to be expected in a gradient whose terms are large and cancel."""
        return float(1e-7 * np.abs(y).max() + 1e-9 * np.abs(self.problem.linear).max())
