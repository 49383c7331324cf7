"""What stands in a target's place in a system that has none."""

import torch
from torch import Tensor

from shifr.targets.base import Density, Minibatched, Target


class Space(Minibatched):
    """The flat density, for `count` particles. If it is `stochastic`, a minibatch is an order of all of them."""

    compiled = _tried = _graph_checked = True

    def __init__(self, dim: int, count: int = 1, stochastic: bool = False) -> None:
        self.dim, self.size, self.batch_size, self.stochastic = dim, count, count, stochastic
        self._log_prob, self._score, self._rows = _flat, None, torch.zeros(count * stochastic, device="cpu").long()
        self._dealt = False

    def evaluate(self, x: Tensor, curvature: bool = False, checked: bool = True) -> Density:
        return Density(_flat(x), torch.zeros_like(x), torch.zeros_like)

    def _on(self, rows: Tensor) -> Target:
        dealt = Space(self.dim, self.size)
        dealt._rows, dealt._dealt = rows, True
        return dealt

    def order(self) -> Tensor | None:
        return self._rows if self._dealt else None


def _flat(x: Tensor) -> Tensor:
    return x.new_zeros(len(x))
