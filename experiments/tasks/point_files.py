"""Particles, or reference draws, from a user's file."""

import io

import numpy as np

from shifr.errors import ArgumentError
from shifr.experiments.snapshots import Snapshot
from shifr.experiments.tables.reader import read_columns
from shifr.particles import Particles
from shifr.solvers.loading import load
from shifr.solvers.solution import Solution

_WEIGHTS = ("w", "weight", "weights")


def read_points(path: str, dim: int) -> Particles:
    """The end of a saved solution, a .npy array, or a table with a row for each point and perhaps a column w."""
    file = Snapshot.of(path)
    if path.casefold().endswith(".npz"):
        saved = load(path)
        if not isinstance(saved, Solution):
            raise ArgumentError(f"{path} holds a posterior, whose draws are constrained. Give a solution or a table.")
        points = saved.final
    elif file.contents.startswith(np.lib.format.MAGIC_PREFIX):
        try:
            points = Particles(np.load(io.BytesIO(file.contents)))
        except (ValueError, EOFError) as error:
            raise ArgumentError(f"{path}: {error}") from error
    else:
        values, names = read_columns(file)
        marked = [k for k, name in enumerate(names) if name.casefold() in _WEIGHTS and len(names) == dim + 1]
        points = Particles(np.delete(values, marked[-1], 1), w=values[:, marked[-1]]) if marked else Particles(values)
    if points.x.shape[1] != dim:
        raise ArgumentError(
            f"{path} has {points.x.shape[1]} column(s), and the target has dimension {dim}. Give a row for each "
            "point, with a column named w for any weights."
        )
    return points
