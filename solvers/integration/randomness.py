"""Random numbers that depend on the seed and on what they are for, and not on what was drawn before.

So a run needs no generator in its checkpoint, and what it saves on the way cannot change it.
"""

import enum
from dataclasses import dataclass
from typing import cast

import numpy as np

from shifr.arrays import SameArray, floor, like
from shifr.codegen.graph import Shape, Symbol


class Stream(enum.IntEnum):
    BATCH = 1
    JUMP = 2
    THRESHOLD = 3
    START = 4
    SPLIT = 5
    FIT = 6
    NOISE = 7


def _words(stream: Stream, index: float) -> list[float]:
    """Two numbers below 2³², for an index of either sign and up to 56 bits."""
    high = floor(index / 2**32)
    return [int(stream) + 256 * (high - 2**24 * floor(high / 2**24)), index - 2**32 * high]


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([*map(int, _words(stream, index)), seed])


def traced_draws(kind: str, seed: Symbol, stream: Stream, index: float, cell: Shape = ()) -> Symbol:
    """What the method `kind` of that `generator` draws first. The `seed` is given as its low and its high word."""
    from shifr.codegen.draws import draw

    return draw(seed.graph, kind, [*_words(stream, index), seed], cell)


@dataclass(frozen=True)
class BrownianMotion:
    """The noise of a run whose steps have the size `dt`. It is indexed by the time at which a step starts."""

    seed: int | Symbol
    dt: float

    def normal(self, t: float, model: SameArray, which: int = 0) -> SameArray:
        """Standard normal draws like `model`, for the step from t. `which` tells two draws of one step apart."""
        index = 2 * floor(t / self.dt * 2**20 + 0.5) + which
        if isinstance(self.seed, Symbol):
            return cast(SameArray, traced_draws("standard_normal", self.seed, Stream.NOISE, index, model.shape[1:]))
        return like(generator(self.seed, Stream.NOISE, int(index)).standard_normal(model.shape), model)
