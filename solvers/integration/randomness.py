"""Random numbers that depend on the seed and on what they are for, and not on what was drawn before.

So a run needs no generator in its checkpoint, and what it saves on the way cannot change it.
"""

import enum
from dataclasses import dataclass

import numpy as np

from shifr.arrays import SameArray, like


class Stream(enum.IntEnum):
    BATCH = 1
    JUMP = 2
    THRESHOLD = 3
    START = 4
    SPLIT = 5
    FIT = 6
    NOISE = 7


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([int(stream), index, seed])


@dataclass(frozen=True)
class BrownianMotion:
    """The noise of a run whose steps have the size `dt`. It is indexed by the time at which a step starts."""

    seed: int
    dt: float

    def normal(self, t: float, model: SameArray, which: int = 0) -> SameArray:
        """Standard normal draws like `model`, for the step from t. `which` tells two draws of one step apart."""
        index = (2 * round(t / self.dt * 2**20) + which) % 2**96
        return like(generator(self.seed, Stream.NOISE, index).standard_normal(model.shape), model)
