"""What can be learnt of a flow's functions only by calling them: their parameters, and whether they have changed."""

import contextlib
import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.equations import Batch, Equations
from shifr.errors import ShifrError, ShifrWarning
from shifr.flow_equations import FlowTerms
from shifr.graphs import asks_for_graph, captured, leaves
from shifr.linearisation import Linearised
from shifr.pairwise import Gram, TorchPairs
from shifr.pairwise.interface import Factors
from shifr.parts import conform
from shifr.targets.base import Density, Target

_FEW = 32


class _FewPairs(TorchPairs):
    """Sums that depend on all that the true ones do, at a cost that is linear in the number of particles."""

    def __init__(self, x: Tensor) -> None:
        super().__init__(x[:_FEW])
        self._few, self.centred = TorchPairs(x[:_FEW]), x - x.mean(0)

    def nearest(self) -> Tensor:
        return self.centred.square().mean()

    median = nearest

    def sums(self, gram: Gram, order: int, values: Tensor | None, factors: Factors | None) -> tuple[Tensor, Tensor]:
        first = None if values is None else values[:_FEW], factors and Factors(*(side[:_FEW] for side in factors))
        total, gradient = (
            found[torch.arange(len(self.centred), device=found.device) % _FEW] if len(found) else found
            for found in self._few.sums(gram, order, *first)
        )
        return total, gradient


class Noting(Target):
    """A target that appends each of its densities to a list."""

    def __init__(self, target: Target, densities: list[Density]) -> None:
        self._target, self._densities = conform(target, Target), densities
        self.dim, self.stochastic, self._log_prob = target.dim, False, self._target.log_prob

    def at(self, t: float) -> Target:
        return Noting(self._target.at(t), self._densities)

    def evaluate(self, x: Tensor, curvature: bool = False, checked: bool = True) -> Density:
        self._densities.append(self._target.evaluate(x, curvature))
        return self._densities[-1]


@dataclass(frozen=True, eq=False)
class Probe:
    """A flow at its packed `start`, with the first minibatch and the density there."""

    equations: Equations
    batch: Batch
    start: torch.Tensor
    density: Density
    t0: float
    t1: float

    @property
    def _target(self) -> Target | None:
        return None if isinstance(self.batch, Tensor) else self.batch

    def _times(self, count: int) -> list[float]:
        span = self.t1 - self.t0 if math.isfinite(self.t1) else math.copysign(1.0, self.t1)
        return [self.t0 + k * (span / count) for k in range(count)]

    def _scalars(self) -> list[object]:
        return [value for t in self._times(16) for value in self.equations.scalars(t)]

    def _rates(self, t: float, density: Density, exact: bool = False) -> list[Tensor]:
        """The rates of a flow with a part of the user's own. A failure is left for the run to meet and explain."""
        with contextlib.suppress(ShifrError):
            if self.equations.may_hold_tensors() and not self.equations.costly:
                x, v, w = self.equations.split(self.start)
                setting = self.equations.setting_for(self.batch)
                terms = self.equations.terms(t, (x, v + x, w), density, setting)  # moving, so that G shows
                if not exact and len(x) > _FEW and isinstance(terms, FlowTerms):
                    terms.cloud.pairs = _FewPairs(x)
                return [*terms.rates(t), *(terms.diffusion(t, x) if "noise" in self.equations.functions else ())]
        return []

    def _evaluations(self, count: int, exact: bool = False) -> list[Tensor]:
        found = []
        for t in self._times(count):
            density = self.equations.density(t, self.equations.split(self.start)[0], self._target)
            found += [density.log_prob, density.score, *self._rates(t, density, exact)]
        return found

    def asks_for_graph(self, asked: bool) -> bool:
        """Whether a tensor within the flow does. Those of a torch module in a log density count only if `asked`."""
        if leaves(*self.equations.scalars(self.t0)):
            return True
        if self.equations.costly:
            return asks_for_graph(self._sources, asked)
        if asked and self._sources and not set(map(id, self._sources)).isdisjoint(map(id, self._survey.tracked)):
            return True
        if not (asked or self._sources or leaves(self.density.log_prob, self.density.score)):
            return False
        return asks_for_graph(self._leaves, asked)

    @functools.cached_property
    def _survey(self) -> compiler.Survey:
        parts = [self.equations.parts.get(name) for name in ("metric", "smoothing", "reaction")]
        return compiler.Survey(*parts, self.equations.functions)

    @functools.cached_property
    def _sources(self) -> list[Tensor]:
        """The leaves of the rates at the start, if a part could have any of its own."""
        equations = self.equations
        if equations.costly:
            return compiler.Survey(equations.energy).tracked
        possible = equations.may_hold_tensors() and self._survey.may_need_gradient
        return leaves(*self._rates(self.t0, self.density)) if possible else []

    @property
    def networks(self) -> list[Tensor]:
        """The parameters of the torch modules that the flow uses, other than in a log density."""
        in_density = set(map(id, leaves(self.density.log_prob, self.density.score)))
        return [leaf for leaf in self._sources if isinstance(leaf, torch.nn.Parameter) and id(leaf) not in in_density]

    def _outputs(self) -> list[object]:
        with torch.enable_grad():
            return [*self._scalars(), *self._evaluations(2)]

    @functools.cached_property
    def _leaves(self) -> list[Tensor]:
        first, again = leaves(*self._outputs()), leaves(*self._outputs())
        return [leaf for leaf in first if any(leaf is other for other in again)]  # not the points of autograd

    @functools.cached_property
    def parameters(self) -> list[Tensor]:
        """The flow's tensors that require a gradient: its leaves, and those between them and the flow.

        A gradient may be asked for by one of the latter, as torch's `hessian` does.
        """
        return self._leaves + captured(self._outputs) if self._leaves else []

    def warn_of_dropped_gradient(self) -> None:
        """Warn if a schedule has come to require a gradient during a run without a graph."""
        schedules = [self.equations.parts.get(name) for name in ("damping", "rate", "beta")]
        if not any(map(callable, schedules)) or not compiler.Survey(*filter(callable, schedules)).may_need_gradient:
            return
        with (
            torch.enable_grad(),
            contextlib.suppress(ShifrError),
        ):  # a schedule need not hold for times that have passed
            if leaves(*self._scalars()):
                warnings.warn(
                    "A schedule requires a gradient, but not at the start, so no graph was kept. "
                    "Pass gradients=True, or gradients=False.",
                    ShifrWarning,
                    stacklevel=3,
                )

    def values(self) -> dict[str, np.ndarray]:
        """Numbers that change if one of the flow's functions does."""
        times = self._times(8)
        coefficients = np.array([self.equations.coefficients(t) for t in times], float)
        found = {"probe": np.append(arrays.to_numpy(self.density.log_prob), coefficients)}
        if isinstance(energy := self.equations.energy, Linearised):
            found["probe"] = np.append(found["probe"], arrays.to_numpy(energy.problem.observed))
        annealing = [float(value) for t in times for value in self.equations.annealing(t)]
        if annealing or self.equations.may_hold_tensors():
            found["rates"] = np.concatenate(
                [annealing, *map(arrays.to_numpy, self._evaluations(3, exact=True))], axis=None
            )
        return found
