"""The equations of a flow, term by term, for the solvers."""

import contextlib
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from shifr import arrays, compiler
from shifr.arrays import SameArray, Scalar
from shifr.bandwidths import Bandwidth
from shifr.cloud import Cloud, Setting
from shifr.compiler import internals
from shifr.devices import finest_dtype
from shifr.energies import Energy
from shifr.errors import ArgumentError, ShifrError, ShifrWarning
from shifr.kernels import RBF, Kernel, has_closed_form
from shifr.metrics import Metric, Stein
from shifr.numpy_parts import Shared
from shifr.pairwise import Workspace
from shifr.parts import conform
from shifr.reactions import DuplicateKill, Reaction, excess
from shifr.schedules import Schedule, value_at
from shifr.smoothings import Functional, Smoothing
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
    energy: Energy | None

    is_flow = True
    name_of_noise = "A Langevin flow has noise"

    @cached_property
    def recordings(self) -> compiler.Recent[Any]:
        """For the compiler, which may not keep anything of the user's for longer than the flow lives."""
        return compiler.Recent(16)

    @property
    def parts(self) -> tuple[object, ...]:
        """All but the target and the `functions`."""
        return self.metric, self.smoothing, self.damping, self.inertia, self.reaction

    @cached_property
    def is_fixed(self) -> bool:
        """Whether the parts hold no arrays and no code of the user's, so that one recording serves for good."""
        return not (self.functions or compiler.Survey(*self.parts).has_data)

    @property
    def jumps(self) -> bool:
        return isinstance(self.reaction, DuplicateKill)

    @property
    def reweights(self) -> bool:
        return self.reaction is not None and not self.jumps

    @property
    def noisy(self) -> bool:
        return self.smoothing is not None and self.smoothing.noisy

    @property
    def random(self) -> bool:
        """Whether its path depends on the seed."""
        return self.noisy or self.jumps or self.target.stochastic

    @property
    def uses_target(self) -> bool:
        """Under a `Functional` or an energy the target only gives the dimension."""
        return self.energy is None and not isinstance(self.smoothing, Functional)

    @property
    def functions(self) -> dict[str, object]:
        """What stands in the target's place, by name."""
        return {} if self.energy is None else {self.energy.name: self.energy}

    @property
    def costly(self) -> bool:
        return self.energy is not None and self.energy.costly

    def collapses(self, x: Tensor) -> bool:
        """Whether the solution ends where two particles meet. Noise and batches carry them past each other."""
        if self.energy is None or self.noisy or self.target.stochastic:
            return False
        for dtype in dict.fromkeys((finest_dtype(x.device), x.dtype)):  # W may hold data in either
            with contextlib.suppress(ShifrError), torch.inference_mode(False):
                return self.energy.collapses(x.new_empty(0, dtype=dtype))
        return False

    @property
    def curvature(self) -> bool:
        return self.smoothing is not None and self.smoothing.curvature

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

    def split(self, y: SameArray) -> tuple[SameArray, SameArray, SameArray]:
        """Views of x, v and w in y. Anything after the weights is left out."""
        dim = self.target.dim
        count = y.shape[0] // (2 * dim + 1)
        size = count * dim
        x, v = y[:size].reshape(count, dim), y[size : 2 * size].reshape(count, dim)
        return cast(tuple[SameArray, SameArray, SameArray], (x, v, y[2 * size : 2 * size + count]))

    def density(self, t: float, x: Tensor, batch: Target | None = None) -> Density:
        """Of the target at the time t, or of one of its minibatches."""
        return conform(batch or self.target, Target).at(compiler.for_user(t)).evaluate(x, self.curvature)

    def setting(self, workspace: Workspace | None = None, batch: Target | None = None) -> Setting:
        density, order = partial(self.density, batch=batch), conform(batch or self.target, Target).order
        return Setting(density, self.kernel, self.bandwidth, self.inertia, workspace, self.backend != "torch", order)

    def terms(
        self, t: float, state: tuple[Tensor, ...], density: Density | None = None, setting: Setting | None = None
    ) -> "Terms":
        return Terms(self, t, state, density, setting)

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

    def may_hold_tensors(self) -> bool:
        """Whether a part could have tensors of its own, which only calling it would show."""
        parts = [part for part in (self.metric, self.smoothing, self.reaction) if part is not None]
        kernels = [kernel for kernel in (self.kernel, self._stein.kernel) if kernel is not None]
        rules = bool(self.functions) or callable(self.bandwidth) or callable(self._stein.bandwidth)
        return rules or not all(part.takes_numpy for part in parts) or not all(map(has_closed_form, kernels))

    def summation(self, count: int) -> str:
        """The `method` of the compiled sums for so many particles."""
        kernels = (self.kernel, self._stein.kernel or self.kernel)
        gaussian = all(isinstance(kernel, RBF) and has_closed_form(kernel) for kernel in kernels)
        possible = gaussian and self.target.dim <= 3 and not self.curvature
        if self.backend not in ("grid", "neighbours"):
            wanted = count > _FEW_PARTICLES and self.backend != "direct" and self.has_kernel_sums
            wanted &= self.costly or not self.functions  # whose own pairs need machine code
            return "auto" if possible and wanted else "direct"
        if not possible:
            raise ArgumentError(
                f'backend="{self.backend}" serves the RBF kernel in up to three dimensions, and not KSDD. Use "auto".'
            )
        return self.backend

    @property
    def has_kernel_sums(self) -> bool:
        plain = not isinstance(self.smoothing, Functional) or isinstance(self.metric, Stein) or self.jumps
        return self.needs_pairs and plain

    @property
    def needs_pairs(self) -> bool:
        """Whether a part other than an energy has sums over pairs."""
        if self.energy is not None and self.smoothing is None:
            return isinstance(self.metric, Stein) or self.jumps
        return not (self.noisy and self.reaction is None)

    def obstacle(self, x: Tensor, recording: bool) -> str | None:
        """Why the compiled back end does not serve these positions, if it does not."""
        if recording:
            return "gradients are wanted"
        if not compiler.ENABLED:
            return compiler.OBSTACLE
        if not arrays.compilable(x):
            return f"the particles are {x.dtype} on {x.device}"
        return 'the flow has backend="torch"' if self.backend == "torch" else None

    def compiles(self, x: Tensor, recording: bool) -> bool:
        obstacle = self.obstacle(x, recording)
        if obstacle and self.backend not in ("auto", "torch"):
            raise ArgumentError(f'backend="{self.backend}" cannot be used, because {obstacle}. Use backend="auto".')
        if internals.MISSING and self.backend != "torch" and not recording:
            warnings.warn(
                f"Nothing is compiled, because {obstacle}. Runs are right, but slow.", ShifrWarning, stacklevel=1
            )
        return obstacle is None


class Terms(Shared):
    """The terms of the equations at one state, for solvers that treat them differently. Each is computed on demand.

    `potential` and `gradient` are U (M,) and ∇U (M, d). SVGD has neither, and a Langevin flow has U only for a
    reaction.
    """

    def __init__(
        self,
        equations: Equations,
        t: float,
        state: tuple[Tensor, ...],
        density: Density | None = None,
        setting: Setting | None = None,
    ) -> None:
        self.equations, (self.x, self.v, self.w) = equations, state
        self.cloud = Cloud(t, self.x, self.w, setting or equations.setting(), density)
        self._variation: tuple[Tensor, Tensor] | None = None

    def evaluate(self) -> "Terms":
        """The target and the smoothing, which make one *evaluation*."""
        cloud, smoothing = self.cloud, self.equations.smoothing
        if self._variation is not None:
            return self
        density = cloud.density if self.equations.uses_target else None
        found = None
        if smoothing is not None and self.equations.needs_pairs:
            found = cloud.ask("smoothing", smoothing, smoothing.variation, like=[self.w, self.x])
        elif density is not None:
            found = -density.log_prob, -density.score
        if (energy := self.equations.energy) is not None:
            own = cloud.ask("energy", energy, energy.variation, like=[self.w, self.x])
            self._variation = own if found is None else (own[0] + found[0], own[1] + found[1])
        else:
            self._variation = found
        return self

    @property
    def potential(self) -> Tensor:
        return self.evaluate()._variation[0]  # type: ignore[index]

    @property
    def gradient(self) -> Tensor:
        return self.evaluate()._variation[1]  # type: ignore[index]

    def _ask_metric(self, method: str, *arrays: Tensor) -> Tensor:
        metric = self.equations.metric
        found: Tensor = self.cloud.ask("metric", metric, getattr(metric, method), *arrays, like=[self.x])
        return found

    def motion(self, v: Tensor) -> Tensor:
        """x′ for the velocities v: G v/μ, and in a first-order flow −G ∇U whatever v is."""
        if self.equations.damping is not None:
            return self._ask_metric("velocity", v) * (1 / self.cloud.inertia)
        if self.equations.smoothing is None and self.equations.energy is None:
            return self._ask_metric("svgd")
        descent = -self._ask_metric("velocity", self.gradient)
        return descent + self._ask_metric("divergence") if self.equations.noisy else descent

    def resistance(self, v: Tensor) -> Tensor:
        """c/μ + ∇U for the velocities v."""
        coupling: Tensor | None = self._ask_metric("coupling", v)
        return self.gradient if coupling is None else coupling * (1 / self.cloud.inertia) + self.gradient

    def acceleration(self, t: float) -> Tensor:
        """v′ = −γ v − c/μ − ∇U."""
        if self.equations.damping is None:
            return torch.zeros_like(self.v)
        return self.v * -value_at("damping", self.equations.damping, t) - self.resistance(self.v)

    def fitness(self, t: float) -> Tensor:
        """−λ (U − Ū): the growth rate of a weight, or the signed rate at which a particle fires."""
        reaction = self.equations.reaction
        assert reaction is not None
        growth = self.cloud.ask("reaction", reaction, reaction.growth, self.potential, like=[self.w])
        if growth.shape != self.w.shape:
            raise ArgumentError(f"growth must give one number for each particle, not shape {tuple(growth.shape)}.")
        return excess(growth, self.w) * value_at("rate", reaction.rate, t)

    def growth(self, t: float) -> Tensor:
        """w′/w."""
        return self.fitness(t) if self.equations.reweights else torch.zeros_like(self.w)

    def rates(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        """x′, v′ and w′/w."""
        return self.evaluate().motion(self.v), self.acceleration(t), self.growth(t)

    def diffusion(self, t: float, normal: Tensor) -> tuple[Tensor, Tensor]:
        """What a Langevin flow adds to x and v for dW = `normal`: √(2 G) dW to x, or if damped √(2 γ μ) dW to v."""
        nothing = torch.zeros_like(normal)
        if self.equations.damping is None:
            return self._ask_metric("root", normal) * 2**0.5, nothing
        return nothing, normal * (2 * value_at("damping", self.equations.damping, t) * self.cloud.inertia) ** 0.5
