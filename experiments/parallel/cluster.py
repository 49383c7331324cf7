"""Jobs on a Dask cluster."""

import itertools
import pickle
from collections.abc import Generator
from typing import TYPE_CHECKING

import cloudpickle

from shifr.errors import ArgumentError, ShifrError, import_extra
from shifr.experiments.parallel.jobs import Death, Job, Key, Result

if TYPE_CHECKING:
    from distributed import Future


def on_cluster(jobs: dict[Key, Job[Result]], scheduler: str) -> Generator[tuple[Key, Result | Death], None, None]:
    """The results, in the order in which they end.

    Each carries the user's file, so only a few are submitted ahead. Dask blames a death on all the jobs that the
    worker held, so those that it gives up on are tried again alone.
    """
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ArgumentError(f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`.") from error

    def attempt(keys: list[Key], alone: bool) -> Generator[tuple[Key, Result | Death], None, None]:
        waiting = iter(keys)
        running: dict[Future, Key] = {}
        while True:
            ahead = 1 if alone else 2 + 2 * sum(client.nthreads().values())
            for key in itertools.islice(waiting, max(0, ahead - len(running))):
                running[client.submit(_compute, cloudpickle.dumps(jobs[key]), pure=False)] = key
            if not running:
                return
            for future in distributed.wait(list(running), return_when="FIRST_COMPLETED").done:
                killed = isinstance(future.exception(), distributed.KilledWorker)
                yield running.pop(future), Death("each time that Dask tried it") if killed else future.result()

    suspects = []
    with client, client.as_current():
        try:
            for key, result in attempt(list(jobs), alone=False):
                if isinstance(result, Death):
                    suspects.append(key)
                else:
                    yield key, result
            yield from attempt(suspects, alone=True)
        except Exception as error:
            raise ShifrError(
                f"The cluster failed ({type(error).__name__}: {error}). Check that its "
                "workers have this release of shifr, and run the same command again. A sweep keeps what has ended."
            ) from error


def _compute(job: bytes) -> object:
    return pickle.loads(job)()
