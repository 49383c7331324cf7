"""The equations of a flow, term by term, for the solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch

from shifr import arrays, codegen
from shifr.arrays import Array, Scalar
from shifr.bandwidths import Bandwidth
from shifr.cloud import Cloud
from shifr.errors import ArgumentError
from shifr.kernels import RBF, Kernel, has_closed_form
from shifr.metrics import Metric, Stein
from shifr.pairwise import Pairs, pairs_of
from shifr.parts import conform
from shifr.reactions import DuplicateKill, Reaction, excess
from shifr.schedules import Schedule, value_at
from shifr.smoothings import Smoothing
from shifr.targets.base import Density, Target

_FEW_PARTICLES = 4096  # up to which the sums are direct
_PLAIN_STEIN = Stein()


@dataclass(frozen=True, eq=False)
class Equations:
    """A flow's parts, each under its full interface."""

    target: Target
    metric: Metric
    smoothing: Smoothing | None
    damping: Schedule | None
    inertia: Scalar
    reaction: Reaction | None
    backend: str

    @cached_property
    def jumps(self) -> bool:
        return isinstance(self.reaction, DuplicateKill)

    @cached_property
    def reweights(self) -> bool:
        return self.reaction is not None and not self.jumps

    @cached_property
    def noisy(self) -> bool:
        return self.smoothing is not None and self.smoothing.noisy

    @property
    def kernel(self) -> Kernel:
        return (self.smoothing or Smoothing).kernel

    @property
    def bandwidth(self) -> Bandwidth:
        return (self.smoothing or Smoothing).bandwidth

    @property
    def _stein(self) -> Stein:
        """The metric, if it has a kernel and a bandwidth of its own, and otherwise one with neither."""
        return self.metric if isinstance(self.metric, Stein) else _PLAIN_STEIN

    def split(self, y: Array) -> tuple[Array, Array, Array]:
        """Views of x, v and w in y. Anything after the weights is left out."""
        dim = self.target.dim
        count = len(y) // (2 * dim + 1)
        size = count * dim
        return y[:size].reshape(count, dim), y[size : 2 * size].reshape(count, dim), y[2 * size : 2 * size + count]

    def density(self, t: float, x: Array, batch: Target | None = None) -> Density:
        """Of the target at the time t, or of one of its minibatches."""
        target = conform(batch or self.target, Target).at(t)
        return target.evaluate(x, self.smoothing is not None and self.smoothing.curvature)

    def coefficients(self, t: float) -> tuple[Scalar, Scalar]:
        """γ(t) and λ(t), zero where absent."""
        damping = 0.0 if self.damping is None else value_at("damping", self.damping, t)
        rate = 0.0 if self.reaction is None else value_at("rate", self.reaction.rate, t)
        return damping, rate

    def scalars(self, t: float) -> list[object]:
        """Every single number that could require a gradient."""
        given = (self.inertia, self.bandwidth, self._stein.bandwidth)
        fixed = [value.reshape(()) for value in given if torch.is_tensor(value)]
        return [*self.coefficients(t), *self.target.coefficients(t), *fixed]

    def needs_tensors(self) -> str | None:
        """Which part has no compiled form, if any."""
        for name, part in (("metric", self.metric), ("smoothing", self.smoothing), ("reaction", self.reaction)):
            if part is not None and not part.takes_numpy:
                return f"the {name} does not set takes_numpy = True"
        if not all(kernel is None or has_closed_form(kernel) for kernel in (self.kernel, self._stein.kernel)):
            return "the kernel is your own"
        return "the bandwidth is a function" if callable(self.bandwidth) or callable(self._stein.bandwidth) else None

    def summation(self, count: int) -> str:
        """The `method` of the compiled sums for so many particles."""
        gaussian = all(isinstance(kernel or self.kernel, RBF) for kernel in (self.kernel, self._stein.kernel))
        possible = gaussian and self.target.dim <= 3 and not (self.smoothing and self.smoothing.curvature)
        if self.backend not in ("grid", "neighbours"):
            return "auto" if possible and count > _FEW_PARTICLES and self.backend != "direct" else "direct"
        if not possible:
            raise ArgumentError(
                f'backend="{self.backend}" serves the RBF kernel in up to three dimensions, and not KSDD. Use "auto".'
            )
        return self.backend

    @property
    def needs_pairs(self) -> bool:
        return not (self.noisy and self.reaction is None)

    def compiles(self, x: torch.Tensor, recording: bool) -> bool:
        """Whether the compiled back end serves these positions."""
        obstacle = self.needs_tensors()
        if recording:
            obstacle = "gradients are wanted"
        elif not codegen.ENABLED:
            obstacle = "NUMBA_DISABLE_JIT is set"
        elif not arrays.compilable(x):
            obstacle = f"the particles are {x.dtype} on {x.device}"
        if obstacle and self.backend not in ("auto", "torch"):
            raise ArgumentError(f'backend="{self.backend}" cannot be used, because {obstacle}. Use backend="auto".')
        return obstacle is None and self.backend != "torch"


class Terms:
    """The terms of the equations at one state, for solvers that treat them differently.

    Building it is one *evaluation*. `potential` and `gradient` are U (M,) and ∇U (M, d). SVGD has neither, and a
    Langevin flow has U only for a reaction.
    """

    potential: Array
    gradient: Array

    def __init__(
        self,
        equations: Equations,
        t: float,
        state: tuple[Array, Array, Array],
        density: Density,
        make_pairs: Callable[[Array], Pairs] = pairs_of,
    ) -> None:
        self.equations, (self.x, self.v, self.w) = equations, state
        self._inertia = value_at("inertia", equations.inertia, t, positive=True)
        kernel, bandwidth = equations.kernel, equations.bandwidth
        self.cloud = Cloud(self.x, self.w, density, kernel, bandwidth, self._inertia, t, make_pairs)
        if not equations.needs_pairs:
            self.gradient = -density.score
        elif equations.smoothing is not None:
            self.potential, self.gradient = equations.smoothing.variation(self.cloud)

    def motion(self, v: Array) -> Array:
        """x′ for the velocities v: G v/μ, and in a first-order flow −G ∇U whatever v is."""
        metric = self.equations.metric
        if self.equations.damping is not None:
            return metric.velocity(self.cloud, v) * (1 / self._inertia)
        if self.equations.smoothing is None:
            assert isinstance(metric, Stein)
            return metric.svgd(self.cloud)
        descent = -metric.velocity(self.cloud, self.gradient)
        return descent + metric.divergence(self.cloud) if self.equations.noisy else descent

    def resistance(self, v: Array) -> Array:
        """c/μ + ∇U for the velocities v."""
        coupling = self.equations.metric.coupling(self.cloud, v)
        return self.gradient if coupling is None else coupling * (1 / self._inertia) + self.gradient

    def acceleration(self, t: float) -> Array:
        """v′ = −γ v − c/μ − ∇U."""
        if self.equations.damping is None:
            return arrays.zeros_like(self.v)
        return self.v * -value_at("damping", self.equations.damping, t) - self.resistance(self.v)

    def fitness(self, t: float) -> Array:
        """−λ (U − Ū): the growth rate of a weight, or the signed rate at which a particle fires."""
        reaction = self.equations.reaction
        assert reaction is not None
        growth = reaction.growth(self.cloud, self.potential)
        if growth.shape != self.w.shape:
            raise ArgumentError(f"growth must give one number for each particle, not shape {tuple(growth.shape)}.")
        return excess(growth, self.w) * value_at("rate", reaction.rate, t)

    def growth(self, t: float) -> Array:
        """w′/w."""
        return self.fitness(t) if self.equations.reweights else arrays.zeros_like(self.w)

    def rates(self, t: float) -> tuple[Array, Array, Array]:
        """x′, v′ and w′/w."""
        return self.motion(self.v), self.acceleration(t), self.growth(t)

    def diffusion(self, t: float, normal: Array) -> tuple[Array, Array]:
        """What a Langevin flow adds to x and v for dW = `normal`: √(2 G) dW to x, or if damped √(2 γ μ) dW to v."""
        nothing = arrays.zeros_like(normal)
        if self.equations.damping is None:
            return self.equations.metric.root(self.cloud, normal) * 2**0.5, nothing
        return nothing, normal * (2 * value_at("damping", self.equations.damping, t) * self._inertia) ** 0.5
