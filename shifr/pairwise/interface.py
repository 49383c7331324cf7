"""What a back end provides, and the kernel sums built on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from shifr.arrays import Scalar
from shifr.kernels import Kernel, derivative
from shifr.numpy_parts import Shared

#: Yields |x_i − x_j|² for all i < j, in pieces, each time it is called.
Pieces = Callable[[], Iterator[np.ndarray]]


class Factors(NamedTuple):
    """The pair (i, j) has the coefficient left_i · right_j. Both are (M, r)."""

    left: Tensor
    right: Tensor


class Pairs(Protocol):
    """The pairs of one set of positions."""

    @property
    def centred(self) -> Tensor:
        """(M, d) positions less their plain mean, so that no sum suffers from where the origin is."""

    def nearest(self) -> Scalar:
        """The mean over i of min_{j≠i} |x_i − x_j|²."""

    def median(self) -> Scalar:
        """The median over i < j of |x_i − x_j|²."""

    def sums(self, gram: "Gram", order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        """`Gram.sums` for matrices. Where `values` or `factors` is None, that result is not used."""


@dataclass(eq=False, slots=True)
class Gram(Shared):
    """The matrix K_ij = K(x_i, x_j) at bandwidth `h`, known through its sums."""

    pairs: Pairs
    kernel: Kernel
    h: Scalar

    def sum(self, values: Tensor, order: int = 0) -> Tensor:
        """Σ_j K_ij values_j, for values (M,) or (M, k)."""
        return self.sums(values, None, None, order)[0]

    def gradient(self, right: Tensor, left: Tensor | None = None, order: int = 0) -> Tensor:
        """Σ_j (left_i · right_j) ∇₁K_ij, of shape (M, d), for factors (M,) or (M, r). `left` defaults to 1."""
        return self.sums(None, right, left, order)[1]

    def sums(
        self, values: Tensor | None, right: Tensor | None, left: Tensor | None = None, order: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Find `sum` and `gradient` in one pass.

        With `order` n, the n-th derivative of K by the squared distance takes the place of K.
        """
        factors = None
        if right is not None:
            left = torch.ones_like(right) if left is None else left
            factors = Factors(_as_matrix(left), _as_matrix(right))
        total, gradient = self.pairs.sums(self, order, None if values is None else _as_matrix(values), factors)
        return total[:, 0] if values is not None and values.ndim == 1 else total, gradient

    def derivative(self, distances: Tensor, order: int, at_zero: bool = True) -> Tensor:
        """The derivative of K by the squared distance, short of the factor h^−order."""
        return derivative(self.kernel, distances / self.h, order, at_zero)

    def scaled(self, order: int, total: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The results of `Pairs.sums`, from sums of `derivative` at that order, and at the next times x_i − x_j."""
        return total * self.h**-order if order else total, gradient * (2 * self.h ** -(order + 1))


def _as_matrix(a: Tensor) -> Tensor:
    return a[:, None] if a.ndim == 1 else a
