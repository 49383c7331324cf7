"""What lets one formula serve both back ends.

The compiled back end holds its numbers in NumPy arrays, whose calls cost a tenth of torch's, and the torch
back end in tensors. Formulas use the operators that the two have in common, and these helpers.
"""

import math
from types import ModuleType
from typing import TypeVar, cast

import numpy as np
import numpy.typing as npt
import torch

from shifr.compiled import jit, products
from shifr.compiled.lanes import routine

#: A NumPy array on the compiled back end, a tensor on the torch back end.
Array = np.ndarray | torch.Tensor
#: One number. It is a tensor where a gradient is being recorded.
Scalar = float | torch.Tensor
#: What a user may give for an array: a tensor, a NumPy array or nested lists.
ArrayLike = torch.Tensor | npt.ArrayLike
#: Where a result is of the same kind as an argument.
SameArray = TypeVar("SameArray", bound=Array)


def library(a: Array) -> ModuleType:
    """`numpy` or `torch`, for the functions that both spell alike."""
    return np if isinstance(a, np.ndarray) else torch


def compilable(a: torch.Tensor) -> bool:
    """Whether the compiled loops take this device and dtype."""
    return jit.ENABLED and a.device.type == "cpu" and a.dtype in (torch.float32, torch.float64)


def to_tensor(a: Array) -> torch.Tensor:
    """`a` as a tensor that shares its memory."""
    return torch.from_numpy(a) if isinstance(a, np.ndarray) else a


def to_numpy(a: Array) -> np.ndarray:
    return a if isinstance(a, np.ndarray) else a.detach().cpu().numpy()


def like(values: ArrayLike, model: SameArray) -> SameArray:
    """`values` in the library, dtype and device of `model`."""
    if isinstance(model, np.ndarray):
        plain = to_numpy(values) if isinstance(values, torch.Tensor) else values
        return cast(SameArray, np.ascontiguousarray(plain, model.dtype))
    return cast(SameArray, torch.as_tensor(values, dtype=model.dtype, device=model.device))


def copy(a: SameArray) -> SameArray:
    return cast(SameArray, a.copy() if isinstance(a, np.ndarray) else a.clone())


def zeros_like(a: SameArray) -> SameArray:
    return cast(SameArray, library(a).zeros_like(a))


def join(*parts: Array) -> Array:
    """All entries of the parts, as one vector."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, axis=None)
    return torch.cat([to_tensor(part).ravel() for part in parts])


def columns(*parts: Array) -> Array:
    """Vectors (M,) and matrices (M, k) side by side."""
    if len(parts) == 2 and isinstance(parts[0], np.ndarray) and parts[0].ndim == parts[1].ndim == 1:
        pair = np.empty((len(parts[0]), 2), parts[0].dtype)  # at half the cost, in every step of BLOB
        pair[:, 0], pair[:, 1] = parts
        return pair
    return library(parts[0]).concatenate([part if part.ndim == 2 else part[:, None] for part in parts], 1)


def matmul(a: Array, b: Array) -> Array:
    """a @ b for matrices."""
    return products.matmul(a, to_numpy(b)) if isinstance(a, np.ndarray) else a @ to_tensor(b)


def row_dot(a: Array, b: Array) -> Array:
    """a_i · b_i for each row i."""
    return library(a).einsum("ik,ik->i", a, b)


def exp(a: Scalar) -> Scalar:
    return math.exp(a) if isinstance(a, float | int) else a.exp()


def weighted_sum(w: Array, a: Array) -> Array:
    """Σ_i w_i a_i, for rows a_i."""
    return library(a).einsum("i,ik->k", w, a)


@routine
def _within(a: np.ndarray, low: float, high: float) -> bool:
    entries, inside = a.ravel(), True
    for k in range(len(entries)):
        inside &= (entries[k] >= low) & (entries[k] < high)
    return inside


def within(a: Array, low: float = -1e308, high: float = np.inf) -> bool:
    """Whether low ≤ a < high everywhere, so never with a NaN. By default, whether `a` is finite."""
    if isinstance(a, np.ndarray) and jit.ENABLED:
        return _within(a, low, high)
    least, most = to_tensor(a).detach().aminmax()
    return low <= least.item() and most.item() < high


def first_outside(a: Array, low: float = -1e308, high: float = np.inf) -> tuple[int, float]:
    """The first row of `a` that fails `within`, and the entry at fault."""
    values = to_tensor(a).detach().cpu().double().reshape(len(a), -1)
    row, column = (~((values >= low) & (values < high))).nonzero()[0].tolist()
    return row, values[row, column].item()
