"""Recording an operation whose result is too large to compute, such as an array over all pairs of many particles.

Its result is a *stand-in*: a tensor of the right shape and strides, on memory that is never touched.
"""

import math
import mmap
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._pytree import tree_map_only

#: The most entries of a result that is computed while it is recorded.
LARGEST = 2**22
#: These give one number throughout. `full` and its like are told which.
FILLS = {"zeros": 0.0, "ones": 1.0, "empty": 0.0, "full": None}
_NO_RESERVE = 0x4000  # Linux would otherwise refuse more than it has


def is_large(operation: OpOverload, name: str, args: Sequence[Any], tensors: Sequence[Tensor]) -> bool:
    """Whether its result, or an operand, is."""
    sizes = [tensor.numel() for tensor in tensors]
    if name == "eye":
        return bool(args[0] ** 2 > LARGEST)
    if name.removeprefix("new_") in FILLS:
        return math.prod(args[name.startswith("new_")]) > LARGEST
    if math.prod(size or 1 for size in sizes) <= LARGEST:
        return False
    if torch.Tag.pointwise in operation.tags:
        return math.prod(np.broadcast_shapes(*(tensor.shape for tensor in tensors))) > LARGEST
    if name in ("mm", "bmm", "addmm", "baddbmm", "_cdist_forward", "_euclidean_dist") and tensors[-2].shape[-1]:
        columns = tensors[-1].shape[-1 if name.endswith("mm") else -2]
        sizes.append(sizes[-2] // tensors[-2].shape[-1] * columns)
    return max(sizes) > LARGEST


def result_of(operation: OpOverload, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Stand-ins for what it would give. An operation in place gives its first argument."""
    if operation._schema.is_mutable:
        return args[0]
    args, kwargs = tree_map_only(Tensor, _without_memory, (args, kwargs))
    kwargs |= {"device": "meta"} if "device" in kwargs else {}
    return tree_map_only(Tensor, _like, operation(*args, **kwargs))


def _without_memory(tensor: Tensor) -> Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")


def _like(model: Tensor) -> Tensor:
    size = max(8, model.untyped_storage().nbytes())
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | _NO_RESERVE) if sys.platform == "linux" else mmap.mmap(-1, size)
    storage = torch.frombuffer(memory, dtype=torch.uint8).untyped_storage()
    return torch.empty(0, dtype=model.dtype, device="cpu").set_(storage, 0, model.shape, model.stride())
