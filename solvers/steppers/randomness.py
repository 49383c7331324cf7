"""Random numbers that depend on the seed and on what they are for, and not on what was drawn before.

So a run needs no generator in its checkpoint, and what it saves on the way cannot change it.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from shifr import compiler
from shifr.numpy_parts import Shared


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
    high = compiler.floor(index / 2**32)
    return [int(stream) + 256 * (high - 2**24 * compiler.floor(high / 2**24)), index - 2**32 * high]


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([*map(int, _words(stream, index)), seed])


def first_draws(kind: str, seed: int, stream: Stream, index: float, shape: Sequence[int]) -> Tensor:
    """What the method `kind` of that `generator` draws first."""
    return compiler.draws(kind, [*_words(stream, index), seed % 2**32, seed >> 32], shape)


@dataclass(frozen=True)
class BrownianMotion(Shared):
    """The noise of a run whose steps have the size `dt`. It is indexed by the time at which a step starts."""

    seed: int
    dt: float

    def normal(self, t: float, model: Tensor, which: int = 0) -> Tensor:
        """Standard normal draws like `model`, for the step from t. `which` tells two draws of one step apart."""
        index = 2 * compiler.floor(t / self.dt * 2**20 + 0.5) + which
        return first_draws("standard_normal", self.seed, Stream.NOISE, index, model.shape).to(model)
