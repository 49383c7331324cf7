"""Grids of runs, saved cell by cell, on local processes or a Dask cluster."""

from shifr.experiments.sweeps.grid import expand, read_grid
from shifr.experiments.sweeps.store import Sweep, load_sweep
from shifr.experiments.sweeps.workers import sweep

__all__ = ["Sweep", "expand", "load_sweep", "read_grid", "sweep"]
