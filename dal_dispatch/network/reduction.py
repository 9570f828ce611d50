"""A linear circuit, reduced to the places where loads, units and neighbours drive it.

Its *drives* are the currents into some legs, and then the voltages that are held across others.
Every other voltage and current is a fixed linear map of them, so no bus needs a variable. The
*readings* are those that the caller asks for. The first ones answer the drives: the voltage across
each leg of the first kind, and the current into each of the second.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dal_dispatch.arrays import Complex, Indices

_DENSE_UP_TO = 200  # drives; beyond that, sparse factors of the whole circuit are quicker


class Jacobian(ABC):
    """The equations d = b + alpha r + beta conj(r) of each step, where r answers the drives d."""

    @abstractmethod
    def solve(self, b: Complex) -> Complex:
        """The drives d. Both are by step, drive and right side."""

    @abstractmethod
    def solve_adjoint(self, g: Complex) -> Complex:
        """The t for which Re(t'b) = Re(g'd), whatever b is. The axes are the same."""


class Reduction(ABC):
    """The map from the drives to the readings."""

    @abstractmethod
    def read(self, drives: Complex, readings: Indices | slice = slice(None)) -> Complex:
        """Some of the readings. The last axis but one runs over the drives."""

    @abstractmethod
    def read_transposed(self, weights: Complex, readings: Indices) -> Complex:
        """The weights on the drives that amount to these on some readings, for each step."""

    @abstractmethod
    def jacobian(self, alpha: Complex, beta: Complex) -> Jacobian:
        """The coefficients are by drive and step."""


def reduce(admittance: Any, driven: Any, held: Any, impedance: Any, further: Any) -> Reduction:
    """Factorise a circuit. All matrices are sparse.

    `driven` and `held` give the voltages across the two kinds of leg from those of the nodes, and
    `further` gives the other readings. The held voltages stand behind `impedance`.
    """
    matrix = sparse.bmat([[admittance, -held.T], [held, impedance]], format="csc", dtype=complex)
    answers = sparse.block_diag([driven, sparse.identity(held.shape[0])], format="csr")
    further = sparse.hstack([further, sparse.csr_matrix((further.shape[0], held.shape[0]))])
    kind = _Dense if answers.shape[0] <= _DENSE_UP_TO else _Sparse
    return kind(matrix, answers, sparse.vstack([answers, further], format="csr"))


class _Dense(Reduction):
    """Holds the map as one matrix, so that its work does not depend on the number of buses."""

    def __init__(self, matrix: Any, answers: Any, readings: Any) -> None:
        self._map = readings @ splu(matrix).solve(answers.T.toarray().astype(complex))

    def read(self, drives: Complex, readings: Indices | slice = slice(None)) -> Complex:
        return self._map[readings] @ drives

    def read_transposed(self, weights: Complex, readings: Indices) -> Complex:
        return self._map[readings].T @ weights

    def jacobian(self, alpha: Complex, beta: Complex) -> Jacobian:
        return _DenseJacobian(self._map[: len(alpha)], alpha, beta)


class _DenseJacobian(Jacobian):
    """Solves for the drives themselves, in real and imaginary parts."""

    def __init__(self, answers: Complex, alpha: Complex, beta: Complex) -> None:
        plain = np.eye(len(answers)) - alpha.T[..., None] * answers
        conjugate = -beta.T[..., None] * answers.conj()
        by_real, by_imaginary = plain + conjugate, 1j * (plain - conjugate)
        self._matrices = _stacked(np.concatenate([by_real, by_imaginary], axis=-1))

    def solve(self, b: Complex) -> Complex:
        return _joined(np.linalg.solve(self._matrices, _stacked(b)))

    def solve_adjoint(self, g: Complex) -> Complex:
        return _joined(np.linalg.solve(self._matrices.swapaxes(1, 2), _stacked(g.conj()))).conj()


class _Sparse(Reduction):
    """Holds the factors of the whole circuit, and solves with them for each reading."""

    def __init__(self, matrix: Any, answers: Any, readings: Any) -> None:
        self._factors, self._answers, self._readings = splu(matrix), answers, readings
        self._real_matrix = sparse.bmat([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        self._real_answers = sparse.block_diag([answers, answers], format="csr")

    def read(self, drives: Complex, readings: Indices | slice = slice(None)) -> Complex:
        rows = self._readings[readings]
        if drives.ndim == 2:
            return rows @ self._factors.solve(self._answers.T @ drives)
        return np.array([rows @ self._factors.solve(self._answers.T @ x) for x in drives])

    def read_transposed(self, weights: Complex, readings: Indices) -> Complex:
        columns = self._readings[readings].T
        return np.array([self._answers @ self._factors.solve(columns @ x, "T") for x in weights])

    def jacobian(self, alpha: Complex, beta: Complex) -> Jacobian:
        return _SparseJacobian(self._real_matrix, self._real_answers, alpha, beta)


class _SparseJacobian(Jacobian):
    """Solves for the voltages of all nodes, in real and imaginary parts."""

    def __init__(self, matrix: Any, answers: Any, alpha: Complex, beta: Complex) -> None:
        self._answers, self._steps = answers, []
        for plus, minus in zip((alpha + beta).T, (alpha - beta).T, strict=True):
            parts = ((plus.real, -minus.imag), (plus.imag, minus.real))
            feedback = sparse.bmat([[sparse.diags(x) for x in row] for row in parts]) @ answers
            self._steps.append((feedback, splu((matrix - answers.T @ feedback).tocsc())))

    def solve(self, b: Complex) -> Complex:
        sides = _stacked(b)
        for side, (feedback, factors) in zip(sides, self._steps, strict=True):
            side += feedback @ factors.solve(self._answers.T @ side)
        return _joined(sides)

    def solve_adjoint(self, g: Complex) -> Complex:
        sides = _stacked(g.conj())
        for side, (feedback, factors) in zip(sides, self._steps, strict=True):
            side += self._answers @ factors.solve(feedback.T @ side, "T")
        return _joined(sides).conj()


def _stacked(values: Complex) -> Any:
    """For each step, the real parts above the imaginary ones."""
    return np.concatenate([values.real, values.imag], axis=1)


def _joined(parts: Any) -> Complex:
    half = parts.shape[1] // 2
    return parts[:, :half] + 1j * parts[:, half:]
