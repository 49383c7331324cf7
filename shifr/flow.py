"""The SHIFR particle system, as an ordinary differential equation."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from shifr import arrays, checks
from shifr.arrays import Array, ArrayLike, Scalar
from shifr.equations import Equations, Terms
from shifr.errors import ArgumentError, EvaluationError
from shifr.graphs import is_tracked, refuse_forward_mode
from shifr.metrics import KalmanWasserstein, Metric, Stein, Wasserstein
from shifr.pairwise import Workspace
from shifr.particles import Particles, Start, as_particles
from shifr.parts import conform
from shifr.reactions import Reaction
from shifr.schedules import Schedule, check_coefficient, check_schedule
from shifr.smoothings import Blob, Smoothing
from shifr.targets.base import Target
from shifr.threads import in_forks_too

BACKENDS = ("auto", "compiled", "torch", "direct", "grid", "neighbours")


@dataclass(frozen=True)
class Flow:
    """A function f(t, y) over the concatenated y = (x, v, w), which any ODE library can integrate.

        x′ = G v/μ        v′ = −γ v − c/μ − ∇U        w′ = −λ (U − Ū) w

    Parameters
    ----------
    target : Target
    metric : Wasserstein(), KalmanWasserstein() or Stein()
        Gives G and c.
    smoothing : Blob(), GFSD(), KSDD(), Functional(F), Langevin() or None
        Gives U. None, with the Stein metric and no damping, is SVGD.
    damping : number, function of t or None
        γ. None gives the first-order flow x′ = −G ∇U, in which v stays as it is.
    inertia : float
        μ.
    reaction : Reweight(), DuplicateKill() or None
        Gives λ. Duplicate/kill is a jump that `solve` makes; between jumps, w′ = 0.
    backend : "auto", "compiled", "torch", "direct", "grid" or "neighbours"
        "auto" is compiled on a CPU, unless gradients are wanted. "torch" compiles nothing. The last three are
        compiled too, and fix the sums, which otherwise take linear time for many particles where they can.
    """

    target: Target
    metric: Metric = field(default_factory=Wasserstein)
    smoothing: Smoothing | None = field(default_factory=Blob)
    damping: Schedule | None = None
    inertia: Scalar = 1.0
    reaction: Reaction | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.provides("target", self.target, ["evaluate", "batch"], "shifr.Target(log_prob, dim)")
        checks.provides("metric", self.metric, ["velocity"], "shifr.Wasserstein()")
        if self.smoothing is not None:
            checks.provides("smoothing", self.smoothing, ["variation"], "shifr.Blob()")
        elif not isinstance(self.metric, Stein) or self.damping is not None or self.reaction is not None:
            raise ArgumentError(
                "smoothing=None is SVGD, which has no U: it needs metric=Stein(), no damping and no reaction."
            )
        if self.reaction is not None:
            checks.provides("reaction", self.reaction, ["growth"], "shifr.Reweight() or shifr.DuplicateKill()")
        checks.settle(
            self,
            damping=None if self.damping is None else check_schedule("damping", self.damping),
            inertia=check_coefficient("inertia", self.inertia, positive=True),
            backend=checks.choice("backend", self.backend, BACKENDS),
        )
        if self.damping is None and self.inertia != 1:
            raise ArgumentError(f"inertia={self.inertia:g} has no effect on a first-order flow. Give a damping.")
        if self.equations.noisy:
            self._check_noise()

    def _check_noise(self) -> None:
        if isinstance(self.metric, KalmanWasserstein):
            if self.damping is not None or self.equations.reweights or self.metric.printed:
                raise ArgumentError(
                    "Langevin() under KalmanWasserstein() is ALDI, which is of first order, with equal weights. "
                    "Leave out the damping, Reweight and printed=True."
                )
        elif type(self.metric) is not Wasserstein:
            raise ArgumentError(f"No Langevin equation is known to keep the target under {self.metric!r}. Use Blob().")

    @cached_property
    def equations(self) -> Equations:
        """The flow as the solvers see it."""
        return Equations(
            conform(self.target, Target),
            conform(self.metric, Metric),
            None if self.smoothing is None else conform(self.smoothing, Smoothing),
            self.damping,
            self.inertia,
            None if self.reaction is None else conform(self.reaction, Reaction),
            self.backend,
        )

    @in_forks_too
    def __call__(self, t: Scalar, y: ArrayLike) -> Array:
        """dy/dt: a NumPy array if y is one, and otherwise a tensor."""
        refuse_forward_mode()
        equations, time = self.equations, t.item() if isinstance(t, torch.Tensor) else float(t)
        if equations.noisy:
            raise ArgumentError("A Langevin flow has noise, so it is no function f(t, y). Use shifr.solve.")
        state = equations.split(self._checked(y))
        x = state[0]
        density = equations.density(time, x)
        inputs = (x, density.log_prob, density.score, *equations.scalars(time))
        recording = any(map(is_tracked, inputs))
        hidden = torch.is_grad_enabled() and equations.may_hold_tensors() and self.backend == "auto"
        workspace = Workspace(equations.summation(len(x)))
        setting = equations.setting(workspace if equations.compiles(x, recording or hidden) else None)
        with np.errstate(all="ignore"):
            terms = Terms(equations, time, state, density, setting)
            dx, dv, growth = terms.rates(time)
            rates = arrays.join(dx, dv, growth * terms.w)
        if not arrays.within(rates):
            raise EvaluationError(
                f"The flow is not finite at t = {time:g}; the least weight is {terms.w.min().item():g}. "
                "Take a smaller step, or use shifr.solve, which keeps weights positive."
            )
        return arrays.to_numpy(rates) if isinstance(y, np.ndarray) else rates

    def pack(self, particles: Start) -> torch.Tensor:
        """The concatenated (x, v, w) of `Particles`, or of positions (M, d)."""
        particles = as_particles(particles)
        x = particles.x
        self.target.check_dimension(x)
        if len(x) < 2 and (self.equations.needs_pairs or isinstance(self.metric, KalmanWasserstein)):
            raise ArgumentError(f"A flow needs at least 2 particles, not {len(x)}.")
        if (x == x[0]).all() and not self.equations.noisy:
            raise ArgumentError(f"All {len(x)} particles are identical and would never part. Add noise to them.")
        return arrays.join(x, particles.v, particles.w)

    def unpack(self, y: ArrayLike) -> Particles:
        """Undo `pack`."""
        return Particles.unchecked(*self.equations.split(self._checked(y)))

    def _checked(self, y: ArrayLike) -> torch.Tensor:
        state, width = checks.tensor("y", y), 2 * self.target.dim + 1
        if state.ndim != 1 or len(state) % width or len(state) < width * (1 + self.equations.needs_pairs):
            raise ArgumentError(
                f"y has shape {tuple(state.shape)}, but must be a vector of {width} numbers for each of at least "
                f"2 particles in dimension {self.target.dim}. Make it with flow.pack(particles)."
            )
        return state
