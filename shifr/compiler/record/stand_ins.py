"""Recording an operation whose result is too large to compute, such as an array over all pairs of many particles.

Its result is a *stand-in*: a tensor of the right shape, on memory that is never touched.
"""

import contextlib
import ctypes
import math
import mmap
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr.compiler.internals import Operation, is_in_place, map_tensors

#: The most entries of a result that is computed while it is recorded, and of one over all pairs of particles.
LARGEST, MOST_PAIRS = 2**22, 2**19
#: These give one number throughout. `full` and its like are told which.
FILLS = {"zeros": 0.0, "ones": 1.0, "empty": 0.0, "full": None}
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "_cdist_forward", "_euclidean_dist")
#: Each axis of their results has the size of one of their operands' axes, or 1.
_KEEP_SIZES = {*_PRODUCTS, "mv", "dot", "_cdist_backward", "_to_copy", "clone", "triu", "tril", "linalg_vector_norm"}
_KEEP_SIZES |= {"sum", "mean", "amax", "amin", "max", "min", "argmin", "argmax", "logsumexp", "all", "any", "_softmax"}
_SMALL = 16
_MOST_MAPPED = 2**26  # bytes
_NO_RESERVE = 0x4000  # Linux would otherwise refuse more than it has
_NOWHERE = 2**62  # an address that no process has


def is_large(operation: Operation, name: str, args: Sequence[Any], tensors: Sequence[Tensor], particles: int) -> bool:
    """Whether its result, or an operand, is."""
    sizes = [tensor.numel() for tensor in tensors]
    if name == "eye":
        sizes = [args[0] ** 2]
    elif name.removeprefix("new_") in FILLS:
        sizes = [math.prod(args[name.startswith("new_")])]
    elif math.prod(size or 1 for size in sizes) <= min(LARGEST, MOST_PAIRS):
        return False
    elif torch.Tag.pointwise in operation.tags:
        sizes = [math.prod(np.broadcast_shapes(*(tensor.shape for tensor in tensors)))]
    elif name in _PRODUCTS and tensors[-2].shape[-1]:
        sizes.append(sizes[-2] // tensors[-2].shape[-1] * tensors[-1].shape[-1 if name.endswith("mm") else -2])
    size = max(sizes)
    return size > LARGEST or (size > MOST_PAIRS and particles > 128 and size % particles**2 == 0)


def result_of(operation: Operation, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Stand-ins for what it would give. An operation in place gives its first argument."""
    if is_in_place(operation):
        return args[0]
    if name in _KEEP_SIZES or torch.Tag.pointwise in operation.tags or name == "eye" or name.endswith("_like"):
        return _from_small(operation, name, args, kwargs)
    args, kwargs = map_tensors(_without_memory, (args, kwargs))
    kwargs |= {"device": "meta"} if "device" in kwargs else {}
    return map_tensors(lambda meta: _empty(meta.shape, meta.dtype), operation(*args, **kwargs))


def _from_small(operation: Operation, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Find the shapes of an operation's results, by trying it with a small size for each large one.

    Torch's meta device takes a second to load.
    """
    small: dict[int, int] = {}

    def shrunk(size: int) -> int:
        return size if size <= _SMALL else small.setdefault(size, _SMALL + 1 + len(small))

    def grown(result: Tensor) -> Tensor:
        large = {size: real for real, size in small.items()}
        return _empty([large.get(size, size) for size in result.shape], result.dtype)

    args, kwargs = map_tensors(lambda given: given.new_ones(list(map(shrunk, given.shape))), (args, kwargs))
    return map_tensors(grown, operation(*(map(shrunk, args) if name == "eye" else args), **kwargs))


def _without_memory(tensor: Tensor) -> Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = max(1, math.prod(shape)) * dtype.itemsize
    storage = torch.frombuffer(_memory(size), dtype=torch.uint8).untyped_storage()
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return torch.empty(0, dtype=dtype, device="cpu").set_(storage, 0, shape, strides)


def _memory(size: int) -> object:
    """Zeros that are not reserved. Where even those would count against a limit, there is no memory at all."""
    if size <= _MOST_MAPPED:
        return mmap.mmap(-1, size)
    if sys.platform == "linux" and not _is_limited():
        with contextlib.suppress(OSError):
            return mmap.mmap(-1, size, mmap.MAP_PRIVATE | _NO_RESERVE)
    return (ctypes.c_char * size).from_address(_NOWHERE)


def _is_limited() -> bool:
    """Whether the process has a limit on its address space, as by `ulimit -v`."""
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
