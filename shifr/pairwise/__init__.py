"""Sums over all pairs of particles: one interface, with a compiled and a torch back end."""

from shifr.pairwise.compiled import CompiledPairs, Workspace
from shifr.pairwise.interface import Gram, Pairs
from shifr.pairwise.plain import TorchPairs

__all__ = ["CompiledPairs", "Gram", "Pairs", "TorchPairs", "Workspace"]
