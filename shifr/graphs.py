"""Autograd graphs: what a result could be differentiated by, and marking what cannot be."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from shifr.compiler import internals
from shifr.errors import ArgumentError


def leaves(*results: object) -> list[torch.Tensor]:
    """The tensors that `backward()` on any of the results would give a gradient to."""
    tensors = [result for result in results if isinstance(result, torch.Tensor) and result.requires_grad]
    found = {id(tensor): tensor for tensor in tensors if tensor.grad_fn is None}
    found |= {id(node.variable): node.variable for node in _nodes(tensors) if hasattr(node, "variable")}
    return list(found.values())


def asks_for_graph(results: Sequence[object], asked: bool = False) -> bool:
    """A torch module does not by itself, since its parameters require a gradient whether or not one is wanted."""
    return any(asked or not isinstance(leaf, torch.nn.Parameter) for leaf in leaves(*results))


def is_tracked(value: object) -> bool:
    """Whether autograd would record what is done with it."""
    return isinstance(value, torch.Tensor) and value.requires_grad and torch.is_grad_enabled()


def has_cast(result: torch.Tensor) -> bool:
    """Whether a value on the way to the result changed its dtype, or its device."""
    return any(node.name().startswith("ToCopyBackward") for node in _nodes([result]))


def _nodes(tensors: list[torch.Tensor]) -> Iterator[torch.autograd.graph.Node]:
    waiting, seen = [tensor.grad_fn for tensor in tensors], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            waiting.extend(parent for parent, _ in node.next_functions)


class Operands(TorchFunctionMode):
    """A context that lists, in `tensors`, every tensor given to a torch operation."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[torch.Tensor] = []

    def __torch_function__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for arg in (*args, *(kwargs or {}).values()):
            self.tensors.extend(filter(torch.is_tensor, arg if isinstance(arg, list | tuple) else [arg]))
        return operation(*args, **kwargs or {})


class Loading(TorchFunctionMode):
    """A context. `seen` says whether numbers were loaded into a module, or `.data` was used. Both drop a graph."""

    def __init__(self) -> None:
        super().__init__()
        self.seen = False

    def __torch_function__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(operation, "__name__", "")
        uses_data = name in ("__get__", "__set__") and getattr(operation.__self__, "__name__", "") == "data"
        self.seen |= uses_data or (name in ("copy_", "set_", "__setitem__") and isinstance(args[0], torch.nn.Parameter))
        return operation(*args, **kwargs or {})


def captured(function: Callable[[], object]) -> list[torch.Tensor]:
    """The results of earlier operations, with a graph, that the function reads: those that two calls have in common."""
    with Operands() as first:
        function()
    with Operands() as second:
        function()
    again = set(map(id, second.tensors))
    return list({id(tensor): tensor for tensor in first.tensors if id(tensor) in again and tensor.grad_fn}.values())


def first_order_only(gradient: torch.Tensor, inputs: list[torch.Tensor], solver: str) -> torch.Tensor:
    """The gradient of a backward pass that keeps no graph, with any derivative of it by `inputs` refused.

    torch's `once_differentiable` is not enough. Its error is not linked to the inputs, so `autograd.grad` skips it.
    """
    result: torch.Tensor = _Refusal.apply(solver, gradient, *inputs) if torch.is_grad_enabled() else gradient
    return result


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: str, gradient: torch.Tensor, *inputs: torch.Tensor) -> torch.Tensor:
        ctx.solver = solver
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> None:
        raise ArgumentError(
            f"{ctx.solver} gives first derivatives only. For a second derivative use an explicit solver without "
            'adjoint=True, such as Torchdiffeq("rk4", dt).'
        )


def refuse_forward_mode() -> None:
    """Dual numbers and `torch.func` do not see through a score that autograd takes, and would drop its derivative."""
    if internals.is_transformed():
        raise ArgumentError(
            "A flow cannot be differentiated in forward mode, or under a transform of torch.func. "
            "Use torch.autograd.grad or torch.autograd.functional."
        )
