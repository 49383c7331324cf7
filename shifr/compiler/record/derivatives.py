"""Differentiating recorded code. The derivative is torch's own: its backward pass is recorded like any other code.

A *parameter* is a tensor from outside that a function reads, and that requires a gradient. The machine code adds its
gradient to a total of its own, so a caller need not know the parameters of what it calls.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.record.recorder import Recorder
from shifr.compiler.record.recording import active


class NotCompiledError(Exception):
    """A backward pass would have to run in Python, where nothing keeps the totals."""


@contextlib.contextmanager
def as_leaves(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Let no gradient pass through these tensors, so that each derivative is a partial one."""

    def block(passed: tuple[Tensor | None, ...], _: object) -> tuple[None, ...]:
        return (None,) * len(passed)

    with contextlib.ExitStack() as stack:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                stack.enter_context(tensor.grad_fn.register_hook(block))
        yield


def are_hooked(tensors: Sequence[Tensor]) -> bool:
    """Whether taking a gradient by one of them has an effect, which a gradient that is taken in pieces would repeat."""
    return any(internals.hooks_of(tensor) or (tensor.grad_fn is not None and tensor.retains_grad) for tensor in tensors)


def pull_back(function: Callable[..., Sequence[Any]], args: Sequence[Any], cotangents: Sequence[Any]) -> list[Tensor]:
    """Record the gradient of Σ_k cotangents_k · function(*args)_k by each argument that is an array.

    Single numbers, such as the time, are held still.
    """
    recorder = active()
    if recorder is None:
        raise NotCompiledError
    with torch.enable_grad():
        points = [arg.detach().requires_grad_(arg.ndim > 0) for arg in args]
        arrays = [point for point in points if point.ndim]
        recorder.anchor = torch.zeros((), device="cpu", requires_grad=True)
        results = zip(function(*points), cotangents, strict=True)
        pairs = [(result, slope.to(result)) for result, slope in results if getattr(result, "requires_grad", False)]
    parameters = list(recorder.parameters.values())
    if are_hooked(parameters):
        raise recorder.watcher.refuse("a tensor that it reads has a hook, or retains its gradient")
    inputs = [*arrays, *parameters, recorder.anchor]
    with as_leaves(parameters):
        outputs, given = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        found = torch.autograd.grad(outputs, inputs, given, retain_graph=True, allow_unused=True)
    for parameter, gradient in zip(parameters, found[len(arrays) :], strict=False):
        if gradient is not None:
            recorder.write("total", [gradient], [])
            recorder.differentiated.append(parameter)
    return [
        torch.zeros_like(array) if gradient is None else gradient
        for array, gradient in zip(arrays, found, strict=False)
    ]


def differentiable_call(
    recorder: Recorder, call: Callable[..., Sequence[Tensor]], pullback: Callable[..., Any], args: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Record `call(*args)` within `pull_back`, with `pullback(*args, *cotangents)` as its backward pass."""
    results: Sequence[Tensor] = _Call.apply(call, pullback, recorder.anchor, *args)
    return results


class _Call(torch.autograd.Function):
    """A call of another function, as autograd sees it.

    Through the `anchor` autograd comes here even if no argument requires a gradient, since a parameter may.
    """

    @staticmethod
    def forward(ctx: Any, call: Any, pullback: Any, anchor: Tensor, *args: Tensor) -> tuple[Tensor, ...]:
        ctx.pullback = pullback
        ctx.save_for_backward(*args)
        return tuple(call(*args))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        args = ctx.saved_tensors
        found = iter(ctx.pullback(*args, *cotangents))
        return None, None, None, *(next(found) if arg.ndim else None for arg in args)
