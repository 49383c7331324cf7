"""Noticing that a run has failed, and saying how."""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.errors import (
    ArgumentError,
    BudgetError,
    DivergenceError,
    EvaluationError,
    ShifrError,
    ShifrWarning,
    StiffnessError,
)
from shifr.solvers.solution import Solution
from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.chebyshev import spectral_radius
from shifr.solvers.steppers.field import Field
from shifr.system import System

#: Positions have diverged at these multiples of the largest at the start. See `bound_on_positions`.
_RUNAWAY, _UNSTABLE = 1e30, 1e12
_BLOWING_UP = 1e3  # the same, once the step size has collapsed


def bound_on_positions(given: float | None, extent: float, flow: System, stepper: Stepper, start: Tensor) -> float:
    """The size at which a position has diverged. A flow descends, so only an unstable step makes it grow far."""
    if given is None:
        return extent * (_UNSTABLE if flow.equations.is_flow and stepper.dt is not None else _RUNAWAY)
    bound = (
        math.inf if isinstance(given, float) and given == math.inf else checks.number("max_position", given, above=0)
    )
    if not arrays.within(start, -bound, bound):
        raise ArgumentError(
            f"max_position={bound:g} is not above the start, which reaches {start.abs().max().item():g}."
        )
    return bound


def check_state(field: Field, y: Tensor, bound: float) -> None:
    """Raise if a position is past the `bound`, a number is not finite or a weight is negative."""
    x, v, w = field.equations.split(y)
    for name, part, low, high in (("position", x, -bound, bound), ("velocity", v, -math.inf, math.inf)):
        if not arrays.within(part, low, high):
            i, value = arrays.first_outside(part, low, high)
            hint = " If such growth is meant, raise max_position." if math.isfinite(value) else ""
            raise DivergenceError(f"the {name} of particle {i} reaches {value:.3g}.{hint}")
    least = -math.inf if field.log_weights else 0.0
    if not arrays.within(w, least):
        i, value = arrays.first_outside(w, least)
        if value < 0:
            raise DivergenceError(
                f"the weight of particle {i} becomes negative ({value:.3g}). A lower reaction rate (eta_wei) "
                'avoids that, and so does a solver that steps log-weights, such as Torchdiffeq("heun2", dt).'
            )
        raise DivergenceError(f"the weight of particle {i} is {value}.")


def check_meeting(field: Field, before: Tensor, after: Tensor) -> None:
    """Raise if a step carries two particles through each other under a singular attraction."""
    if field.collapses:
        ends = [field.split(y)[0].detach() for y in (before, after)]
        (least,) = compiler.without_pair_arrays(lambda *ends: [_alignments(*ends).amin(1)], ends, None)
        if not compiler.require(least > 0):
            raise _meeting(*ends)


def _alignments(before: Tensor, after: Tensor) -> Tensor:
    """The product of each pair's differences at the two ends of a step."""
    products = ((before[:, None] - before) * (after[:, None] - after)).sum(2)
    return products.masked_fill(torch.eye(len(before), dtype=torch.bool, device=before.device), math.inf)


def _meeting(before: Tensor, after: Tensor) -> DivergenceError:
    least, partners = compiler.without_pair_arrays(lambda *ends: _alignments(*ends).min(1), [before, after], None)
    first = int(torch.as_tensor(least).argmin())
    return DivergenceError(
        f"particles {first} and {int(torch.as_tensor(partners)[first])} meet, and the Interaction is singular there. "
        "Stop before that with an Event, or soften the singularity."
    )


def advise_on_stiffness(field: Field, t: float, y: Tensor, dt: float) -> None:
    """Warn if an explicit solver's step `dt` is set by its stability, and not by its tolerance."""
    field = field.snapshot()
    with contextlib.suppress(ShifrError):
        radius = spectral_radius(field, t, y, field(t, y))[0]
        damping = float(field.equations.coefficients(t)[0])
        if radius * dt > 1 and (not field.equations.second_order or damping > radius / 2):
            better = "tr-bdf2" if field.equations.second_order else "chebyshev"
            message = f'Stiffness holds the steps to {dt:.2g}. solver="{better}" would need far fewer evaluations.'
            warnings.warn(message, ShifrWarning, stacklevel=4)


def explain(error: ShifrError, partial: Solution, stepper: Stepper, grown: float, flow: System) -> ShifrError:
    """The error that the user sees, with the time, a remedy and the run so far."""
    at, steps = f"at t = {partial.times[-1]:.6g}", partial.stats.steps
    if isinstance(error, StiffnessError) and len(partial.final) > 1 and flow.equations.collapses(partial.final.x):
        error = _meeting(partial.final.x, partial.final.x)
    if isinstance(error, StiffnessError) and grown > _BLOWING_UP:
        error = DivergenceError(f"the positions have grown {grown:.2g} times, and {error}.")
    if isinstance(error, StiffnessError):
        error = StiffnessError(
            f"The flow is too stiff for this solver {at}: {error}. Rescale the target, as shifr.fit does, or "
            'use solver="chebyshev" for a first-order flow, or "tr-bdf2" or ImplicitEuler for any.'
        )
    elif isinstance(error, BudgetError):
        error = BudgetError(f"The run stopped {at}: {error}. Raise max_evaluations, or loosen the tolerance.")
    elif isinstance(error, DivergenceError) or (
        isinstance(error, EvaluationError) and (steps or partial.stats.evaluations > 1)
    ):
        what = next(iter(flow.equations.functions), "density" if flow.equations.uses_target else "objective")
        remedy = f"Check that the {what} is finite and proper."
        adaptive = "" if flow.equations.noisy or flow.equations.stochastic else ", or an adaptive solver"
        if stepper.dt is not None:
            remedy = f"Try a step smaller than dt = {stepper.dt:g} (in gad_pvi, eta_pos){adaptive}."
        error = DivergenceError(f"The run diverged {at}, in step {steps + 1:,}: {error} {remedy}")
    error.partial = partial
    return error
