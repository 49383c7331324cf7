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

#: Machine code is given a seed as an argument, in two words of 32 bits.
Seed = int | tuple[float, float]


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


def seed_words(seed: Seed) -> Sequence[float]:
    """The low 32 bits of a seed, and the rest."""
    return seed if isinstance(seed, tuple) else (seed % 2**32, seed >> 32)


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng([*map(int, _words(stream, index)), seed])


def any_generator(seed: Seed, stream: Stream, index: int) -> np.random.Generator | compiler.Generator:
    """The same `generator`, or while the loop is being recorded one that draws what it would."""
    if isinstance(seed, tuple):
        return compiler.Generator.seeded([*_words(stream, index), *seed])
    return generator(seed, stream, index)


def first_draws(kind: str, seed: Seed, stream: Stream, index: float, shape: Sequence[int]) -> Tensor:
    """What the method `kind` of that `generator` draws first."""
    return compiler.draws(kind, [*_words(stream, index), *seed_words(seed)], shape)


def offset_for(t0: float, dt: float | None = None) -> int:
    """Where the count of a run's steps or jumps starts, so that a run from a later time does not draw the same."""
    if dt is not None and abs(t0 / dt - round(t0 / dt)) < 1e-6:
        return round(t0 / dt)
    return (1 + zlib.crc32(struct.pack("d", t0)) % 2**18) << 32 if t0 else 0
