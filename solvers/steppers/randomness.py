"""Random numbers that depend on the seed and on what they are for, and not on what was drawn before.

So a run needs no generator in its checkpoint, and what it saves on the way cannot change it.
"""

import enum
import struct
import zlib
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from shifr import compiler


class Stream(enum.IntEnum):
    BATCH = 1
    JUMP = 2
    THRESHOLD = 3
    START = 4
    SPLIT = 5
    FIT = 6
    NOISE = 7
    BRIDGE = 8


def _words(stream: Stream, index: float) -> list[float]:
    """Two numbers below 2³², for an index of either sign and up to 56 bits."""
    high = compiler.floor(index / 2**32)
    return [int(stream) + 256 * (high - 2**24 * compiler.floor(high / 2**24)), index - 2**32 * high]


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([*map(int, _words(stream, index)), seed])


def first_draws(kind: str, seed: int, stream: Stream, index: float, shape: Sequence[int]) -> Tensor:
    """What the method `kind` of that `generator` draws first."""
    return compiler.draws(kind, [*_words(stream, index), seed % 2**32, seed >> 32], shape)


def offset_for(t0: float, dt: float | None = None) -> int:
    """Where the count of a run's steps or jumps starts, so that a run from a later time does not draw the same."""
    if dt is not None and abs(t0 / dt - round(t0 / dt)) < 1e-6:
        return round(t0 / dt)
    return (1 + zlib.crc32(struct.pack("d", t0)) % 2**18) << 32 if t0 else 0
