"""How large the error of one step may be, entry by entry."""

import functools

import torch
from torch import Tensor

from shifr.solvers.steppers.base import Stepper
from shifr.solvers.steppers.field import Field

_WIDEST = 30  # times the size of a particle, or of a typical one: the most that counts of a cloud's spread


def tolerances(stepper: Stepper, field: Field, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """The errors allowed in x and in v, each (M, d), for a step between two states.

    In a `System` each entry is measured against itself, as in torchdiffeq. The particles of a `Flow` stand for one
    distribution, so its positions are measured against their spread and its velocities against their root mean square.
    """
    (x, v, _), (x_after, v_after, _) = field.split(before), field.split(after)
    sizes = torch.maximum(x.abs(), x_after.abs()), torch.maximum(v.abs(), v_after.abs())
    if field.equations.is_flow and len(x) > 1:
        spread = (x - x.mean(0)).square().mean(0).sqrt()
        speed = torch.maximum(v.square().mean(0), v_after.square().mean(0)).sqrt()
        least = stepper.atol / stepper.rtol
        sizes = _without_outliers(spread, sizes[0] + least), _without_outliers(speed, sizes[1] + least)
    return stepper.atol + stepper.rtol * sizes[0], stepper.atol + stepper.rtol * sizes[1]


def _without_outliers(spread: Tensor, sizes: Tensor) -> Tensor:
    """The `spread` for each particle, cut down so that a few far particles cannot loosen the others' tolerance."""
    logs = sizes.log()
    typical = ((logs.sum(0) - logs.amax(0)) / (len(sizes) - 1)).exp()
    return torch.minimum(spread, _WIDEST * torch.maximum(sizes, typical))


def error_norm(stepper: Stepper, field: Field, error: Tensor, before: Tensor, after: Tensor) -> float:
    """The error of the worst particle, in tolerances. A mean over particles would hide one bad one."""
    rtol, atol = stepper.rtol, stepper.atol
    error, before, after = (y.detach().cpu().double() for y in (error, before, after))
    (dx, dv, dw), w = field.equations.split(error), field.parts(before)[2]
    for_x, for_v = tolerances(stepper, field, before, after)
    squares = [
        (dx / for_x).square().mean(1),
        (dv / for_v).square().mean(1),
        ((dw * w if field.log_weights else dw) / (atol / len(w) + rtol * w)).square(),
    ]
    worst = functools.reduce(torch.maximum, squares).max()
    if field.clocked:
        worst = torch.maximum(worst, (error[-1] / (atol + rtol)).square())
    return worst.sqrt().item()
