"""Computing one cell of a sweep."""

from shifr.experiments.runs import Run
from shifr.experiments.sweeps.store import Cell
from shifr.threads import one_blas_thread, one_thread


def compute(run: Run) -> Cell:
    """Run one cell of a sweep, on one thread. An error fails the cell, and not the sweep."""
    try:
        with one_thread(), one_blas_thread:
            return {"settings": run.settings(), "status": "ok", "results": run.execute(progress=False).results}
    except (Exception, SystemExit) as error:
        return failed(run, f"{type(error).__name__}: {error}")


def failed(run: Run, error: str) -> Cell:
    return {"settings": run.settings(), "status": "failed", "error": error}
