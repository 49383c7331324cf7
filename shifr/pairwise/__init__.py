"""Sums over all pairs of particles: one interface, with torch, compiled, grid and neighbour sums behind it."""

import numpy as np

from shifr.arrays import Array
from shifr.pairwise.compiled import CompiledPairs, Workspace
from shifr.pairwise.interface import Gram, Pairs
from shifr.pairwise.plain import TorchPairs

__all__ = ["CompiledPairs", "Gram", "Pairs", "TorchPairs", "Workspace", "pairs_of"]


def pairs_of(x: Array, workspace: Workspace | None = None, method: str = "direct") -> Pairs:
    """The back end that suits the kind of array. `method` is "direct", or one of `LinearPairs`'."""
    if not isinstance(x, np.ndarray):
        return TorchPairs(x)
    if method == "direct":
        return CompiledPairs(x, workspace or Workspace())
    from shifr.pairwise.linear import LinearPairs  # with numba

    return LinearPairs(x, workspace or Workspace(), method)
