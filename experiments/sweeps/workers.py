"""Running the missing cells of a sweep."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent import futures
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from shifr import checks
from shifr.errors import ArgumentError, ShifrError, import_extra
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import store
from shifr.experiments.sweeps.store import Cell, Sweep
from shifr.solvers.archive import PathLike
from shifr.solvers.progress import Progress


def sweep(
    runs: list[Run], out: PathLike, workers: int | None = None, scheduler: str | None = None, retry: bool = False
) -> Sweep:
    """Run the cells that `out` does not hold yet, and save each as it ends.

    Parameters
    ----------
    workers : int, optional
        Local processes of one thread each; by default one for each core. With 1, this process does the work.
    scheduler : str, optional
        The address of a Dask scheduler, in place of local processes.
    retry : bool
        Run failed cells again too.
    """
    if workers is not None and scheduler is not None:
        raise ArgumentError("Give --workers or --scheduler, not both: a Dask cluster has its own workers.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = cores if workers is None else checks.integer("workers", workers)
    wanted = {Path(out) / "cells" / f"{store.key(run)}.json": run for run in runs}
    saved = {path: store.read_cell(path) for path in wanted if path.exists()}
    missing = {path: run for path, run in wanted.items() if path not in saved or (retry and "error" in saved[path])}
    with Progress("cells", len(missing)) as bar, contextlib.closing(_results(missing, workers, scheduler)) as results:
        for done, (path, cell) in enumerate(results, 1):
            store.write_cell(path, cell)
            saved[path] = cell
            bar.update(done)
    result = Sweep([saved[path] | {"settings": run.settings()} for path, run in wanted.items()], len(missing))
    result.save_tables(out)
    return result


def _compute(run: Run) -> Cell:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            return {"settings": run.settings(), "status": "ok", "results": run.execute(progress=False).results}
    except Exception as error:
        return {"settings": run.settings(), "status": "failed", "error": f"{type(error).__name__}: {error}"}
    finally:
        torch.set_num_threads(threads)


def _results(runs: dict[Path, Run], workers: int, scheduler: str | None) -> Any:
    """Yield (path, cell) in the order in which they end."""
    if not runs or (scheduler is None and min(workers, len(runs)) == 1):
        yield from ((path, _compute(run)) for path, run in runs.items())
        return
    with _local(min(workers, len(runs))) if scheduler is None else _cluster(scheduler) as executor:
        paths = {executor.submit(_compute, run): path for path, run in runs.items()}
        lost = []
        for future in futures.as_completed(paths):
            try:
                cell = future.result()
            except Exception as error:
                lost.append(error)
            else:
                yield paths[future], cell
    if lost:
        raise ShifrError(
            f"{len(lost)} cell(s) were lost with their workers ({type(lost[0]).__name__}: {lost[0]}). The others "
            "are saved: run the same command again."
        )


@contextlib.contextmanager
def _local(workers: int) -> Iterator[futures.Executor]:
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    ignore_interrupt = (signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is this process's to handle
    with futures.ProcessPoolExecutor(workers, context, signal.signal, ignore_interrupt) as pool:
        try:
            yield pool
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


@contextlib.contextmanager
def _cluster(scheduler: str) -> Iterator[futures.Executor]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArgumentError(f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`.") from error
    with client:
        yield client.get_executor(pure=False)
