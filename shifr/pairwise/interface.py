"""What a back end provides, and the kernel sums built on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from shifr.arrays import Array, library
from shifr.kernels import Kernel

#: Up to this many pairs, distances and the kernel are computed once and kept. Past it, each sum works through
#: tiles that it computes anew, and memory is linear in the number of particles.
TABLE_LIMIT = 4096**2

#: Yields |x_i − x_j|² for all i < j, in pieces, each time it is called.
Pieces = Callable[[], Iterator[np.ndarray]]


class Pairs(Protocol):
    """The pairs of one set of positions."""

    #: (M, d) positions less their plain mean, so that no sum suffers from where the origin is.
    centred: Array

    def nearest(self) -> Any:
        """The mean over i of min_{j≠i} |x_i − x_j|²."""

    def median(self) -> Any:
        """The median over i < j of |x_i − x_j|²."""

    def sums(self, gram: "Gram", order: int, values: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """`Gram.sums` for matrices. Where `values` or `left` is None, that result is not used."""


@dataclass(eq=False, slots=True)
class Gram:
    """The matrix K_ij = K(x_i, x_j) at bandwidth `h`, known through its sums."""

    pairs: Pairs
    kernel: Kernel
    h: Any

    def sum(self, values: Array, order: int = 0) -> Array:
        """Σ_j K_ij values_j, for values (M,) or (M, k)."""
        return self.sums(values, None, None, order)[0]

    def gradient(self, right: Array, left: Array = None, order: int = 0) -> Array:
        """Σ_j (left_i · right_j) ∇₁K_ij, of shape (M, d), for factors (M,) or (M, r). `left` defaults to 1."""
        return self.sums(None, right, left, order)[1]

    def sums(self, values: Array, right: Array, left: Array = None, order: int = 0) -> tuple[Array, Array]:
        """`sum` and `gradient` in one pass.

        With `order` n, the n-th derivative of K by the squared distance takes the place of K.
        """
        if right is not None and right.ndim == 1:
            right = right[:, None]
            left = library(right).ones_like(right) if left is None else left[:, None]
        if values is not None and values.ndim == 1:
            total, gradient = self.pairs.sums(self, order, values[:, None], left, right)
            return total[:, 0], gradient
        return self.pairs.sums(self, order, values, left, right)

    def factors(self, order: int) -> tuple[Any, Any]:
        """What multiplies a power of K in the derivative of that order, and that power and x_i − x_j in its ∇₁."""
        factor = 1.0
        for n in range(order):
            factor = factor * self.kernel.ratio(n) / self.h
        return factor, factor * self.kernel.ratio(order) * 2 / self.h
