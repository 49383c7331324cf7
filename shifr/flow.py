"""The SHIFR particle system, as an ordinary differential equation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import torch

from shifr import checks
from shifr.arrays import Scalar
from shifr.energies import Energy, Objective
from shifr.errors import ArgumentError
from shifr.flow_equations import FlowEquations
from shifr.linearisation import Linearised
from shifr.metrics import KalmanWasserstein, Metric, Stein, Wasserstein
from shifr.particles import Start, as_particles
from shifr.parts import conform, overrides
from shifr.reactions import Reaction
from shifr.schedules import Schedule, check_coefficient, check_schedule
from shifr.smoothings import Blob, Functional, Smoothing
from shifr.system import System
from shifr.targets.annealed import Annealed
from shifr.targets.base import Target
from shifr.targets.inverse import InverseProblem

BACKENDS = ("auto", "compiled", "torch", "direct", "grid", "neighbours")
_USUAL_SMOOTHING = Blob()


@dataclass(frozen=True)
class Flow(System):
    """A function f(t, y) over the concatenated y = (x, v, w), which any ODE library can integrate.

        x′ = G v/μ        v′ = −γ v − c/μ − ∇U        w′ = −λ (U − Ū) w

    x and v have the shape (M, d) and w (M,), so y has M (2 d + 1) entries.

    Parameters
    ----------
    target : Target, an energy such as Potential(V) + Interaction(W), or Functional(F)
    metric : Wasserstein(), KalmanWasserstein() or Stein()
        Gives G and c.
    smoothing : Blob(), GFSD(), KSDD(), Functional(F), Langevin() or None
        Gives U. None, with the Stein metric and no damping, is SVGD. An energy gives U itself, and by default has no
        smoothing. One that is given adds the entropy, and `Langevin()` then makes the McKean-Vlasov equation.
    damping : number, function of t or None
        γ. None gives the first-order flow x′ = −G ∇U, in which v stays as it is.
    inertia : float
        μ.
    reaction : Reweight(), DuplicateKill() or None
        Gives λ. Duplicate/kill is a jump that `solve` makes; between jumps, w′ = 0.
    backend : "auto", "compiled", "torch", "direct", "grid" or "neighbours"
        "auto" is compiled on a CPU, unless gradients are wanted. "torch" compiles nothing. The last three are
        compiled too, and fix the sums, which otherwise take linear time for many particles where they can.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, shifr.Wasserstein(), shifr.Blob(), damping=3.0, reaction=shifr.Reweight(0.1))
    >>> flow(0.0, flow.pack([-2.0, 3.0])).shape
    torch.Size([6])
    """

    target: Target | Energy = field()
    metric: Metric = field(default_factory=Wasserstein)
    smoothing: Smoothing | None = field(default_factory=lambda: _USUAL_SMOOTHING)
    damping: Schedule | None = None
    inertia: Scalar = 1.0
    reaction: Reaction | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.target, Functional):
            checks.settle(self, target=Objective(self.target.objective))
        if isinstance(self.target, Energy):
            self._check_energy()
        else:
            checks.provides("target", self.target, ["evaluate", "batch"], "shifr.Target(log_prob, dim)")
        checks.provides("metric", self.metric, ["velocity"], "shifr.Wasserstein()")
        if self.smoothing is not None:
            checks.provides("smoothing", self.smoothing, ["variation"], "shifr.Blob()")
        elif not (isinstance(self.target, Energy) or self._is_svgd):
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
        self._check_effects()

    def _check_effects(self) -> None:
        """Refuse an argument or an overridden method that the equations would ignore."""
        equations, target = self.equations, self.target
        if self.backend in ("grid", "neighbours") and not equations.has_kernel_sums:
            raise ArgumentError(
                f'backend="{self.backend}" chooses how the kernel of a smoothing or of Stein() is summed, and this '
                'flow has no such sums. Use backend="auto".'
            )
        if isinstance(self.smoothing, Functional) and (
            isinstance(target, Annealed) or (equations.energy is None and target.stochastic)
        ):
            raise ArgumentError(
                "A Functional's objective is called as it is, so the annealing or the minibatches of the flow's target "
                "would have no effect. Use Blob() or another smoothing of the target."
            )
        if self.smoothing is None and equations.energy is None:
            if overrides(self.metric, "velocity", beside="svgd") or getattr(self.metric, "printed", False):
                raise ArgumentError(
                    "smoothing=None is SVGD, which calls the metric's svgd(cloud) and never its velocity, so another "
                    "velocity or printed=True would have no effect. Give a smoothing, such as Blob()."
                )
        elif equations.noisy and overrides(self.metric, "velocity", beside="root"):
            raise ArgumentError(
                "The metric overrides velocity, but its noise would still be that of its base class. Override root and "
                "divergence too, or use Blob()."
            )

    @property
    def _needs_no_derivative(self) -> bool:
        """KSDD is made of the score, and so needs the true one."""
        through_covariance = isinstance(self.metric, KalmanWasserstein) and not getattr(self.smoothing, "curvature", 0)
        return (
            isinstance(self.target, InverseProblem)
            and through_covariance
            and not isinstance(self.smoothing, Functional)
        )

    @property
    def _is_svgd(self) -> bool:
        return isinstance(self.metric, Stein) and self.damping is None and self.reaction is None

    def _check_noise(self) -> None:
        if isinstance(self.metric, KalmanWasserstein):
            if self.damping is not None or self.equations.reweights or self.metric.printed:
                raise ArgumentError(
                    "Langevin() under KalmanWasserstein() is ALDI, which is of first order, with equal weights. "
                    "Leave out the damping, Reweight and printed=True."
                )
        elif type(self.metric) is not Wasserstein:
            raise ArgumentError(f"No Langevin equation is known to keep the target under {self.metric!r}. Use Blob().")

    def _check_energy(self) -> None:
        if self.smoothing is _USUAL_SMOOTHING:
            checks.settle(self, smoothing=None)
        if getattr(self.smoothing, "curvature", False):
            raise ArgumentError(
                "KSDD measures the distance to a density, and an energy has none. Leave the smoothing out, or add the "
                "entropy with Blob(), GFSD() or Langevin()."
            )

    @cached_property
    def equations(self) -> FlowEquations:
        """The flow as the solvers see it."""
        if isinstance(self.target, Energy):
            (count, dim), energy = self._shape or (1, 0), cast(Energy | None, self.target)
        else:
            count, dim = 1, self.target.dim
            energy = Linearised(cast(InverseProblem, self.target)) if self._needs_no_derivative else None
        return FlowEquations(
            dim,
            count,
            self.damping is not None,
            self.backend,
            conform(self.metric, Metric),
            None if self.smoothing is None else conform(self.smoothing, Smoothing),
            self.damping,
            self.inertia,
            target=conform(self.target, Target) if energy is None else None,
            energy=energy,
            reaction=None if self.reaction is None else conform(self.reaction, Reaction),
        )

    @property
    def _knows_its_shape(self) -> bool:
        return self._shape is not None or not isinstance(self.target, Energy)

    def for_start(self, start: Start, t0: float = 0.0) -> Flow:
        """The same flow, once it knows the shape of its particles. One with a target knows enough."""
        return self._with_shape(*as_particles(start).x.shape) if isinstance(self.target, Energy) else self

    def _check_start(self, x: torch.Tensor) -> None:
        self.target.check_dimension(x)
        if len(x) < 2 and (self.equations.needs_pairs or isinstance(self.metric, KalmanWasserstein)):
            raise ArgumentError(f"A flow needs at least 2 particles, not {len(x)}.")
        frozen = isinstance(self.metric, KalmanWasserstein) and not self.metric.ridge  # its noise vanishes with C
        if (frozen or not (self.equations.noisy or isinstance(self.target, Energy))) and (x == x[0]).all():
            raise ArgumentError(f"All {len(x)} particles are identical and would never part. Add noise to them.")
