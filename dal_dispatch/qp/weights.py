"""The weight W on a link's variables: positive definite, and of a size linear in the horizon.

A small one is kept whole. A large one is one block a step plus a few ranks, W = B + U'U. The ranks
hold what ties distant steps together, such as the energy in a battery. A very long horizon is cut
into windows, which have their own ranks.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, transposed
from dal_dispatch.qp.stiffness import Stiffness, inverted, join_vectors, split_vectors

WHOLE_UP_TO = 24  # variables
LONGEST_WINDOW = 144  # steps
RANKS = 8
_LONG_WINDOW, _RANKS_OF_LONG_WINDOW = 32, 4  # there more ranks cost time, and save no rounds
# A link with phases is rigid in many directions and soft in many others. What the search misses of
# very stiff ranks would leak into the soft ones, so there the ranks are sought in a softer matrix.
_STIFFEST_RANK_WITH_PHASES = 100.0  # a multiple of the scale
_POWER_ITERATIONS = 2


def windows_of(horizon: int) -> list[slice]:
    """Cut a horizon into parts of nearly equal length."""
    count = math.ceil(horizon / LONGEST_WINDOW)
    edges = [horizon * number // count for number in range(count + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


class Weight(NamedTuple):
    form: "Form"
    blocks: Array  # B
    ranks: Array  # U, by rank, row and step. Each window's part of it is a U of its own

    def matrix(self) -> Array:
        """Return W whole. The horizon must be a single window."""
        if self.form.is_whole:
            return self.blocks[0]
        ranks = self.ranks.reshape(len(self.ranks), -1)
        matrix = ranks.T @ ranks
        matrix[self.form.places] += self.blocks
        return matrix

    def times(self, values: Array) -> Array:
        """Return W v, by row and step."""
        by_block = split_vectors(values.reshape(-1, 1), len(self.blocks))
        product = join_vectors(self.blocks @ by_block).reshape(values.shape)
        for steps in self.form.windows if self.form.rank else ():
            ranks = self.ranks[..., steps].reshape(self.form.rank, -1)
            product[:, steps] += (ranks @ values[:, steps].ravel() @ ranks).reshape(len(values), -1)
        return product

    def diagonal(self) -> Array:
        """Return the diagonal of W, by row and step."""
        of_blocks = self.blocks.diagonal(axis1=1, axis2=2).T.reshape(self.ranks.shape[1:])
        return of_blocks + (self.ranks**2).sum(axis=0)

    def plus(self, diagonal: Array) -> "Weight":
        return Weight(self.form, self.blocks + self.form.diagonal(diagonal).blocks, self.ranks)

    def equals(self, other: "Weight") -> bool:
        if self is other:
            return True
        return np.array_equal(self.blocks, other.blocks) and np.array_equal(self.ranks, other.ranks)

    def packed(self) -> Array:
        return np.concatenate([self.blocks[self.form.triangle].ravel(), self.ranks.ravel()])


class Form:
    """The shape of the weights on some rows of a boundary."""

    def __init__(self, rows: int, horizon: int, has_phases: bool = False) -> None:
        self._has_phases = has_phases
        self.windows = windows_of(horizon)
        self.is_whole = rows * horizon <= WHOLE_UP_TO or horizon == 1
        most = RANKS if self.windows[0].stop <= _LONG_WINDOW else _RANKS_OF_LONG_WINDOW
        self.rank = 0 if self.is_whole else most
        count, size = (1, rows * horizon) if self.is_whole else (horizon, rows)
        index = np.arange(rows * horizon).reshape(size, count).T
        self.places = tuple(np.broadcast_arrays(index[:, :, None], index[:, None, :]))  # of B in W
        self._identity = np.eye(size)
        upper = np.triu_indices(size)
        self.triangle = (slice(None), *upper)
        self._mirror = np.empty((size, size), dtype=int)
        self._mirror[upper] = self._mirror[upper[::-1]] = np.arange(len(upper[0]))
        self._packed_shape = (count, len(upper[0]))
        self._no_ranks = np.zeros((self.rank, rows, horizon))
        numbers = np.zeros(self._no_ranks.shape, dtype=int)
        for window, steps in enumerate(self.windows):
            numbers[..., steps] = window * self.rank + np.arange(self.rank)[:, None, None]
        self.rank_numbers = numbers.ravel()  # for each entry of U, with all windows' ranks counted
        self.packed_size = math.prod(self._packed_shape) + self._no_ranks.size

    def unpack(self, values: Array) -> Weight:
        in_blocks = self.packed_size - self._no_ranks.size
        blocks = values[:in_blocks].reshape(self._packed_shape)[:, self._mirror]
        return Weight(self, blocks, values[in_blocks:].reshape(self._no_ranks.shape))

    def diagonal(self, values: Array) -> Weight:
        by_block = values.reshape(len(self._identity), -1).T
        return Weight(self, by_block[..., None] * self._identity, self._no_ranks)

    def nearest(
        self, by_window: Sequence[Stiffness], least: float, most: float, factors: Array
    ) -> Weight:
        """Return a stiffness in this form, with its eigenvalues held to a range.

        The range is multiplied by `factors`, which are by row and step.
        """
        root = np.sqrt(factors)
        by_block = root.reshape(len(self._identity), -1).T
        units = by_block[:, :, None] * by_block[:, None, :]
        if self.is_whole:
            blocks = _clipped(by_window[0].blocks / units, least, most)
            return Weight(self, blocks * units, self._no_ranks)
        blocks, ranks = np.empty_like(units), np.empty_like(self._no_ranks)
        for steps, stiffness in zip(self.windows, by_window, strict=True):
            scaling = split_vectors(1 / root[:, steps].reshape(-1, 1), len(stiffness.blocks))
            scaled = stiffness.transformed(scaling * np.eye(scaling.shape[1]))
            count = steps.stop - steps.start
            if not self._has_phases or most <= _STIFFEST_RANK_WITH_PHASES:
                blocks[steps], columns = self._split(scaled, count, least, most)
            else:
                _, columns = self._split(scaled, count, least, _STIFFEST_RANK_WITH_PHASES)
                by_step = split_vectors(columns, count)
                blocks[steps] = scaled.diagonal_blocks(count) - by_step @ transposed(by_step)
            ranks[..., steps] = columns.T.reshape(self.rank, len(root), -1)
        return Weight(self, _clipped(blocks, least, most) * units, ranks * root)

    def _split(
        self, stiffness: Stiffness, steps: int, least: float, most: float
    ) -> tuple[Array, Array]:
        """Return B and U'. U has the directions that are stiffer than their single steps suggest.

        They are eigenvectors of the stiffness times its inverse's blocks, by subspace iteration.
        """
        stiffness = stiffness.plus(least / 10 * np.eye(stiffness.blocks.shape[1]))
        compliance = stiffness.diagonal_blocks_of_inverse(steps) + self._identity / most
        stiffness = stiffness.in_series(most)
        forces = stiffness.times(_waves(steps * len(self._identity), 2 * self.rank))
        for _ in range(_POWER_ITERATIONS):
            directions = _orthonormal(join_vectors(compliance @ split_vectors(forces, steps)))
            forces = stiffness.times(directions)
        single = directions.T @ join_vectors(
            inverted(compliance) @ split_vectors(directions, steps)
        )
        ratios, turn = _generalised_eigenvectors(directions.T @ forces, single)
        ratios, turn = np.maximum(ratios[-self.rank :], 1), turn[:, -self.rank :]
        columns = forces @ (turn * (np.sqrt(ratios - 1) / ratios))
        by_step = split_vectors(columns, steps)
        return stiffness.diagonal_blocks(steps) - by_step @ transposed(by_step), columns


@functools.lru_cache(maxsize=64)
def _waves(size: int, count: int) -> Array:
    """Return the slowest cosines, from which the search for the ranks starts."""
    return np.cos(np.outer(np.arange(size) + 0.5, np.arange(count)) * np.pi / size)


# LAPACK is called directly, since numpy's wrappers take longer than these small problems.


def _orthonormal(columns: Array) -> Array:
    from scipy.linalg.lapack import dgeqrf, dorgqr

    return np.asarray(dorgqr(*dgeqrf(columns)[:2])[0])


def _generalised_eigenvectors(matrix: Array, metric: Array) -> tuple[Array, Array]:
    from scipy.linalg.lapack import dsygv

    values, vectors, failed = dsygv(matrix, metric)
    if failed:
        raise np.linalg.LinAlgError
    return values, vectors


def _clipped(matrices: Array, least: float, most: float) -> Array:
    """Hold the eigenvalues of nearly symmetric matrices to a range."""
    if matrices.shape[1] == 1:
        return np.minimum(np.maximum(matrices, least), most)
    values, vectors = np.linalg.eigh((matrices + transposed(matrices)) / 2)
    values = np.minimum(np.maximum(values, least), most)
    return (vectors * values[:, None, :]) @ transposed(vectors)


form_of = functools.lru_cache(maxsize=64)(Form)
