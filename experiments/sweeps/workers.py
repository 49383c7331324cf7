"""Running the missing cells of a sweep."""

import contextlib
import os
from pathlib import Path

from shifr import checks
from shifr.errors import ArgumentError
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import store
from shifr.experiments.sweeps.cell import compute
from shifr.experiments.parallel.cluster import on_cluster
from shifr.experiments.parallel.processes import on_processes
from shifr.experiments.sweeps.store import Sweep
from shifr.solvers.integration.progress import Progress
from shifr.solvers.storage.archive import PathLike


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
    result = complete(runs, out, workers, scheduler, retry)
    result.save_tables(out)
    return result


def complete(runs: list[Run], out: PathLike, workers: int | None, scheduler: str | None, retry: bool) -> Sweep:
    """`sweep`, short of its tables."""
    if workers is not None and scheduler is not None:
        raise ArgumentError("Give --workers or --scheduler, not both: a Dask cluster has its own workers.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = cores if workers is None else checks.integer("workers", workers)
    wanted = {Path(out) / "cells" / f"{store.key(run)}.json": run for run in runs}
    saved = {path: store.read_cell(path) for path in wanted if path.exists()}
    missing = {path: run for path, run in wanted.items() if path not in saved or (retry and "error" in saved[path])}
    if workers == 1 or not missing:
        results = ((path, compute(run)) for path, run in missing.items())
    else:
        results = on_processes(missing, count) if scheduler is None else on_cluster(missing, scheduler)
    with Progress("cells", len(missing)) as bar, contextlib.closing(results):
        for done, (path, cell) in enumerate(results, 1):
            store.write_cell(path, cell)
            saved[path] = cell
            bar.update(done)
    return Sweep([saved[path] | {"settings": run.settings()} for path, run in wanted.items()], len(missing))
