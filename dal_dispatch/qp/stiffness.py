"""A symmetric matrix on some variables over the horizon, in a form that is linear in the horizon.

    stiffness = B + G' T^-1 G

B has one block a step. G and T stand for the equations that join steps, and have the layout of
`banded.py`. Vectors hold variable after variable, each with one value a step. A small matrix is
held as a single block, with no G and T.
"""

from functools import cached_property

import numpy as np

from dal_dispatch.arrays import Array, transposed
from dal_dispatch.qp.banded import Banded


class Stiffness:
    """`blocks`, `coupling` and `shares` are each step's part of B, G and T.

    Methods that need T's inverse raise LinAlgError if rounding has made it indefinite.
    """

    def __init__(self, blocks: Array, coupling: Array, shares: Array, width: int) -> None:
        self.blocks, self.coupling, self.shares, self.width = blocks, coupling, shares, width
        self.joins_steps = shares.shape[1] > 0

    @classmethod
    def of_blocks(cls, blocks: Array) -> "Stiffness":
        count, size, _ = blocks.shape
        return cls(blocks, np.empty((count, 0, size)), np.empty((count, 0, 0)), 0)

    @cached_property
    def banded(self) -> Banded:
        return Banded(self.shares, self.width)

    def within(self, steps: slice) -> "Stiffness":
        """Return the part on some steps, which nothing may join to the others."""
        return Stiffness(self.blocks[steps], self.coupling[steps], self.shares[steps], self.width)

    def plus(self, blocks: Array) -> "Stiffness":
        return Stiffness(self.blocks + blocks, self.coupling, self.shares, self.width)

    def plus_ranks(self, ranks: Array) -> "Stiffness":
        """Add U'U. U is by step, rank and variable, and becomes the last rows of T's border."""
        steps, count, _ = ranks.shape
        size = self.shares.shape[1]
        shares = np.zeros((steps, size + count, size + count))
        shares[:, :size, :size] = self.shares
        shares[0, size:, size:] = np.eye(count)
        coupling = np.concatenate([self.coupling, ranks], axis=1)
        return Stiffness(self.blocks, coupling, shares, self.width)

    def transformed(self, basis: Array) -> "Stiffness":
        """Return R' S R, where R has the blocks `basis`."""
        blocks = transposed(basis) @ self.blocks @ basis
        return Stiffness(blocks, self.coupling @ basis, self.shares, self.width)

    def in_series(self, stiffness: float) -> "Stiffness":
        """Return (S^-1 + I / stiffness)^-1, whose eigenvalues are all below `stiffness`."""
        inverse = inverted(self.blocks + stiffness * np.eye(self.blocks.shape[1]))
        coupling = self.coupling @ inverse
        shares = self.shares + coupling @ transposed(self.coupling)
        blocks = stiffness * self.blocks @ inverse
        return Stiffness(blocks, stiffness * coupling, shares, self.width)

    def times(self, vectors: Array) -> Array:
        """Multiply the columns of `vectors`."""
        by_block = split_vectors(vectors, len(self.blocks))
        product = self.blocks @ by_block
        if self.joins_steps:
            product += transposed(self.coupling) @ self.banded.solve(self.coupling @ by_block)
        return join_vectors(product)

    def matrix(self) -> Array:
        count, size, _ = self.blocks.shape
        if count == 1 and not self.joins_steps:
            return self.blocks[0]
        return self.times(np.eye(count * size))

    def diagonal_blocks(self, steps: int) -> Array:
        """Return the block of each step."""
        if not self.joins_steps:
            return _by_step(self.blocks, steps)
        return self.blocks + self.banded.diagonal_blocks(self.coupling)

    def diagonal_blocks_of_inverse(self, steps: int) -> Array:
        """Return each step's block of the inverse, by Woodbury's identity."""
        inverse = inverted(self.blocks)
        if not self.joins_steps:
            return _by_step(inverse, steps)
        coupling = self.coupling @ inverse
        shares = self.shares + coupling @ transposed(self.coupling)
        return inverse - Banded(shares, self.width).diagonal_blocks(coupling)


def split_vectors(vectors: Array, count: int) -> Array:
    """Arrange the columns of `vectors` by block, for a matrix of `count` blocks."""
    return vectors.reshape(-1, count, vectors.shape[1]).swapaxes(0, 1)


def join_vectors(by_block: Array) -> Array:
    return by_block.swapaxes(0, 1).reshape(-1, by_block.shape[2])


def inverted(matrices: Array) -> Array:
    """Return the inverse of each matrix in a stack."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    return np.asarray(np.linalg.inv(matrices), dtype=float)


def _by_step(blocks: Array, steps: int) -> Array:
    if len(blocks) == steps:
        return blocks
    size = blocks.shape[1] // steps
    return np.asarray(np.einsum("itjt->tij", blocks.reshape(size, steps, size, steps)))
