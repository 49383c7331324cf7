"""Keeping torch to one thread."""

import contextlib
from collections.abc import Iterator

import torch

from shifr.forks import is_fork

_AS_THEY_ARE = contextlib.nullcontext()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def fork_safe() -> contextlib.AbstractContextManager[None]:
    """In a fork, torch would wait for its parent's threads, which the fork does not have."""
    return one_thread() if is_fork() else _AS_THEY_ARE
