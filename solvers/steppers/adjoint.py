"""Gradients of a step by torchdiffeq's adjoint equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from shifr.arrays import to_tensor
from shifr.checks import Options
from shifr.compiler import as_leaves
from shifr.graphs import first_order_only
from shifr.solvers.steppers.field import Field


def with_adjoint(field: Field, t: float, y: Tensor, dt: float, end: Tensor, method: str, options: Options) -> Tensor:
    """`end`, the state a step after y, with a gradient by y and the flow's parameters.

    The adjoint starts again from the stored state at every step. Over a whole run it would be useless: a
    damped flow is unstable backwards in time.
    """
    from torchdiffeq import odeint_adjoint

    frozen = field.snapshot()
    times = torch.tensor([0.0, dt], dtype=torch.float64, device=y.device)
    settings: Options = {"method": "rk4" if "adams" in method else method}
    if "first_step" in options:
        settings.update(
            rtol=options["rtol"],
            atol=options["atol"],
            options={"first_step": dt, "step_t": times[1:]},
            adjoint_options={"first_step": dt, "step_t": times[:1]},
        )

    def func(elapsed: Tensor, state: Tensor) -> Tensor:
        return to_tensor(frozen(t + min(max(elapsed.item(), 0.0), dt), state))

    def replay(start: Tensor) -> Tensor:
        path: Tensor = odeint_adjoint(func, start, times, adjoint_params=frozen.parameters, **settings)
        return path[-1]

    result: Tensor = _Replayed.apply((replay, frozen), end, y, *field.parameters)
    return result


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, step: tuple[Callable[[Tensor], Tensor], Field], end: Tensor, y: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.step = step
        ctx.save_for_backward(y, *parameters)
        return end.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        replay, field = ctx.step
        with torch.enable_grad(), as_leaves(field.parameters):
            start = ctx.saved_tensors[0].detach().requires_grad_()
            gradients = torch.autograd.grad(
                replay(start), [start, *field.parameters], gradient.detach(), retain_graph=True
            )
        field.use(field.target)  # lets go of the last evaluation's graph
        inputs = [gradient, *ctx.saved_tensors]
        return None, None, *(first_order_only(part, inputs, "The adjoint equation") for part in gradients)
