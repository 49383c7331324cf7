"""Gradients through the time of an event.

If the parameters move the root of a condition g by δ, then δ = −dg/ġ, for the rate ġ along the flow f. The action is
given the state y + f δ, and from its result the run goes on as if from the unmoved time, less f δ there. The flow may
jump at the root, so each f is taken on its own side.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from shifr.errors import ArgumentError
from shifr.graphs import first_order_only
from shifr.solvers.integration.events import EventLocator
from shifr.solvers.steppers.field import Field


class _Delay(torch.autograd.Function):
    """Zero, with the gradient of δ."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, rate: float) -> Tensor:
        ctx.rate = rate
        ctx.save_for_backward(value)
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return first_order_only(-gradient / ctx.rate, [gradient, *ctx.saved_tensors], "The time of an event"), None


class Crossing(NamedTuple):
    """A root, which the flow has reached with the `slope`. It was on the other side a `moment` before."""

    slope: Tensor
    moment: float

    def slope_after(self, field: Field, t: float, y: Tensor) -> Tensor:
        """The slope with which the flow leaves the state y, which may lie on the root itself."""
        with torch.no_grad():
            slope = field(t, y)
            moving = slope != 0  # after a very short step, the moment alone would be lost to rounding
            least = 16 * torch.finfo(y.dtype).eps * y[moving].abs().max() / slope.abs().max() if moving.any() else 0
            moment = math.copysign(max(abs(self.moment), float(least), 4 * math.ulp(t)), self.moment)
            return field(t + moment, y + moment * slope)


def crossing(
    events: EventLocator, field: Field, entry: int, start: tuple[float, Tensor], t: float, y: Tensor
) -> Crossing:
    """The crossing of the step from `start`, which has ended at t and y, just past a root of that entry of the
    conditions.
    """
    (earlier, before), share = start, max(1e-10, torch.finfo(y.dtype).eps)
    with torch.no_grad():
        past = events.values(t, y)[entry]
        while True:
            moment, point = share * (t - earlier), y + share * (before - y)
            value = events.values(t - moment, point)[entry]
            if share == 1 or (value != 0 and value * past <= 0):
                return Crossing(field(t - moment, point), moment)
            share = min(1.0, 10 * share)


def delay(
    events: EventLocator, field: Field, entry: int, t: float, y: Tensor, slope: Tensor, dt: float
) -> Tensor | None:
    """δ for that entry of the conditions, or None if it is zero. `dt` is about the size of a step."""
    conditions = [events.condition(index, t, field.decode(y)) for index in range(len(events.events))]
    value, nudge = torch.cat(conditions)[entry], torch.finfo(y.dtype).eps ** (1 / 3) * dt
    with torch.no_grad():
        moves = nudge * slope if not field.equations.noisy else nudge * torch.ones_like(y)
        through_state = events.values(t, y + moves)[entry] - events.values(t, y - moves)[entry]
        change = events.values(t + nudge, y + moves)[entry] - events.values(t - nudge, y - moves)[entry]
    owner = events.owners((torch.arange(sum(events.sizes)) == entry).numpy())[0]
    if not conditions[owner].requires_grad and not (through_state and y.requires_grad):
        return None
    cause = None
    if field.equations.noisy:
        cause = "on a Brownian path"
    elif not conditions[owner].requires_grad:
        cause = "since its condition is a truth value, or leaves torch"
    elif not change:
        cause = "since its condition only touches zero"
    if cause is not None:
        raise ArgumentError(
            f"The time of event {owner} has no gradient, {cause}. Change that, or pass gradients=False."
        )
    found: Tensor = _Delay.apply(value, change / (2 * nudge))
    return found
