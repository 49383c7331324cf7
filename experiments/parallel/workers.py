"""Sharing jobs out, with a progress bar."""

import contextlib
import functools
import os
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from shifr import checks
from shifr.errors import ArgumentError, ShifrError
from shifr.experiments.parallel.cluster import on_cluster
from shifr.experiments.parallel.jobs import Death, Job, Key, Result
from shifr.experiments.parallel.processes import on_processes
from shifr.solvers.integration.progress import Progress
from shifr.threads import one_blas_thread, one_thread


@dataclass(frozen=True)
class Workers:
    """`count` local processes, by default one for each core, or those of a Dask `scheduler`. One is this process."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.scheduler is not None:
            raise ArgumentError("Give --workers or --scheduler, not both: a Dask cluster has its own workers.")
        if self.count is not None:
            checks.integer("workers", self.count)

    def run(self, label: str, jobs: dict[Key, Job[Result]]) -> Generator[tuple[Key, Result | Death], None, None]:
        """The results, in the order in which they end. Close it to end the workers."""
        results: Generator[tuple[Key, Result | Death], None, None]
        if self.count == 1 or not jobs:
            results = ((key, job()) for key, job in jobs.items())
        elif self.scheduler is None:
            results = on_processes(jobs, self.count or _cores())
        else:
            results = on_cluster(jobs, self.scheduler)
        with Progress(label, len(jobs)) as bar, contextlib.closing(results):
            for done, result in enumerate(results, 1):
                yield result
                bar.update(done)

    def map(self, label: str, function: Callable[..., Result], cases: Iterable[tuple[Any, ...]]) -> list[Result]:
        """`function(*case)` for each. Its errors and warnings are raised here, wherever it ran."""
        shared = function if self.count == 1 else _pickled(function)
        jobs: dict[int, Job[Any]] = {k: functools.partial(_call, shared, case) for k, case in enumerate(cases)}
        found = {}
        with contextlib.closing(self.run(label, jobs)) as results:
            for k, result in results:
                if isinstance(result, Death):
                    raise ShifrError(f"A run was lost. {result}")
                found[k], caught = result
                for warning in caught:
                    warnings.warn(warning, stacklevel=3)
                if isinstance(found[k], Exception):
                    raise found[k]
        return [found[k] for k in jobs]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pickled(function: Callable[..., object]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise ArgumentError(f"The experiment cannot be sent to a worker ({error}). Leave workers out.") from error


@functools.lru_cache(maxsize=1)
def _unpickled(function: bytes) -> Callable[..., object]:
    """Unpickle a job's function once for all of a worker's jobs, which then share what has been compiled."""
    found: Callable[..., object] = pickle.loads(function)
    return found


def _call(function: Callable[..., object] | bytes, case: tuple[Any, ...]) -> tuple[object, list[Warning]]:
    if not isinstance(function, bytes):
        return function(*case), []
    with warnings.catch_warnings(record=True) as caught, one_thread(), one_blas_thread:
        try:
            result = _unpickled(function)(*case)
        except Exception as error:
            result = error
    return result, [warning.message for warning in caught if isinstance(warning.message, Warning)]
