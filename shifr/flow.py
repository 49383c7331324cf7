"""The SHIFR particle system, as an ordinary differential equation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from shifr import arrays, checks
from shifr.arrays import Array
from shifr.cloud import Cloud
from shifr.compiled import jit
from shifr.errors import ArgumentError, EvaluationError
from shifr.graphs import refuse_forward_mode
from shifr.kernels import RBF
from shifr.metrics import Metric, Stein, Wasserstein
from shifr.pairwise import Workspace
from shifr.particles import Particles, as_particles
from shifr.reactions import DuplicateKill, Reweight, excess
from shifr.schedules import Schedule, check_schedule, value_at
from shifr.smoothings import Blob, Smoothing
from shifr.targets.base import Density, Target

_RBF = RBF()


@dataclass(frozen=True)
class Flow:
    """A function f(t, y) over the concatenated y = (x, v, w), which any ODE library can integrate.

        x′ = G v/μ        v′ = −γ v − c/μ − ∇U        w′ = −λ (U − Ū) w

    Parameters
    ----------
    target : Target
    metric : Wasserstein(), KalmanWasserstein() or Stein()
        Gives G and c.
    smoothing : Blob(), GFSD(), KSDD() or None
        Gives U. None, with the Stein metric and no damping, is SVGD.
    damping : number, function of t or None
        γ. None gives the first-order flow x′ = −G ∇U, in which v stays as it is.
    inertia : float
        μ.
    reaction : Reweight(), DuplicateKill() or None
        Gives λ. Duplicate/kill is a jump that `solve` makes; between jumps, w′ = 0.
    backend : "auto", "compiled" or "torch"
        "auto" is compiled on a CPU, unless gradients are wanted or a part of your own needs tensors.
    """

    target: Target
    metric: Metric = field(default_factory=Wasserstein)
    smoothing: Smoothing | None = field(default_factory=Blob)
    damping: Schedule | None = None
    inertia: float = 1.0
    reaction: Reweight | DuplicateKill | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.provides("target", self.target, ["evaluate", "batch"], "shifr.Target(log_prob, dim)")
        checks.provides("metric", self.metric, ["velocity", "coupling"], "shifr.Wasserstein()")
        if self.smoothing is not None:
            checks.provides("smoothing", self.smoothing, ["variation"], "shifr.Blob()")
        elif not isinstance(self.metric, Stein) or self.damping is not None or self.reaction is not None:
            raise ArgumentError(
                "smoothing=None is SVGD, which has no U: it needs metric=Stein(), no damping and no reaction."
            )
        if not isinstance(self.reaction, Reweight | DuplicateKill | None):
            raise ArgumentError(f"reaction must be Reweight(), DuplicateKill() or None, not {self.reaction!r}.")
        checks.settle(
            self,
            damping=None if self.damping is None else check_schedule("damping", self.damping),
            inertia=checks.number("inertia", self.inertia, above=0),
            backend=checks.choice("backend", self.backend, ["auto", "compiled", "torch"]),
        )
        if self.damping is None and self.inertia != 1:
            raise ArgumentError(f"inertia={self.inertia:g} has no effect on a first-order flow. Give a damping.")

    def __call__(self, t: Any, y: Any) -> Any:
        """dy/dt: a NumPy array if y is one, and otherwise a tensor."""
        refuse_forward_mode()
        time = t.item() if torch.is_tensor(t) else float(t)
        x, v, w = self._split(self._checked(y))
        density = self.target.evaluate(x, self._curvature)
        recording = torch.is_grad_enabled() and any(
            torch.is_tensor(part) and part.requires_grad
            for part in (x, density.log_prob, density.score, *self._coefficients(time))
        )
        with np.errstate(all="ignore"):
            if self._compiles(x, recording):
                x, v, w = (arrays.like(part, arrays.to_numpy(x)) for part in (x, v, w))
            dx, dv, growth = Terms(self, x, v, w, density.like(x)).rates(time)
            rates = arrays.join(dx, dv, growth * w)
        if not arrays.within(rates):
            raise EvaluationError(
                f"The flow is not finite at t = {time:g}; the least weight is {w.min().item():g}. "
                "Take a smaller step, or use shifr.solve, which keeps weights positive."
            )
        return arrays.to_numpy(rates) if isinstance(y, np.ndarray) else arrays.to_tensor(rates)

    def pack(self, particles: Any) -> torch.Tensor:
        """The concatenated (x, v, w) of `Particles`, or of positions (M, d)."""
        particles = as_particles(particles)
        x = particles.x
        self.target.check_dimension(x)
        if len(x) < 2:
            raise ArgumentError(f"A flow needs at least 2 particles, not {len(x)}.")
        if (x == x[0]).all():
            raise ArgumentError(f"All {len(x)} particles are identical and would never part. Add noise to them.")
        return arrays.join(x, particles.v, particles.w)

    def unpack(self, y: Any) -> Particles:
        """Undo `pack`."""
        return Particles._unchecked(*self._split(self._checked(y)))

    def _checked(self, y: Any) -> torch.Tensor:
        state, width = checks.tensor("y", y), 2 * self.target.dim + 1
        if state.ndim != 1 or len(state) % width or len(state) < 2 * width:
            raise ArgumentError(
                f"y has shape {tuple(state.shape)}, but must be a vector of {width} numbers for each of at least "
                f"2 particles in dimension {self.target.dim}. Make it with flow.pack(particles)."
            )
        return state

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        """Views of the three parts of y. Anything after the weights is left out."""
        dim = self.target.dim
        count = len(y) // (2 * dim + 1)
        size = count * dim
        return (y[:size].reshape(count, dim), y[size : 2 * size].reshape(count, dim), y[2 * size : 2 * size + count])

    @property
    def _curvature(self) -> bool:
        return getattr(self.smoothing, "curvature", False)

    def _coefficients(self, t: float) -> tuple[Any, Any]:
        """γ(t) and λ(t), zero where absent."""
        return (
            0.0 if self.damping is None else value_at("damping", self.damping, t),
            0.0 if self.reaction is None else value_at("rate", self.reaction.rate, t),
        )

    def _compiles(self, x: torch.Tensor, recording: bool) -> bool:
        """Whether the compiled back end serves these positions."""
        parts = [part for part in (self.metric, self.smoothing) if part is not None]
        obstacle = None
        if recording:
            obstacle = "gradients are wanted"
        elif not jit.ENABLED:
            obstacle = "NUMBA_DISABLE_JIT is set"
        elif not arrays.compilable(x):
            obstacle = f"the particles are {x.dtype} on {x.device}"
        elif not all(getattr(part, "takes_numpy", False) for part in parts):
            obstacle = "the metric or the smoothing does not set takes_numpy = True"
        if obstacle and self.backend == "compiled":
            raise ArgumentError(f'backend="compiled" cannot be used, because {obstacle}. Use backend="auto".')
        return obstacle is None and self.backend != "torch"


class Terms:
    """The terms of a flow's equations at one state, for solvers that treat them differently.

    Building it is one *evaluation*. `potential` and `gradient` are U and ∇U, and None for SVGD.
    """

    def __init__(
        self, flow: Flow, x: Array, v: Array, w: Array, density: Density, workspace: Workspace | None = None
    ) -> None:
        smoothing = flow.smoothing
        kernel, bandwidth = getattr(smoothing, "kernel", _RBF), getattr(smoothing, "bandwidth", "median")
        self.flow, self.x, self.v, self.w = flow, x, v, w
        self.cloud = Cloud(x, w, density, kernel, bandwidth, flow.inertia, workspace)
        self.potential: Array = None
        self.gradient: Array = None
        if smoothing is not None:
            self.potential, self.gradient = smoothing.variation(self.cloud)

    def motion(self, v: Array) -> Array:
        """x′ for the velocities v: G v/μ, and in a first-order flow −G ∇U whatever v is."""
        metric: Any = self.flow.metric
        if self.flow.damping is not None:
            return metric.velocity(self.cloud, v) * (1 / self.flow.inertia)
        return metric.svgd(self.cloud) if self.gradient is None else -metric.velocity(self.cloud, self.gradient)

    def resistance(self, v: Array) -> Array:
        """c/μ + ∇U for the velocities v."""
        coupling = self.flow.metric.coupling(self.cloud, v)
        return self.gradient if coupling is None else coupling * (1 / self.flow.inertia) + self.gradient

    def acceleration(self, t: float) -> Array:
        """v′."""
        if self.flow.damping is None:
            return arrays.library(self.v).zeros_like(self.v)
        return -value_at("damping", self.flow.damping, t) * self.v - self.resistance(self.v)

    def fitness(self, t: float) -> Array:
        """−λ (U − Ū): the growth rate of a weight, or the signed rate at which a particle fires."""
        assert self.flow.reaction is not None
        return -value_at("rate", self.flow.reaction.rate, t) * excess(self.potential, self.w)

    def growth(self, t: float) -> Array:
        """w′/w."""
        if isinstance(self.flow.reaction, Reweight):
            return self.fitness(t)
        return arrays.library(self.w).zeros_like(self.w)

    def rates(self, t: float) -> tuple[Array, Array, Array]:
        """x′, v′ and w′/w."""
        return self.motion(self.v), self.acceleration(t), self.growth(t)
