"""Any system of interacting particles, as a function f(t, y) of the concatenated state. A `Flow` is one too."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import Array, ArrayLike, Scalar
from shifr.drift import Drift, DriftEquations, Noise, is_pair
from shifr.energies import Energy
from shifr.equations import Equations
from shifr.errors import ArgumentError, EvaluationError, ShifrError
from shifr.graphs import is_tracked, refuse_forward_mode
from shifr.metrics import Metric, Wasserstein
from shifr.pairwise import Workspace
from shifr.particles import Particles, Start, as_particles
from shifr.reactions import Reaction
from shifr.schedules import Schedule
from shifr.smoothings import Smoothing
from shifr.targets.base import Target
from shifr.threads import in_forks_too

_System = TypeVar("_System", bound="System")


class System:
    """Any interacting particle system: dx = f dt + σ dW, or in second order the same for the pair (x, v).

    The dimension and the number of particles are those of the start, and the weights stay as they are.

    Parameters
    ----------
    drift : (t, Particles) -> (M, d), or a pair of them
        x′, or the pair (x′, v′).
    noise : (t, Particles, dW) -> the same form, optional
        σ dW, in Itô's sense, for the increments dW (M, d) of independent Brownian motions.
    backend : "auto" or "torch"
        "torch" compiles nothing.

    Examples
    --------
    >>> consensus = shifr.System(lambda t, p: p.x.mean(0) - p.x)
    >>> shifr.solve(consensus, [0.0, 4.0], 10.0).final.x.ravel().numpy().round(2)
    array([2., 2.])
    """

    # The parts of a flow. A system has none of them, and the solvers read its `equations` alone.
    target: Target | Energy | None = None
    metric: Metric = Wasserstein()
    smoothing: Smoothing | None = None
    damping: Schedule | None = None
    inertia: Scalar = 1.0
    reaction: Reaction | None = None
    #: The number of particles and their dimension, once they are known.
    _shape: tuple[int, int] | None = None
    _second_order = False

    def __init__(self, drift: Drift, noise: Noise | None = None, *, backend: str = "auto") -> None:
        if not callable(drift) or not (noise is None or callable(noise)):
            raise ArgumentError(
                f"drift must be a function of (t, particles), and noise one of (t, particles, dW), not {drift!r} "
                f"and {noise!r}."
            )
        self.drift, self.noise, self.backend = drift, noise, checks.choice("backend", backend, ["auto", "torch"])

    def __repr__(self) -> str:
        return f"System(drift={self.drift!r}, noise={self.noise!r})"

    @cached_property
    def equations(self) -> Equations:
        """The system as the solvers see it."""
        count, dim = self._shape or (1, 0)
        equations = DriftEquations(dim, count, self._second_order, self.backend, self.drift, self.noise)
        vars(equations)["recordings"] = self._recordings
        return equations

    @cached_property
    def _recordings(self) -> compiler.Recent[Any]:
        """Shared with the copies that `for_start` makes."""
        return compiler.Recent(16)

    def for_start(self: _System, start: Start, t0: float = 0.0) -> _System:
        """The same system, once it knows the shape of its particles and whether it is of second order."""
        particles = as_particles(start)
        bound = self._with_shape(*particles.x.shape)

        def form(x: Tensor, v: Tensor, w: Tensor) -> list[Tensor]:
            found = checks.call("The drift", self.drift, compiler.for_user(t0), Particles.unchecked(x, v, w))
            return [x[:1]] * (1 + is_pair(found, x))

        state = [part.detach().clone() for part in (particles.x, particles.v, particles.w)]
        with torch.no_grad(), contextlib.suppress(ShifrError):  # which the run will meet, and explain
            parts = form(*state) if self.backend == "torch" else compiler.without_pair_arrays(form, state, self.drift)
            bound._second_order = len(parts) == 2
            bound.damping = 0.0 if bound._second_order else None  # by which a released stepper may tell the order
        return bound

    def _with_shape(self: _System, count: int, dim: int) -> _System:
        bound = copy.copy(self)
        checks.settle(bound, _recordings=self._recordings)
        vars(bound).pop("equations", None)
        checks.settle(bound, _shape=(count, dim))
        return bound

    @cached_property
    def _packed(self) -> dict[int, dict[int, System]]:
        """The systems that `pack` has bound, by the length of y and the dimension."""
        return {}

    @property
    def _knows_its_shape(self) -> bool:
        return self._shape is not None

    def pack(self, particles: Start) -> Tensor:
        """The concatenated (x, v, w) of `Particles`, or of positions (M, d)."""
        particles = as_particles(particles)
        bound = self if self._knows_its_shape else self.for_start(particles)
        bound._check_start(particles.x)
        y = arrays.join(particles.x, particles.v, particles.w)
        if bound is not self:
            self._packed.setdefault(len(y), {})[particles.x.shape[1]] = bound
        return y

    def _check_start(self, x: Tensor) -> None:
        if x.shape[1] != self.equations.dim:
            raise ArgumentError(
                f"This system is of dimension {self.equations.dim}, but the particles have {x.shape[1]}."
            )

    def unpack(self, y: ArrayLike) -> Particles:
        """Undo `pack`."""
        state, equations = self._checked(y)
        return Particles.unchecked(*equations.split(state))

    def _checked(self, y: ArrayLike) -> tuple[Tensor, Equations]:
        state = checks.tensor("y", y)
        bound = [self] if self._knows_its_shape else list(self._packed.get(state.numel(), {}).values())
        if len(bound) != 1:
            raise ArgumentError(
                f"The dimension of the particles in y, of shape {tuple(state.shape)}, is not known. Make y with this "
                "system's pack(particles), or use its for_start(particles) in its place."
            )
        equations = bound[0].equations
        width = 2 * equations.dim + 1
        if state.ndim != 1 or len(state) % width or len(state) < width * (1 + equations.needs_pairs):
            raise ArgumentError(
                f"y has shape {tuple(state.shape)}, but must be a vector of {width} numbers for each of at least "
                f"2 particles in dimension {equations.dim}. Make it with flow.pack(particles)."
            )
        return state, equations

    @in_forks_too
    def __call__(self, t: Scalar, y: ArrayLike) -> Array:
        """dy/dt: a NumPy array if y is one, and otherwise a tensor."""
        refuse_forward_mode()
        if self.equations.noisy:
            raise ArgumentError(f"{self.equations.name_of_noise}, so it is no function f(t, y). Use shifr.solve.")
        (given, equations), time = self._checked(y), compiler.plain(t.item() if isinstance(t, Tensor) else t)
        time = cast(float, time) if isinstance(time, Tensor) else float(time)
        state = equations.split(given)
        x = state[0]
        density = equations.density(time, x)
        inputs = (x, density.log_prob, density.score, *equations.scalars(time))
        recording = any(map(is_tracked, inputs))
        hidden = torch.is_grad_enabled() and equations.may_hold_tensors() and self.backend == "auto"
        method = equations.summation(len(x))
        workspace = Workspace(method) if equations.compiles(x, recording or hidden) else None

        def changes(t: float, x: Tensor, v: Tensor, w: Tensor, *found: Tensor) -> list[Tensor]:
            given = density._replace(log_prob=found[0], score=found[1])
            dx, dv, growth = equations.terms(t, (x, v, w), given, equations.setting(workspace)).rates(t)
            return [dx, dv, growth * w]

        function: Callable[..., Sequence[Scalar]] = changes
        whole = method == "direct" and not (workspace is None or equations.curvature or compiler.is_recording())
        if whole and equations.is_fixed:
            function = compiler.Function(changes, roots=equations.key, key=("call", *equations.key))
        with np.errstate(all="ignore"):
            rates = arrays.join(*cast(Sequence[Tensor], function(time, *state, density.log_prob, density.score)))
        if not arrays.within(rates):
            raise EvaluationError(
                f"The flow is not finite at t = {time:g}; the least weight is {state[2].min().item():g}. "
                "Take a smaller step, or use shifr.solve, which keeps weights positive."
            )
        return arrays.to_numpy(rates) if isinstance(y, np.ndarray) else rates
