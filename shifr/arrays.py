"""Small helpers for tensors and single numbers."""

import math
from typing import TypeVar, cast

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from shifr import compiler

#: Where NumPy arrays are taken as well as tensors.
Array = np.ndarray | Tensor
#: One number. It is a tensor where a gradient is being recorded, and while the compiler records.
Scalar = float | Tensor
#: What a user may give for an array: a tensor, a NumPy array or nested lists.
ArrayLike = Tensor | npt.ArrayLike
#: Where a result is of the same kind as an argument.
SameArray = TypeVar("SameArray", bound=Array)


def compilable(a: Tensor) -> bool:
    """Whether machine code takes this device and dtype."""
    return compiler.ENABLED and a.is_cpu and a.dtype in (torch.float32, torch.float64)


def to_tensor(a: Array) -> Tensor:
    """`a` as a tensor that shares its memory."""
    return torch.from_numpy(a) if isinstance(a, np.ndarray) else a


def to_numpy(a: Array) -> np.ndarray:
    return a if isinstance(a, np.ndarray) else a.numpy(force=True)


def in_words(position: Tensor) -> str:
    """Short enough for an error message."""
    return np.array2string(np.array(position.tolist()), precision=4, threshold=6)


def like(values: ArrayLike, model: SameArray) -> SameArray:
    """`values` in the library, dtype and device of `model`."""
    if isinstance(model, np.ndarray):
        plain = to_numpy(values) if isinstance(values, Tensor) else values
        return cast(SameArray, np.ascontiguousarray(plain, model.dtype))
    return cast(SameArray, torch.as_tensor(values, dtype=model.dtype, device=model.device))


def join(*parts: Tensor) -> Tensor:
    """All entries of the parts, as one vector."""
    return torch.cat([part.ravel() for part in parts])


def columns(*parts: Tensor) -> Tensor:
    """Vectors (M,) and matrices (M, k) side by side."""
    return torch.column_stack(parts)


def row_dot(a: Tensor, b: Tensor) -> Tensor:
    """a_i · b_i for each row i."""
    return (a * b).sum(1)


def exp(a: Scalar) -> Scalar:
    return a.exp() if isinstance(a, Tensor) else math.exp(a)


def tanh(a: Scalar) -> Scalar:
    return a.tanh() if isinstance(a, Tensor) else math.tanh(a)


def smaller(a: float, b: float) -> float:
    """The smaller of two numbers, which may be recorded."""
    return compiler.select(b < a, b, a)


def larger(a: float, b: float) -> float:
    return compiler.select(b > a, b, a)


def within(a: Array, low: float = -math.inf, high: float = math.inf) -> bool:
    """Whether a is finite, and low ≤ a < high, everywhere."""
    if compiler.is_unknown(a):
        compiler.require_within(to_tensor(a), low, high)
        return True
    smallest, largest = (a.min(), a.max()) if isinstance(a, np.ndarray) else a.detach().aminmax()
    return max(low, -1e308) <= smallest.item() and largest.item() < high


def first_outside(a: Array, low: float = -math.inf, high: float = math.inf) -> tuple[int, float]:
    """The first row of `a` that fails `within`, and the entry at fault."""
    values = to_tensor(a).detach().cpu().double().reshape(len(a), -1)
    row, column = (~((values >= max(low, -1e308)) & (values < high))).nonzero()[0].tolist()
    return row, values[row, column].item()
