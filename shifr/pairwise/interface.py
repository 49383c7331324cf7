"""What a back end provides, and the kernel sums built on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from shifr.arrays import Array, Scalar, library
from shifr.kernels import Kernel, PowerKernel

#: Up to this many pairs, distances and the kernel are computed once and kept. Past it, each sum works through
#: tiles that it computes anew, and memory is linear in the number of particles.
TABLE_LIMIT = 4096**2

#: Yields |x_i − x_j|² for all i < j, in pieces, each time it is called.
Pieces = Callable[[], Iterator[np.ndarray]]


class Factors(NamedTuple):
    """The pair (i, j) has the coefficient left_i · right_j. Both are (M, r)."""

    left: Array
    right: Array


class Pairs(Protocol):
    """The pairs of one set of positions."""

    @property
    def centred(self) -> Array:
        """(M, d) positions less their plain mean, so that no sum suffers from where the origin is."""

    def nearest(self) -> Scalar:
        """The mean over i of min_{j≠i} |x_i − x_j|²."""

    def median(self) -> Scalar:
        """The median over i < j of |x_i − x_j|²."""

    def sums(self, gram: "Gram", order: int, values: Array | None, factors: Factors | None) -> tuple[Array, Array]:
        """`Gram.sums` for matrices. Where `values` or `factors` is None, that result is not used."""


@dataclass(eq=False, slots=True)
class Gram:
    """The matrix K_ij = K(x_i, x_j) at bandwidth `h`, known through its sums."""

    pairs: Pairs
    kernel: Kernel
    h: Scalar

    def sum(self, values: Array, order: int = 0) -> Array:
        """Σ_j K_ij values_j, for values (M,) or (M, k)."""
        return self.sums(values, None, None, order)[0]

    def gradient(self, right: Array, left: Array | None = None, order: int = 0) -> Array:
        """Σ_j (left_i · right_j) ∇₁K_ij, of shape (M, d), for factors (M,) or (M, r). `left` defaults to 1."""
        return self.sums(None, right, left, order)[1]

    def sums(
        self, values: Array | None, right: Array | None, left: Array | None = None, order: int = 0
    ) -> tuple[Array, Array]:
        """`sum` and `gradient` in one pass.

        With `order` n, the n-th derivative of K by the squared distance takes the place of K.
        """
        factors = None
        if right is not None:
            left = library(right).ones_like(right) if left is None else left
            factors = Factors(_as_matrix(left), _as_matrix(right))
        total, gradient = self.pairs.sums(self, order, None if values is None else _as_matrix(values), factors)
        return total[:, 0] if values is not None and values.ndim == 1 else total, gradient

    @property
    def power(self) -> int:
        assert isinstance(self.kernel, PowerKernel)
        return self.kernel.power

    def scales(self, order: int) -> tuple[Scalar, Scalar]:
        """What multiplies a power of K in the derivative of that order, and that power and x_i − x_j in its ∇₁."""
        assert isinstance(self.kernel, PowerKernel)
        factor: Scalar = 1.0
        for n in range(order):
            factor = factor * self.kernel.ratio(n) / self.h
        return factor, factor * self.kernel.ratio(order) * 2 / self.h


def _as_matrix(a: Array) -> Array:
    return a[:, None] if a.ndim == 1 else a


def direct_work(count: int, dim: int) -> int:
    """About the operations of a direct sum. The kernel of a pair costs as much as twenty coordinates."""
    return count**2 * (dim + 20)
