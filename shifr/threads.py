"""Settings of the whole process, made so that calls in several threads, and forks, do not disturb each other."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch

from shifr.forks import is_fork

_AS_THEY_ARE = contextlib.nullcontext()
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def fork_safe() -> contextlib.AbstractContextManager[None]:
    """A context in which torch has one thread if the process is a fork.

    In a fork, torch would wait for its parent's threads, which the fork does not have.
    """
    return one_thread() if is_fork() else _AS_THEY_ARE


def in_forks_too(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    @functools.wraps(function)
    def safely(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        with fork_safe():
            return function(*args, **keywords)

    return safely


class _OneBlasThread:
    """A context. The limit holds for as long as any thread needs it, and is then as it was."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        import threadpoolctl

        with self._lock:
            if not self._holders:
                # Only BLAS is selected, or its end would also set OpenMP's count, which is each thread's own.
                blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
                self._limits.enter_context(blas.limit(limits=1))
                # From threadpoolctl 3.8, only the thread that has set a limit could lift it, and another may be last.
                getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limits.close()


one_blas_thread = _OneBlasThread()
