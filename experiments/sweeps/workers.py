"""Running the missing cells of a sweep."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path

from shifr.experiments.parallel.jobs import Death, Job
from shifr.experiments.parallel.workers import Workers
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import store
from shifr.experiments.sweeps.cell import compute, failed
from shifr.experiments.sweeps.store import Cell, Sweep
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

    Examples
    --------
    >>> grid = {"task": "sg", "method": "BLOB", "particles": 8, "steps": 5, "seeds": [0, 1]}
    >>> [sweeps.sweep(sweeps.expand(grid), "runs", workers=1).computed for _ in range(2)]
    [2, 0]
    """
    result = complete(runs, out, workers, scheduler, retry)
    result.save_tables(out)
    return result


def complete(runs: list[Run], out: PathLike, workers: int | None, scheduler: str | None, retry: bool) -> Sweep:
    """Run the cells of a sweep that are missing, without writing its tables."""
    pool = Workers(workers, scheduler)
    wanted = dict(store.locate(run, out) for run in runs)
    saved = {path: store.read_cell(path) for path in wanted if path.exists()}
    missing = {path: run for path, run in wanted.items() if path not in saved or (retry and "error" in saved[path])}
    jobs: dict[Path, Job[Cell]] = {path: functools.partial(compute, run) for path, run in missing.items()}
    with contextlib.closing(pool.run("cells", jobs)) as results:
        for path, cell in results:
            saved[path] = failed(missing[path], str(cell)) if isinstance(cell, Death) else cell
            store.write_cell(path, saved[path])
    return Sweep([saved[path] | {"settings": run.settings()} for path, run in wanted.items()], len(missing))
