"""Gradients of a step by torchdiffeq's adjoint equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from shifr.arrays import to_tensor
from shifr.checks import Options
from shifr.compiler import are_hooked, as_leaves
from shifr.devices import finest_dtype
from shifr.errors import ArgumentError
from shifr.graphs import first_order_only, leaves
from shifr.solvers.steppers.field import Field


def with_adjoint(field: Field, t: float, y: Tensor, dt: float, end: Tensor, method: str, options: Options) -> Tensor:
    """The state `end`, a step after y, with a gradient by y and the flow's parameters.

    The adjoint starts again from the stored state at every step. Over a whole run it would be useless: a
    damped flow is unstable backwards in time.
    """
    from torchdiffeq import odeint_adjoint

    frozen = field.snapshot()
    times = torch.tensor([0.0, dt], dtype=finest_dtype(y.device), device=y.device)
    settings: Options = {"method": "rk4" if "adams" in method else method}
    if "first_step" in options:
        settings.update(
            rtol=options["rtol"],
            atol=options["atol"],
            options={"first_step": abs(dt), "step_t": times[1:]},
            adjoint_options={"first_step": abs(dt), "step_t": times[:1]},
        )

    def func(elapsed: Tensor, state: Tensor) -> Tensor:
        return to_tensor(frozen(t + min(max(elapsed.item(), min(dt, 0.0)), max(dt, 0.0)), state))

    def sample() -> tuple[Tensor, list[Tensor]]:
        """The flow at both ends of the step, and the leaves that it depends on there."""
        with torch.enable_grad():
            slopes = torch.cat([frozen(t, y.detach()), frozen(t + dt, end.detach())])
        frozen.forget()
        return slopes.detach(), leaves(slopes)

    slopes, sources = sample()
    if not set(map(id, sources)) <= set(map(id, field.parameters)):
        lasting = {id(leaf): leaf for leaf in sample()[1]}  # and not the points at which autograd takes a score
        sources = [leaf for leaf in sources if id(leaf) in lasting]
    parameters = list({id(each): each for each in (*field.parameters, *sources)}.values())

    def pull_back(gradient: Tensor) -> tuple[Tensor, ...]:
        _check_unchanged(slopes, sources, *sample())
        if are_hooked(parameters):
            raise ArgumentError("adjoint=True would run the hook of a tensor many times. Leave one of the two out.")
        with torch.enable_grad(), as_leaves(parameters):
            start = y.detach().requires_grad_()
            path = odeint_adjoint(func, start, times, adjoint_params=parameters, **settings)
            found = torch.autograd.grad(path[-1], [start, *parameters], gradient.detach(), retain_graph=True)
        frozen.forget()  # lets go of the last evaluation's graph
        return found

    result: Tensor = _Replayed.apply(pull_back, end, y, *parameters)
    return result


def _check_unchanged(slopes: Tensor, sources: list[Tensor], now: Tensor, sources_now: list[Tensor]) -> None:
    allowed = torch.finfo(now.dtype).eps ** 0.5 * slopes.abs().max()
    if not (now - slopes).abs().max() <= allowed or not set(map(id, sources)) <= set(map(id, sources_now)):
        raise ArgumentError(
            "adjoint=True evaluates the flow again for its gradient, and the flow has changed since the solve. "
            "Leave it and its data unchanged until then, or leave out adjoint=True."
        )


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pull_back: Callable[[Tensor], tuple[Tensor, ...]], end: Tensor, y: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.pull_back = pull_back
        ctx.save_for_backward(y, *parameters)
        return end.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [gradient, *ctx.saved_tensors]
        return None, None, *(first_order_only(part, inputs, "The adjoint equation") for part in ctx.pull_back(gradient))
