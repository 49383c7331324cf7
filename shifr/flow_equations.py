"""The equations of a flow, term by term."""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from shifr import compiler
from shifr.arrays import Scalar
from shifr.bandwidths import Bandwidth
from shifr.cloud import Cloud, Setting
from shifr.devices import finest_dtype
from shifr.equations import Batch, Equations, State, Terms
from shifr.errors import ArgumentError, ShifrError
from shifr.kernels import RBF, Kernel, has_closed_form
from shifr.metrics import Metric, Stein
from shifr.pairwise import Workspace
from shifr.parts import conform, original
from shifr.reactions import excess
from shifr.schedules import Schedule, value_at
from shifr.smoothings import Functional, Smoothing
from shifr.targets.annealed import Annealed
from shifr.targets.base import Density, Target

_FEW_PARTICLES = 4096  # up to which the sums are direct
_PLAIN_STEIN = Stein()


@dataclass(frozen=True, eq=False)
class FlowEquations(Equations):
    """A flow's parts, each under its full interface. It descends either a `target` or an `energy`."""

    metric: Metric
    smoothing: Smoothing | None
    damping: Schedule | None
    inertia: Scalar

    is_flow = True
    name_of_noise = "A Langevin flow has noise"

    @property
    def parts(self) -> dict[str, object]:
        found = {"metric": self.metric, "smoothing": self.smoothing, "reaction": self.reaction}
        rules = (rule for rule in (self.bandwidth, getattr(self.metric, "bandwidth", None)) if callable(rule))
        schedules = {"damping": self.damping, "rate": getattr(self.reaction, "rate", None)}
        schedules |= {"beta": getattr(self.target, "beta", None), "bandwidth": next(rules, None)}
        given = {name: original(part) for name, part in found.items() if part is not None}
        return given | {name: schedule for name, schedule in schedules.items() if callable(schedule)}

    @property
    def key(self) -> tuple[Hashable, ...]:
        metric, smoothing, reaction = map(original, (self.metric, self.smoothing, self.reaction))
        return metric, smoothing, self.damping, self.inertia, reaction, _schedules(self.target), *super().key

    @cached_property
    def is_fixed(self) -> bool:
        return not (self.functions or compiler.Survey(*self.key[:5]).has_data)

    @property
    def stochastic(self) -> bool:
        return bool((self.target or self.energy).stochastic)  # type: ignore[union-attr]

    @property
    def noisy(self) -> bool:
        return self.smoothing is not None and self.smoothing.noisy

    @property
    def uses_target(self) -> bool:
        """Whether an evaluation calls the target. Under a `Functional` it only gives the dimension."""
        return self.energy is None and not isinstance(self.smoothing, Functional)

    @property
    def functions(self) -> dict[str, object]:
        return {} if self.energy is None else {self.energy.name: self.energy}

    @property
    def costly(self) -> bool:
        return self.energy is not None and self.energy.costly

    def collapses(self, x: Tensor) -> bool:
        """Whether the solution ends where two particles meet. Noise and batches carry them past each other."""
        if self.energy is None or self.noisy or self.stochastic:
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

    def batch(self, rng: np.random.Generator) -> Batch:
        if self.target is not None:
            return self.target.batch(rng)
        return torch.from_numpy(rng.choice(self.count, self.count, replace=False)) if self.stochastic else None

    def density(self, t: float, x: Tensor, batch: Target | None = None) -> Density:
        if self.target is None:
            return super().density(t, x)
        return conform(batch or self.target, Target).at(compiler.for_user(t)).evaluate(x, self.curvature)

    def setting(
        self, workspace: Workspace | None = None, batch: Target | None = None, order: Callable[[], Tensor] | None = None
    ) -> Setting:
        density = partial(self.density, batch=batch)
        return Setting(density, self.kernel, self.bandwidth, self.inertia, workspace, self.backend != "torch", order)

    def terms(
        self, t: float, state: State, density: Density | None = None, setting: Setting | None = None
    ) -> "FlowTerms":
        return FlowTerms(self, t, state, density, setting)

    def mobility(self) -> Scalar:
        return 1 / self.inertia

    def coefficients(self, t: float) -> tuple[Scalar, Scalar]:
        damping = 0.0 if self.damping is None else value_at("damping", self.damping, t)
        rate = 0.0 if self.reaction is None else value_at("rate", self.reaction.rate, t)
        return damping, rate

    def scalars(self, t: float) -> list[object]:
        given = (self.inertia, self.bandwidth, self._stein.bandwidth)
        fixed = [value.reshape(()) for value in given if torch.is_tensor(value)]
        return [*self.coefficients(t), *self.annealing(t), *fixed]

    def may_hold_tensors(self) -> bool:
        parts = [part for part in (self.metric, self.smoothing, self.reaction) if part is not None]
        kernels = [kernel for kernel in (self.kernel, self._stein.kernel) if kernel is not None]
        rules = bool(self.functions) or callable(self.bandwidth) or callable(self._stein.bandwidth)
        return rules or not all(part.takes_numpy for part in parts) or not all(map(has_closed_form, kernels))

    def summation(self, count: int) -> str:
        kernels = (self.kernel, self._stein.kernel or self.kernel)
        gaussian = all(isinstance(kernel, RBF) and has_closed_form(kernel) for kernel in kernels)
        possible = gaussian and self.dim <= 3 and not self.curvature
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


def _schedules(target: Target | None) -> Hashable:
    """How the target is put together."""
    if type(target) is not Annealed:
        return target is not None
    return target.beta, _schedules(target.target), _schedules(target.base)


class FlowTerms(Terms):
    """The terms of a flow at one state. Its parts share the `cloud`.

    `potential` and `gradient` are U (M,) and ∇U (M, d). SVGD has neither, and a Langevin flow has U only for a
    reaction.
    """

    def __init__(
        self,
        equations: FlowEquations,
        t: float,
        state: State,
        density: Density | None = None,
        setting: Setting | None = None,
    ) -> None:
        super().__init__(state)
        self.equations = equations
        self.cloud = Cloud(t, self.x, self.w, setting or equations.setting(), density)
        self._variation: tuple[Tensor, Tensor] | None = None

    def evaluate(self) -> "FlowTerms":
        """Evaluate the target, the energy and the smoothing."""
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

    def diffusion(self, t: float, normal: Tensor) -> tuple[Tensor, Tensor]:
        """What a Langevin flow adds to x and v for dW = `normal`: √(2 G) dW to x, or if damped √(2 γ μ) dW to v."""
        nothing = torch.zeros_like(normal)
        if self.equations.damping is None:
            return self._ask_metric("root", normal) * 2**0.5, nothing
        return nothing, normal * (2 * value_at("damping", self.equations.damping, t) * self.cloud.inertia) ** 0.5
