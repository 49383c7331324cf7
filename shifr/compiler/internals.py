"""Every private name of torch's that shifr uses.

Each is looked up once. If one is gone, it is listed in `MISSING` and nothing is compiled. Those that are needed without
the compiler have a plain substitute, so a new torch costs speed and never a crash.
"""

import contextlib
import importlib
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

MISSING: list[str] = []


def _find(module: str, name: str, substitute: object = None) -> Any:
    """What `module` has under that dotted name."""
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return substitute


def _attribute(example: Callable[[], object], name: str, substitute: object = None) -> Callable[[Any], Any]:
    """A function that reads the attribute from objects like the example."""
    read = operator.attrgetter(name)
    try:
        read(example())
    except AttributeError:
        MISSING.append(name)
        return lambda _: substitute
    return read


def _never(*_: object) -> bool:
    return False


def _tensor() -> Tensor:
    return torch.zeros(1, device="cpu")


def _tree_map(function: Callable[..., object], tree: Any, *others: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _tree_map(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, list | tuple):
        branches = (_tree_map(function, *parts) for parts in zip(tree, *others, strict=True))
        return getattr(tree, "_make", type(tree))(branches)
    return function(tree, *others)


if TYPE_CHECKING:
    from torch._ops import OpOverload as Operation
    from torch.utils._python_dispatch import TorchDispatchMode as _DispatchMode
else:
    Operation = _find("torch._ops", "OpOverload", type("Operation", (), {}))
    _DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)

# For recording.
Overloads: type = _find("torch._ops", "OpOverloadPacket", Operation)
decomposition_table: dict[Operation, Callable[..., object]] = _find("torch._decomp", "decomposition_table", {})
COMPOSITE = _find("torch", "_C.DispatchKey.CompositeImplicitAutograd")
without_dispatch = _find("torch", "_C._DisableTorchDispatch", contextlib.nullcontext)
without_function_modes = _find("torch", "_C.DisableTorchFunction", contextlib.nullcontext)
distances_backward: Callable[..., Tensor] = _find("torch", "ops.aten._cdist_backward")
is_in_place: Callable[[Operation], bool] = _attribute(lambda: torch.ops.aten.add.Tensor, "_schema.is_mutable")
address_of_storage: Callable[[object], int] = _attribute(lambda: _tensor().untyped_storage(), "_cdata")

# For `vmap` and the other transforms of `torch.func`.
_is_wrapped: Callable[[Tensor], bool] = _find("torch", "_C._functorch.is_functorch_wrapped_tensor", _never)
_unwrap: Callable[[Tensor], Tensor] = _find("torch", "_C._functorch.get_unwrapped")
is_batched: Callable[[Tensor], bool] = _find("torch", "_C._functorch.is_batchedtensor", _never)
is_batched_by_autograd: Callable[[Tensor], bool] = _find("torch", "_C._functorch.is_legacy_batchedtensor", _never)
is_all_true: Callable[[Tensor], object] = _find("torch", "_is_all_true", _never)
_are_transforms_active: Callable[[], bool] = _find("torch", "_C._are_functorch_transforms_active", _never)
_dual_level: Callable[[object], int] = _attribute(lambda: torch.autograd.forward_ad, "_current_level", -1)
tree_map: Callable[..., Any] = _find("torch.utils._pytree", "tree_map", _tree_map)

# For autograd.
version_of: Callable[[Tensor], int] = _attribute(_tensor, "_version", 0)
hooks_of: Callable[[Tensor], object] = _attribute(_tensor, "_backward_hooks")


class DispatchMode(_DispatchMode):
    """A context that is given each of torch's operations."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would spend seconds importing it


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor that holds its numbers, for all points of a `vmap`."""
    while _unwrap is not None and _is_wrapped(tensor):
        tensor = _unwrap(tensor)
    return tensor


def is_transformed() -> bool:
    """Whether dual numbers or a transform of `torch.func` are in use."""
    return _dual_level(torch.autograd.forward_ad) >= 0 or _are_transforms_active()


def map_tensors(function: Callable[[Tensor], object], tree: object) -> Any:
    """The same lists, tuples and dictionaries, with the function's result for each tensor."""
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def tree_leaves(tree: object) -> list[Any]:
    leaves: list[Any] = []
    tree_map(leaves.append, tree)
    return leaves
