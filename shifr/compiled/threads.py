"""Sharing blocks of particles among threads. `torch.set_num_threads` sets their number."""

import functools
import threading
import time
from collections.abc import Callable

import numba
import numpy as np
import torch

from shifr.compiled.forks import is_fork
from shifr.compiled.jit import jit
from shifr.compiled.lanes import BYTES

#: For the wrapper that runs a routine on one range of blocks in each thread.
threaded = jit(parallel=True)

_WORTH_A_THREAD = 150_000  # multiply-adds; below this, waking a thread costs more than it saves
_SLOWEST_RATE = 2e9  # multiply-adds a second that one core should manage
_STALL = 1e-3  # seconds
_alone_until = 0.0

# Some of numba's thread pools abort when entered twice at once. Whoever cannot take this lock works alone.
_pool = threading.Lock()


@functools.cache
def _pool_size() -> int:
    chosen = torch.get_num_threads()
    size: int = numba.get_num_threads()  # starts the pool, which resets the OpenMP setting it shares with torch
    torch.set_num_threads(chosen)
    return size


def count_blocks(rows: np.ndarray) -> int:
    """The number of blocks of lanes that `rows` fills."""
    return -(-len(rows) * rows.itemsize // BYTES)


def spread(
    alone: Callable[..., None], together: Callable[..., None], blocks: int, work: int, args: tuple[object, ...]
) -> None:
    """Run `alone(0, blocks, *args)`, or `together(workers, blocks, args)` if `work` multiply-adds merit it."""
    global _alone_until
    workers = min(blocks, work // _WORTH_A_THREAD + 1, torch.get_num_threads())
    if workers < 2 or is_fork() or (began := time.perf_counter()) < _alone_until or not _pool.acquire(False):
        return alone(0, blocks, *args)
    try:
        together(min(workers, _pool_size()), blocks, args)
    finally:
        _pool.release()
    # On a busy machine, waiting for a thread that has lost its core costs many times what it saves.
    stall = time.perf_counter() - began - work / _SLOWEST_RATE
    if stall > _STALL:
        _alone_until = began + min(1.0, 10 * stall)
