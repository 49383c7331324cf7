"""Sums over all pairs of particles: one interface, with torch, compiled, grid and neighbour sums behind it."""

from torch import Tensor

from shifr import compiler
from shifr.pairwise.compiled import CompiledPairs, RecordedPairs, Workspace
from shifr.pairwise.differentiable import DifferentiablePairs
from shifr.pairwise.interface import Gram, Pairs
from shifr.pairwise.plain import TorchPairs

__all__ = ["CompiledPairs", "Gram", "Pairs", "TorchPairs", "Workspace", "pairs_of"]


def pairs_of(x: Tensor, workspace: Workspace | None = None) -> Pairs:
    """The sums over the pairs of x. Without a workspace they are torch's."""
    if compiler.is_recording():
        return DifferentiablePairs(x) if compiler.is_differentiating() else RecordedPairs(x)
    if workspace is None:
        return TorchPairs(x)
    if workspace.method == "direct":
        return CompiledPairs(x, workspace)
    from shifr.pairwise.linear import LinearPairs  # with numba

    return LinearPairs(x, workspace)
