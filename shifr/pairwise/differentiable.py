"""The sums while their derivative is recorded. They are torch's, and the compiler tiles them as it does a user's."""

from typing import Any

import torch
from torch import Tensor

from shifr import compiler
from shifr.pairwise.plain import TorchPairs


class DifferentiablePairs(TorchPairs):
    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._kept, self._height = True, len(x)

    def _distances(self, rows: slice) -> Tensor:
        distances: Tensor = _SquaredDistances.apply(self.centred)
        return distances

    def median(self) -> Tensor:
        """The median squared distance. Its gradient is that of the one or two distances next to it."""
        distances, middle = self._table, compiler.Distances(self.centred.detach()).median()
        rounding = middle * (64 * torch.finfo(middle.dtype).eps)
        below = distances.masked_fill(distances > middle + rounding, 0.0).amax()
        above = distances.masked_fill(distances < middle - rounding, torch.inf).amin()
        return (below + above) / 2


class _SquaredDistances(torch.autograd.Function):
    """The squared distances of all pairs. Its backward pass is one product, where that of the formula has two."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return (x[:, None] - x).square().sum(2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (x,), both = ctx.saved_tensors, gradient + gradient.T
        found: Tensor = 2 * (x * both.sum(1, keepdim=True) - both @ x)
        return found
