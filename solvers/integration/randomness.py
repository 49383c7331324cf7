"""Random numbers that depend on the seed and on what they are for, and not on what was drawn before.

So a run needs no generator in its checkpoint, and what it saves on the way cannot change it.
"""

import enum

import numpy as np


class Stream(enum.IntEnum):
    BATCH = 1
    JUMP = 2
    THRESHOLD = 3
    START = 4
    SPLIT = 5
    FIT = 6


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([int(stream), index, seed])
