"""Cells on a Dask cluster."""

import itertools
import pickle
from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING

from shifr.errors import ArgumentError, ShifrError, import_extra
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import cell
from shifr.experiments.sweeps.store import Cell

if TYPE_CHECKING:
    from distributed import Future


def on_cluster(runs: dict[Path, Run], scheduler: str) -> Generator[tuple[Path, Cell], None, None]:
    """The cells, in the order in which they end.

    Each carries the user's file, so only a few are submitted ahead. Dask blames a death on all the cells that the
    worker held, so those that it gives up on are tried again alone.
    """
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArgumentError(f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`.") from error

    def attempt(paths: list[Path], alone: bool) -> Generator[tuple[Path, Cell | None], None, None]:
        waiting = iter(paths)
        running: dict[Future, Path] = {}
        while True:
            ahead = 1 if alone else 2 + 2 * sum(client.nthreads().values())
            for path in itertools.islice(waiting, max(0, ahead - len(running))):
                running[client.submit(_compute, pickle.dumps(runs[path]), pure=False)] = path
            if not running:
                return
            for future in distributed.wait(list(running), return_when="FIRST_COMPLETED").done:
                killed = isinstance(future.exception(), distributed.KilledWorker)
                yield running.pop(future), None if killed else future.result()

    suspects = []
    with client, client.as_current():
        try:
            for path, result in attempt(list(runs), alone=False):
                if result is None:
                    suspects.append(path)
                else:
                    yield path, result
            for path, result in attempt(suspects, alone=True):
                yield path, result or cell.died(runs[path], "each time that Dask tried it")
        except Exception as error:
            raise ShifrError(
                f"The cluster failed ({type(error).__name__}: {error}). The cells that ended are saved. Check that "
                "its workers have this release of shifr, and run the same command again."
            ) from error


def _compute(run: bytes) -> Cell:
    return cell.compute(pickle.loads(run))
