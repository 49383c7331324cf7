"""One Brownian path for a run: a function of the seed and the time, wherever the steps happen to fall.

Its increments over the cells of a grid are drawn directly. Within a cell it is bridged by repeated halving, as in
Lévy's construction, so that no value depends on which others were asked for.
"""

import copy
import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.compiler import Recent
from shifr.numpy_parts import Shared
from shifr.solvers.steppers.randomness import Stream, first_draws

_HALVINGS = 18  # below which the path is a line
_ROUNDING = 1e-7  # of a cell
_MOST_RECORDED = 32  # cells in one step of machine code


@dataclasses.dataclass(frozen=True)
class BrownianMotion(Shared):
    """The cells lie between the times `origin` + k `dt`, cut off at `first` and `last`.

    Each has so many equal `parts`, with a draw of their own. A draw is named by the time at which its cell starts.
    """

    seed: int
    dt: float
    origin: float = 0.0
    first: float = -math.inf
    last: float = math.inf
    parts: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "_drawn", Recent[Tensor](3 * _HALVINGS))

    def for_machine_code(self, words: tuple[float, float]) -> "BrownianMotion":
        """The same path for the seed that recorded code is given. A seed of more than 64 bits cannot be."""
        other = copy.copy(self)
        checks.settle(other, seed=words if self.seed < 2**64 else self.seed)
        return other

    @property
    def key(self) -> Hashable:
        """A key that is equal for paths that can share machine code."""
        return self.dt, self.parts, self.origin, self.seed >= 2**64

    def normal(self, t: float, span: float, model: Tensor, half: int | None = None) -> Tensor:
        """The increment over the `span` from t, or over one `half` of it, scaled to unit variance, and like `model`."""
        pieces = 1 if half is None else 2
        cells = span / self.dt * self.parts / pieces
        count, whole = round(cells), abs(cells - round(cells)) < _ROUNDING
        if not compiler.is_unknown(t):
            start = t + span / pieces * (half or 0)
            change = self.increment(start, start + span / pieces, model.shape)
            return (change / math.sqrt(span / pieces) if span else change).to(model)
        if not whole or count > _MOST_RECORDED:
            raise compiler.Refusal("a step covers a part of a brownian_step, or very many of them")
        first = count * (half or 0)
        places = (divmod(part, self.parts) for part in range(first, first + count))
        draws = [self._draw(t + cell * self.dt, part, model.shape) for cell, part in places]
        return (sum(draws[1:], draws[0]) / math.sqrt(count)).to(model)

    def increment(self, start: float, end: float, shape: Sequence[int]) -> Tensor:
        """W(end) − W(start), in double precision."""
        total = torch.zeros(tuple(shape), dtype=torch.float64, device="cpu")
        slack = _ROUNDING * self.dt + 4 * math.ulp(end)
        for cell in range(self._cell(start + slack), max(self._cell(start + slack), self._cell(end - slack)) + 1):
            low = max(self.origin + cell * self.dt, self.first)
            length = (min(self.origin + (cell + 1) * self.dt, self.last) - low) / self.parts
            for part in range(self.parts if length > 0 else 0):
                shares = [(time - low) / length - part for time in (start, end)]
                before, after = (0 if s * length < slack else 1 if (1 - s) * length < slack else s for s in shares)
                if after > before:
                    change = self._within(low, part, after, shape) - self._within(low, part, before, shape)
                    total = total + change * math.sqrt(length)
        return total

    def _cell(self, t: float) -> int:
        return math.floor((t - self.origin) / self.dt)

    def _index(self, start: float, part: int) -> float:
        return 2 * compiler.floor(start / self.dt * 2**20 + 0.5) + part

    def _draw(self, start: float, part: int, shape: Sequence[int]) -> Tensor:
        return first_draws("standard_normal", self.seed, Stream.NOISE, self._index(start, part), shape)

    def _within(self, start: float, part: int, share: float, shape: Sequence[int]) -> Tensor | float:
        """The path at that share of a part whose length is taken as 1."""
        if not share:
            return 0.0
        low, high, node, width = 0.0, self._node(start, part, 0, shape), 1, 1.0
        while share < 1 and node < 2**_HALVINGS:
            middle = (low + high) / 2 + math.sqrt(width) / 2 * self._node(start, part, node, shape)
            later, width = share > 0.5, width / 2
            low, high = (middle, high) if later else (low, middle)  # type: ignore[assignment]
            share, node = 2 * share - later, 2 * node + later
        return high if share == 1 else low + share * (high - low)

    def _node(self, start: float, part: int, node: int, shape: Sequence[int]) -> Tensor:
        """The draw for the whole part, at node 0, or for the middle of one of its halves, quarters and so on."""
        index, drawn = int(self._index(start, part)), vars(self)["_drawn"]
        if (found := drawn.get((index, node, tuple(shape)))) is None:
            if not node:
                return self._draw(start, part, shape)
            rng = np.random.default_rng([int(Stream.BRIDGE), *divmod(index % 2**64, 2**32), node, self.seed])
            found = torch.from_numpy(rng.standard_normal(tuple(shape)))
            if math.prod(shape) <= 2**16:
                drawn.put((index, node, tuple(shape)), found)
        return torch.as_tensor(found)
