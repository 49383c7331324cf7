"""A flow as a stepper sees it."""

import contextlib
import copy
import functools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from shifr import arrays
from shifr.arrays import Array, SameArray
from shifr.equations import Terms
from shifr.errors import BudgetError, ShifrError
from shifr.flow import Flow
from shifr.graphs import has_cast
from shifr.pairwise import Pairs, Workspace, pairs_of
from shifr.particles import Particles
from shifr.reactions import DuplicateKill
from shifr.solvers.integration.randomness import BrownianMotion
from shifr.targets.base import Density, Target

_RECENT = 16  # evaluations, which reach back to the start of a step


class _Evaluation(NamedTuple):
    y: Array  # holding it keeps its id from being used again
    version: int
    recorded: bool
    terms: Terms


class Field:
    """dy/dt for the solver's own state, with every evaluation counted and none made twice in a row.

    That state is (x, v, rest). The rest is w, or log w for a stepper that asks for it, and under the exact jump
    clock one more number: the integrated rate less its exponential threshold.

    Attributes
    ----------
    time : float
        When the present step starts.
    memory : tuple of arrays
        What the last step left in `Step.memory`. Empty at the start and after a jump.
    parameters : list of tensors
        Those of the flow's that a gradient is being recorded for.
    pinned : tuple of arrays
        States whose terms are kept, beside those of the last one evaluated.
    paid : list of (state, time)
        Evaluations that the compiled loop has counted.
    recent, latest, pending
        Densities: the last few that the compiled loop asked Python for, the last that the general path found, and
        those whose Hessian product the loop is yet to ask for.
    """

    def __init__(
        self, flow: Flow, t1: float, compiled: bool, log_weights: bool, budget: float, brownian: BrownianMotion
    ) -> None:
        self.flow, self.equations, self.target = flow, flow.equations, flow.equations.target
        self.budget, self.brownian = budget, brownian
        self.log_weights = log_weights and self.equations.reweights
        self.clocked = isinstance(flow.reaction, DuplicateKill) and flow.reaction.clock == "exact"
        self.evaluations, self.time = 0, 0.0
        self.memory: tuple[Array, ...] = ()
        self.parameters: list[torch.Tensor] = []
        self.pinned: tuple[Array, ...] = ()
        self.t1, self._compiled, self.count = t1, compiled, 0
        self.paid: list[tuple[Array, float]] = []
        self.recent: deque[tuple[Target, np.ndarray, Density]] = deque(maxlen=_RECENT)
        self.latest: tuple[Array, Density] | None = None
        self.pending: dict[object, Density] = {}
        self.workspace = Workspace()
        self._known: dict[tuple[int, float], _Evaluation] = {}
        self._offer: tuple[Array, float, Density] | None = None
        self._rounding: float | None = None

    def __call__(self, t: float, y: Array) -> Array:
        t = self.clamp(t)
        terms = self.terms(y, t)
        rates = arrays.join(terms.motion(terms.v), terms.acceleration(t), self.reaction(t, terms))
        return arrays.to_tensor(rates) if torch.is_tensor(y) else rates

    def clamp(self, t: float) -> float:
        """Rounding can carry the last stage past the end."""
        return min(float(t), self.t1)

    def rounding(self, y: Array) -> float:
        """The relative rounding of an evaluation: that of y, or of float32 if the target casts its positions."""
        if self._rounding is None:
            self._rounding = float(arrays.library(y).finfo(y.dtype).eps)
            with torch.inference_mode(False), torch.enable_grad(), contextlib.suppress(ShifrError):
                x = arrays.to_tensor(self.split(y)[0]).detach().clone().requires_grad_()
                if has_cast(self.target.at(self.time).log_prob(x)):
                    self._rounding = torch.finfo(torch.float32).eps
        return self._rounding

    def split(self, y: Array) -> tuple[Array, Array, Array]:
        """Views of x (M, d), v (M, d) and the rest."""
        x, v, _ = self.equations.split(y)
        return x, v, y[2 * x.shape[0] * x.shape[1] :]

    def terms(self, y: Array, t: float | None = None) -> Terms:
        """The terms of the equations at y and t, which by default is the step's start. For `takes_numpy`."""
        t = self.time if t is None else self.clamp(t)
        recording, known = torch.is_grad_enabled(), self._known.get((id(y), t))
        if known is not None and known.version == version_of(y) and known.recorded >= recording:
            return known.terms
        if not self._is_paid(y, t):
            if self.evaluations >= self.budget:
                raise BudgetError(f"all {self.evaluations:,} evaluations of the budget are used")
            self.evaluations += 1
        state = self.parts(arrays.to_numpy(y) if self._compiled else y)
        if self._offer is not None and self._offer[0] is y and self._offer[1] == t:
            density = self._offer[2].like(state[0])
        elif self._is_paid(y, t) and (recent := self.recent_density(self.target, state[0])):
            density = recent
        else:
            density = self.equations.density(t, state[0], self.target)
            self.latest = (state[0], density)
        terms = Terms(self.equations, t, state, density, self._pairs)
        pinned = set(map(id, self.pinned))
        self._known = {key: known for key, known in self._known.items() if key[0] in pinned}
        self._known[id(y), t] = _Evaluation(y, version_of(y), recording, terms)
        return terms

    @functools.cached_property
    def _pairs(self) -> Callable[[Array], Pairs]:
        return functools.partial(pairs_of, workspace=self.workspace, method=self.equations.summation(self.count))

    def reaction(self, t: float, terms: Terms) -> Array:
        """The rate of change of the rest."""
        t = self.clamp(t)
        growth = terms.growth(t)
        if self.clocked:
            return arrays.join(growth, arrays.library(growth).abs(terms.fitness(t)).sum())
        return growth if self.log_weights else growth * terms.w

    def noise(self, t: float, y: Array, dt: float) -> Array:
        """What a Langevin flow's noise adds to y over a step from t."""
        terms = self.terms(y, t)
        dx, dv = terms.diffusion(t, self.brownian.normal(t, terms.x) * dt**0.5)
        change = arrays.join(dx, dv, arrays.like(arrays.zeros_like(self.split(y)[2]), dx))
        return arrays.to_tensor(change) if torch.is_tensor(y) else change

    def parts(self, y: Array) -> tuple[Array, Array, Array]:
        """x, v and the weights themselves."""
        x, v, w = self.equations.split(y)
        return x, v, from_log_weights(w) if self.log_weights else w

    def encode(self, packed: torch.Tensor, clock: float) -> torch.Tensor:
        """The solver's state for `flow.pack(particles)`."""
        x, v, w = map(arrays.to_tensor, self.equations.split(packed))
        self.count = len(x)
        if self.log_weights:
            w = w.clamp(min=math.exp(_least_log_weight(w))).log()
        return arrays.to_tensor(arrays.join(x, v, w, packed.new_tensor([clock] if self.clocked else [])))

    def decode(self, y: Array) -> Particles:
        """A copy of the particles in y."""
        return Particles.unchecked(*map(arrays.copy, self.parts(y)))

    def offer(self, y: Array, t: float, density: Density) -> None:
        """Hand over the target's density at y and t, where the caller has it already."""
        self._offer, self.latest = (y, t, density), (self.split(y)[0], density)

    def knows(self, y: Array, t: float) -> bool:
        """Whether the evaluation there has been counted."""
        return (id(y), t) in self._known or self._is_paid(y, t)

    def _is_paid(self, y: Array, t: float) -> bool:
        return any(state is y and time == t for state, time in self.paid)

    def take_latest(self, target: Target, x: np.ndarray) -> Density | None:
        """For the compiled loop: the general path's last density, once, if it is that target's at x."""
        latest, self.latest = self.latest, None
        found = latest is not None and target is self.target and np.array_equal(arrays.to_numpy(latest[0]), x)
        return latest[1].like(x) if latest and found else None

    def recent_density(self, target: Target, x: Array) -> Density | None:
        """For the general path: a density that the compiled loop has had already."""
        x = arrays.to_numpy(x)
        same = (density for other, at, density in reversed(self.recent) if other is target and np.array_equal(at, x))
        return next(same, None)

    def use(self, target: Target) -> None:
        """Switch to another minibatch."""
        self.target, self._known, self._offer, self.latest = target, {}, None, None

    def snapshot(self) -> "Field":
        """The field with this step's minibatch, for a backward pass, which counts against no budget."""
        other = copy.copy(self)
        other.use(self.target)
        other.pinned, other.budget = (), math.inf
        return other


def version_of(y: Array) -> int:
    """Goes up when a tensor is changed in place."""
    return y._version if isinstance(y, torch.Tensor) else 0


def from_log_weights(logs: SameArray) -> SameArray:
    w: SameArray = arrays.library(logs).exp((logs - logs.max()).clip(_least_log_weight(logs), None))
    return w / w.sum()  # type: ignore[return-value]


def _least_log_weight(w: Array) -> float:
    """A floor that keeps weights, and their products, positive."""
    return 0.5 * math.log(arrays.library(w).finfo(w.dtype).tiny)
