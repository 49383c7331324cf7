"""A flow as a stepper sees it."""

import copy
import math
from typing import Any

import numpy as np
import torch

from shifr import arrays
from shifr.arrays import Array
from shifr.errors import BudgetError
from shifr.flow import Flow, Terms
from shifr.pairwise import Workspace
from shifr.particles import Particles
from shifr.reactions import DuplicateKill, Reweight
from shifr.targets.base import Density, Target


class Field:
    """dy/dt for the solver's own state, with every evaluation counted and none made twice in a row.

    That state is (x, v, rest). The rest is w, or log w for a stepper that asks for it, and under the exact jump
    clock one more number: the integrated rate less its exponential threshold.

    Attributes
    ----------
    memory : tuple of arrays
        What the last step left in `Step.memory`. Empty at the start and after a jump.
    parameters : list of tensors
        Those of the flow's that a gradient is being recorded for.
    """

    def __init__(self, flow: Flow, t1: float, compiled: bool, log_weights: bool, budget: float) -> None:
        self.flow, self.target, self.budget = flow, flow.target, budget
        self.log_weights = log_weights and isinstance(flow.reaction, Reweight)
        self.clocked = isinstance(flow.reaction, DuplicateKill) and flow.reaction.clock == "exact"
        self.evaluations = 0
        self.memory: tuple[Array, ...] = ()
        self.parameters: list[torch.Tensor] = []
        #: States whose terms are kept, beside those of the last one evaluated.
        self.pinned: tuple[Array, ...] = ()
        self._t1, self._compiled, self._workspace = t1, compiled, Workspace()
        self._known: dict[int, tuple[Array, int, Terms]] = {}
        self._offer: tuple[Array, Any] = (None, None)

    def __call__(self, t: float, y: Array) -> Array:
        t = min(float(t), self._t1)  # rounding can carry the last stage past the end
        terms = self.terms(y)
        rates = arrays.join(terms.motion(terms.v), terms.acceleration(t), self.reaction(t, terms))
        return rates if isinstance(y, np.ndarray) else arrays.to_tensor(rates)

    def split(self, y: Array) -> tuple[Array, Array, Array]:
        """Views of x (M, d), v (M, d) and the rest."""
        x, v, _ = self.flow._split(y)
        return x, v, y[2 * x.shape[0] * x.shape[1] :]

    def terms(self, y: Array) -> Terms:
        """The terms of the equations at y, for steppers that set `takes_numpy`."""
        version = getattr(y, "_version", 0)
        known = self._known.get(id(y))
        if known is not None and known[1] == version:
            return known[2]
        if self.evaluations >= self.budget:
            raise BudgetError(f"all {self.evaluations:,} evaluations of the budget are used")
        self.evaluations += 1
        x, v, w = self.parts(arrays.to_numpy(y) if self._compiled else y)
        density = self._offer[1].like(x) if self._offer[0] is y else self.target.evaluate(x, self.flow._curvature)
        terms = Terms(self.flow, x, v, w, density, self._workspace)
        kept = {id(y): (y, version, terms)}  # holding y keeps its id from being used again
        for key in map(id, self.pinned):
            if key in self._known:
                kept.setdefault(key, self._known[key])
        self._known = kept
        return terms

    def reaction(self, t: float, terms: Terms) -> Array:
        """The rate of change of the rest."""
        t = min(t, self._t1)
        growth = terms.growth(t)
        if self.clocked:
            return arrays.join(growth, abs(terms.fitness(t)).sum())
        return growth if self.log_weights else growth * terms.w

    def parts(self, y: Array) -> tuple[Array, Array, Array]:
        """x, v and the weights themselves."""
        x, v, w = self.flow._split(y)
        if self.log_weights:
            w = arrays.library(w).exp((w - w.max()).clip(_least_log_weight(w), None))
            w = w / w.sum()
        return x, v, w

    def encode(self, packed: torch.Tensor, clock: float) -> torch.Tensor:
        """The solver's state for `flow.pack(particles)`."""
        x, v, w = self.flow._split(packed)
        if self.log_weights:
            w = w.clamp(min=math.exp(_least_log_weight(w))).log()
        return arrays.join(x, v, w, packed.new_tensor([clock] if self.clocked else []))

    def decode(self, y: Array) -> Particles:
        """A copy of the particles in y."""
        return Particles._unchecked(*(arrays.to_tensor(arrays.copy(part)) for part in self.parts(y)))

    def offer(self, y: Array, density: Density) -> None:
        """Hand over the target's density at y, where the caller has it already."""
        self._offer = (y, density)

    def knows(self, y: Array) -> bool:
        return id(y) in self._known

    def use(self, target: Target) -> None:
        """Switch to another minibatch."""
        self.target, self._known, self._offer = target, {}, (None, None)

    def snapshot(self) -> "Field":
        """The field with this step's minibatch, for a backward pass, which counts against no budget."""
        other = copy.copy(self)
        other.use(self.target)
        other.pinned, other.budget = (), math.inf
        return other


def _least_log_weight(w: Array) -> float:
    """A floor that keeps weights, and their products, positive."""
    return 0.5 * math.log(arrays.library(w).finfo(w.dtype).tiny)
