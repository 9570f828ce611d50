"""A positive definite matrix T that joins the steps of a horizon, factorised in linear time.

T has `width` rows for each step, which are coupled to those of the next step only, and a border of
a few rows that are coupled to all steps. It is given as the sum of one *share* a step. The rows of
a share are those of its own step, then those of the next step, and then the border. Vectors are
given in the same way, and all arrays have the step as their first axis.
"""

import functools

import numpy as np

from dal_dispatch.arrays import Array, Indices, transposed


class Banded:
    """Raises LinAlgError if rounding has made T indefinite."""

    def __init__(self, shares: Array, width: int) -> None:
        self._width, self._border = width, shares.shape[1] - 2 * width
        own, following, border = slice(width), slice(width, 2 * width), slice(2 * width, None)
        if width:
            self._diagonal = shares[:, own, own].copy()
            self._diagonal[1:] += shares[:-1, following, following]
            self._below = shares[:, following, own]
            self._factor = _cholesky(self._diagonal, self._below)
        if self._border:
            # The inverse of T is that of its band, plus N N' with these columns N.
            columns = -self._solve_band(shares[:, :, border])
            columns[:, border] = np.eye(self._border)
            complement = _flat(shares[:, :, border]).T @ _flat(columns)
            self._columns = columns @ np.linalg.inv(np.linalg.cholesky(complement)).T

    def solve(self, right_sides: Array) -> Array:
        """Return T^-1 b, where b is the sum of the steps' `right_sides`."""
        solution = self._solve_band(right_sides)
        if self._border:
            columns = _flat(self._columns)
            solution += (columns @ (columns.T @ _flat(right_sides))).reshape(solution.shape)
        return solution

    def diagonal_blocks(self, vectors: Array) -> Array:
        """Return V' T^-1 V for each step's `vectors` V alone."""
        blocks = np.zeros((len(vectors), vectors.shape[2], vectors.shape[2]))
        if self._width:
            in_band = vectors[:, : 2 * self._width]
            blocks += transposed(in_band) @ np.linalg.solve(self._condensed(), in_band)
        if self._border:
            in_border = transposed(self._columns) @ vectors
            blocks += transposed(in_border) @ in_border
        return blocks

    def _solve_band(self, right_sides: Array) -> Array:
        width, solution = self._width, np.zeros(right_sides.shape)
        if width:
            from scipy.linalg.lapack import dpbtrs  # slow to import, and short horizons do without

            total = right_sides[:, :width].copy()
            total[1:] += right_sides[:-1, width : 2 * width]
            solution[:, :width] = dpbtrs(self._factor, _flat(total), 1)[0].reshape(total.shape)
            solution[:-1, width : 2 * width] = solution[1:, :width]
        return solution

    def _condensed(self) -> Array:
        """Return the band on each step and the next, with all the other steps eliminated.

        Cholesky's method eliminates the earlier steps. Run backwards, it eliminates the later ones.
        """
        width = self._width
        above = np.zeros_like(self._below)
        above[:-1] = transposed(self._below[-2::-1])
        backwards = _cholesky(self._diagonal[::-1], above)
        pairs = np.empty((len(above), 2 * width, 2 * width))
        pairs[:, :width, :width] = _pivots(self._factor)
        pairs[:, width:, :width] = self._below
        pairs[:, :width, width:] = transposed(self._below)
        pairs[:-1, width:, width:] = _pivots(backwards)[-2::-1]
        pairs[-1, width:, width:] = np.eye(width)  # no step follows the last
        return pairs


def _cholesky(diagonal: Array, below: Array) -> Array:
    """Factorise a block tridiagonal matrix. The factor is in LAPACK's lower band storage."""
    from scipy.linalg.lapack import dpbtrf

    width = diagonal.shape[1]
    offset, column = _band_places(width)
    stacked = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
    band = stacked[:, column + offset, column].reshape(-1, 2 * width).T
    factor, failed = dpbtrf(band, 1)
    if failed:
        raise np.linalg.LinAlgError
    return np.asarray(factor)


def _pivots(factor: Array) -> Array:
    """Return the diagonal blocks as they were when Cholesky's method came to them."""
    width = len(factor) // 2
    offset, column = _band_places(width)
    stacked = np.zeros((factor.shape[1] // width, 3 * width, width))
    stacked[:, column + offset, column] = factor.T.reshape(-1, width, 2 * width)
    return stacked[:, :width] @ transposed(stacked[:, :width])


@functools.cache
def _band_places(width: int) -> tuple[Indices, Indices]:
    """Return the distances from the diagonal as a row, and a step's columns as a column."""
    return np.arange(2 * width)[None, :], np.arange(width)[:, None]


def _flat(by_step: Array) -> Array:
    return by_step.reshape(-1, by_step.shape[2])
