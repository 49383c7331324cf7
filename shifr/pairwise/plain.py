"""The torch back end: any device, and differentiable, through the bandwidth too."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from shifr.kernels import PowerKernel, has_closed_form
from shifr.numpy_parts import Shared
from shifr.pairwise import selection
from shifr.pairwise.interface import Factors, Gram

#: Up to this many pairs, distances and the kernel are computed once and kept. Past it, memory is linear in M.
TABLE_LIMIT = 4096**2
_TILE = 2**20  # pairs
_FEW_DIMENSIONS = 4


class TorchPairs(Shared):
    """`Pairs` for positions x (M, d)."""

    def __init__(self, x: Tensor) -> None:
        self.centred = x - x.detach().mean(0)
        self._kept = len(x) ** 2 <= TABLE_LIMIT
        self._height = len(x) if self._kept else max(1, _TILE // len(x))
        self._kernels: dict[tuple[type, int], tuple[Tensor, object, Tensor]] = {}

    def _distances(self, rows: slice) -> Tensor:
        x = self.centred
        if x.shape[1] <= _FEW_DIMENSIONS:  # neighbours are close here, and the expansion below would cancel
            total = (x[rows, :1] - x[:, 0]).square()
            for k in range(1, x.shape[1]):
                total = total + (x[rows, k, None] - x[:, k]).square()
            return total
        norms = x.square().sum(1)
        total = torch.addmm(norms[rows, None] + norms, x[rows], x.T, alpha=-2)
        total.diagonal(rows.start).zero_()
        return total.abs()

    @cached_property
    def _table(self) -> Tensor:
        return self._distances(slice(0, len(self.centred)))

    def _tiles(self) -> Iterator[tuple[slice, Tensor]]:
        for low in range(0, len(self.centred), self._height):
            rows = slice(low, low + self._height)
            yield rows, self._table if self._kept else self._distances(rows)

    def _distinct_pairs(self) -> Iterator[Tensor]:
        for rows, tile in self._tiles():
            yield tile[torch.ones_like(tile, dtype=torch.bool).tril(rows.start - 1)]

    def nearest(self) -> Tensor:
        x = self.centred
        neighbours = torch.empty(len(x), dtype=torch.long, device=x.device)
        for rows, tile in self._tiles():
            others = tile.detach().clone()
            others.diagonal(rows.start).fill_(torch.inf)
            neighbours[rows] = others.argmin(1)
        return (x - x[neighbours]).square().sum(1).mean()

    def median(self) -> Tensor:
        x = self.centred
        count = len(x) * (len(x) - 1) // 2
        if self._kept:
            values = next(self._distinct_pairs())
            return (values.kthvalue((count + 1) // 2).values + values.kthvalue(count // 2 + 1).values) / 2

        def pieces() -> Iterator[np.ndarray]:
            return (piece.detach().cpu().double().numpy() for piece in self._distinct_pairs())

        def with_graph(value: float) -> Tensor:
            matches = (piece[piece == value] for piece in self._distinct_pairs() if x.requires_grad)
            return next((match[0] for match in matches if len(match)), x.new_tensor(value))

        low, high = selection.middle_of_pieces(pieces, count, np.dtype(np.float64))
        return (with_graph(low) + with_graph(high)) / 2

    def _derivative(self, gram: Gram, distances: Tensor, order: int, at_zero: bool) -> tuple[Tensor, float]:
        """A kernel's derivative in a tile, and a factor that it lacks.

        One table serves all the derivatives of a `PowerKernel`.
        """
        kernel, key = gram.kernel, (type(gram.kernel), id(gram.h))
        if not (isinstance(kernel, PowerKernel) and has_closed_form(kernel)):
            return gram.derivative(distances, order, at_zero), 1.0
        if self._kernels.get(key, (None,))[0] is not distances:
            self._kernels[key] = distances, gram.h, kernel.profile(distances / gram.h)  # h is kept to pin its id
        return kernel._derivative(self._kernels[key][2], order)

    def sums(self, gram: Gram, order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        x = self.centred
        total = x.new_empty(0 if values is None else values.shape)
        gradient = x.new_empty(0 if factors is None else x.shape)
        for rows, distances in self._tiles():
            if values is not None:
                kernel, factor = self._derivative(gram, distances, order, True)
                total[rows] = kernel @ values * factor
            if factors is not None:
                slope, factor = self._derivative(gram, distances, order + 1, False)
                weights = (factors.left[rows] * factor) @ factors.right.T * slope
                gradient[rows] = x[rows] * weights.sum(1, keepdim=True) - weights @ x
        return gram.scaled(order, total, gradient)
