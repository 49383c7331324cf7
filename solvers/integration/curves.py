"""The states on the curves of many steps at once.

A step's row holds x, v and w with a second axis of six: the end of the step, and then the five arrays of its `Curve`.
A state is a weighted sum of the six. The terms are added one by one, so its bits do not depend on who adds them.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, compiler


class Curves:
    """Rows that the loop has left as bytes are read by machine code, and the others by torch, with their graph."""

    def __init__(self) -> None:
        self._function = compiler.Function(_round, key=_round)

    def at(
        self, rows: Sequence[Tensor], steps: np.ndarray, weights: np.ndarray, like: Sequence[Tensor]
    ) -> list[Tensor]:
        """x, v and w for each of the `steps`, which are in order, with its six `weights`. A state is `like` this."""
        if not len(steps):
            return [part.new_empty(0, *part.shape) for part in like]
        if rows[0].dtype != torch.uint8:
            chosen, factors = torch.as_tensor(steps, device=rows[0].device), arrays.like(weights, rows[0]).T
            return [
                _weighted(
                    [term.index_select(0, chosen) for term in row.unbind(2)], factors.view(6, -1, *[1] * part.ndim)
                )
                for row, part in zip(rows, like, strict=True)
            ]
        used = np.unique(steps)
        feeds = [row.numpy() if len(used) == len(row) else row.numpy()[used] for row in rows]
        is_last = np.diff(steps, append=-1) != 0
        examples = [part.new_empty(len(part), 6, *part.shape[1:]).zero_() for part in like]
        executable = self._function.executable(*examples, torch.zeros(7, dtype=torch.float64, device="cpu"))
        assert executable is not None, self._function.refusal
        streams = compiler.Stream(feeds=feeds), compiler.Stream(3, [np.column_stack([weights, is_last])], math.inf)
        return compiler.run_repeatedly(executable, [], [], len(steps), streams).logs[1]


def _weighted(terms: Sequence[Tensor], factors: Tensor) -> Tensor:
    return functools.reduce(torch.add, map(torch.mul, terms, factors.unbind()))


def _round(x: Tensor, v: Tensor, w: Tensor, numbers: Tensor) -> list[Tensor]:
    """One state, from a step's row, its six weights, and whether it is the last of that step."""
    always, factors = compiler.as_tensor(1.0), numbers[:6].to(x)
    return [always, numbers[6], always, *(_weighted(part.unbind(1), factors) for part in (x, v, w))]
