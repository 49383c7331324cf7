"""Backward error analysis: the flow that a first-order solver really integrates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from shifr import arrays
from shifr.drift import DriftEquations
from shifr.equations import Equations
from shifr.errors import ArgumentError
from shifr.experiments.studies import common
from shifr.particles import Particles, Start
from shifr.parts import conform
from shifr.reactions import excess
from shifr.solvers import Euler, ImplicitEuler, RungeKutta, SemiImplicitEuler, Torchdiffeq
from shifr.solvers.steppers import names
from shifr.solvers.steppers.base import FixedStepper, Stepper, take_step
from shifr.solvers.steppers.brownian import BrownianMotion
from shifr.solvers.steppers.field import Field
from shifr.solvers.steppers.span import Span
from shifr.system import System
from shifr.targets.annealed import leaves_of


def modified(flow: System, solver: Stepper) -> System:
    """The flow that the solver's steps follow to second order, for `solve` or for any ODE library.

    If a step is y + dt f + dt² g + O(dt³), it is y′ = f + dt (g − ½ (∂f/∂t + J f)), where J is the whole Jacobian of
    f. Explicit Euler has g = 0. Velocity-first Euler has g = G v′/μ in x. The derivative along f is a difference, so
    an evaluation costs three of the flow's, and no target needs a Hessian.

    Parameters
    ----------
    flow : a Flow or a System, without noise, jumps or minibatches
    solver : a stepper of order 1 with a fixed step
        For a stepper of your own, the correction is measured from short steps of it.

    Examples
    --------
    >>> decay = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2 / 2))  # x′ = −x
    >>> modified = studies.modified(decay, shifr.solvers.Euler(0.1))
    >>> round(shifr.solve(modified, [1.0], 1.0).final.x.item(), 2)  # Euler gives 0.35, and the flow 0.37
    0.35
    """
    common.require_smooth(flow, "modified flow's")
    stepper = names.resolve(solver)
    if stepper.dt is None or (isinstance(stepper, FixedStepper | RungeKutta | Torchdiffeq) and stepper.order > 1):
        raise ArgumentError(
            f"A modified flow is that of a solver of order 1 with a fixed step, such as Euler(dt), not {stepper!r}. "
            "One of higher order follows the flow itself to second order."
        )
    common.require_consistent(stepper, "A modified flow")
    return Modified(flow, stepper)


class Modified(System):
    """The modified flow that a solver of order 1 follows."""

    def __init__(self, flow: System, solver: Stepper) -> None:
        self.flow, self.solver, self.target = flow, solver, flow.target
        self.reaction, self._second_order = flow.reaction, flow.equations.second_order
        self.drift, self.noise = (flow, solver), None  # type: ignore[assignment]
        target = flow.equations.target
        in_python = target is not None and any(leaf.compiled is False for leaf in leaves_of(target))
        self.backend = "torch" if in_python or flow.backend == "torch" else "auto"
        self._shape = flow._shape or ((1, flow.equations.dim) if flow._knows_its_shape else None)

    @cached_property
    def equations(self) -> Equations:
        count, dim = self._shape or (1, 0)
        shape = dim, count, self._second_order, self.backend
        return _ModifiedEquations(*shape, (self.flow, self.solver), None, reaction=self.flow.equations.reaction)

    def __repr__(self) -> str:
        return f"modified({self.flow!r}, {self.solver!r})"

    def for_start(self, start: Start, t0: float = 0.0) -> Modified:
        return Modified(self.flow.for_start(start, t0), self.solver)


@dataclass(frozen=True, eq=False)
class _ModifiedEquations(DriftEquations):
    """The equations of a modified flow. In place of a drift it has the flow and the solver."""

    drift: tuple[System, Stepper]  # type: ignore[assignment]

    def changes(self, t: float, particles: Particles) -> Sequence[Tensor]:
        (flow, solver), dt = self.drift, self.drift[1].dt or 0.0
        equations = flow.equations
        state = x, v, w = particles.x, particles.v, particles.w
        terms = equations.terms(t, state)
        rates = dx, dv, growth = terms.rates(t)
        if type(solver) not in (Euler, SemiImplicitEuler, ImplicitEuler, Torchdiffeq):
            return self._measured(t, state, rates)

        def ahead(span: float) -> Sequence[Tensor]:
            return equations.terms(t + span, (x + span * dx, v + span * dv, w * (1 + span * growth))).rates(t + span)

        nudge = 10 * torch.finfo(x.dtype).eps ** (1 / 3) * dt  # forwards only, since a schedule may begin at t
        slopes = [
            (4 * a - b - 3 * now) / (2 * nudge) for now, a, b in zip(rates, ahead(nudge), ahead(2 * nudge), strict=True)
        ]
        if not solver.log_weights:
            slopes[2] = slopes[2] + growth * growth
        side = 0.5 if isinstance(solver, ImplicitEuler) else -0.5
        found = [now + side * dt * slope for now, slope in zip(rates, slopes, strict=True)]
        if isinstance(solver, SemiImplicitEuler):
            found[0] = found[0] + terms.motion(v + dt * dv) - dx
        return found[0], found[1], excess(found[2], w)

    def _measured(self, t: float, state: Sequence[Tensor], rates: Sequence[Tensor]) -> Sequence[Tensor]:
        """One step of δ less two of δ/2 is δ²/2 (g − ½ (∂f/∂t + J f))."""
        stepper, dt = conform(self.drift[1], Stepper), self.drift[1].dt or 0.0
        field = Field(self.drift[0], Span(0.0, math.inf), None, stepper.log_weights, math.inf, BrownianMotion(0, dt))
        y, short = field.encode(arrays.join(*state), 0.0), dt / 32
        whole, half = (take_step(stepper, field, t, y, span) for span in (short, short / 2))
        if whole.memory:
            raise ArgumentError("A solver that remembers earlier steps has no modified flow of this form.")
        ends = field.parts(whole.y), field.parts(take_step(stepper, field, t + short / 2, half.y, short / 2).y)
        gaps = [(a - b) * (2 * dt / short**2) for a, b in zip(*ends, strict=True)]
        return rates[0] + gaps[0], rates[1] + gaps[1], rates[2] + gaps[2] / state[2]
