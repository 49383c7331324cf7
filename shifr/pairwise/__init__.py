"""Sums over all pairs of particles: one interface, with a compiled and a torch back end."""

import numpy as np

from shifr.arrays import Array
from shifr.pairwise.compiled import CompiledPairs, Workspace
from shifr.pairwise.interface import Gram, Pairs
from shifr.pairwise.plain import TorchPairs

__all__ = ["CompiledPairs", "Gram", "Pairs", "TorchPairs", "Workspace", "pairs_of"]


def pairs_of(x: Array, workspace: Workspace | None = None) -> Pairs:
    """The back end that suits the kind of array."""
    return CompiledPairs(x, workspace or Workspace()) if isinstance(x, np.ndarray) else TorchPairs(x)
