"""Sharing blocks of particles among threads. `torch.set_num_threads` sets their number."""

import functools
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch

from shifr.compiled.lanes import BYTES

#: For the wrapper that runs a routine on one range of blocks in each thread.
threaded = numba.njit(cache=True, nogil=True, parallel=True)

_WORTH_A_THREAD = 150_000  # multiply-adds; below this, waking a thread costs more than it saves
_SLOWEST_RATE = 2e9  # multiply-adds a second that one core should manage
_STALL = 1e-3  # seconds
_alone_until = 0.0

# Some of numba's thread pools abort when entered twice at once, or after a fork. Whoever cannot take this
# lock works alone, and a forked child never can.
_pool = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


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
    alone: Callable[..., None], together: Callable[..., None], blocks: int, work: int, args: tuple[Any, ...]
) -> None:
    """Run `alone(0, blocks, *args)`, or `together(workers, blocks, args)` if `work` multiply-adds merit it."""
    global _alone_until
    workers = min(blocks, work // _WORTH_A_THREAD + 1, torch.get_num_threads())
    if workers < 2 or (began := time.perf_counter()) < _alone_until or not _pool.acquire(False):
        return alone(0, blocks, *args)
    try:
        together(min(workers, _pool_size()), blocks, args)
    finally:
        _pool.release()
    # On a busy machine, waiting for a thread that has lost its core costs many times what it saves.
    stall = time.perf_counter() - began - work / _SLOWEST_RATE
    if stall > _STALL:
        _alone_until = began + min(1.0, 10 * stall)
