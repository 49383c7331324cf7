"""What lets one formula serve both back ends.

The compiled back end holds its numbers in NumPy arrays, whose calls cost a tenth of torch's, and the torch
back end in tensors. Formulas use the operators that the two have in common, and these helpers.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from shifr.compiled import jit, products
from shifr.compiled.lanes import routine

#: A NumPy array on the compiled back end, a tensor on the torch back end.
Array = Any


def library(a: Array) -> Any:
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


def like(values: Any, model: Array) -> Array:
    """`values` in the library, dtype and device of `model`."""
    if isinstance(model, np.ndarray):
        return np.ascontiguousarray(to_numpy(values) if torch.is_tensor(values) else values, model.dtype)
    return torch.as_tensor(values, dtype=model.dtype, device=model.device)


def copy(a: Array) -> Array:
    return a.copy() if isinstance(a, np.ndarray) else a.clone()


def join(*parts: Array) -> Array:
    """All entries of the parts, as one vector."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, axis=None)
    return torch.cat([part.ravel() for part in parts])


def columns(*parts: Array) -> Array:
    """Vectors (M,) and matrices (M, k) side by side."""
    if len(parts) == 2 and isinstance(parts[0], np.ndarray) and parts[0].ndim == parts[1].ndim == 1:
        pair = np.empty((len(parts[0]), 2), parts[0].dtype)  # at half the cost, in every step of BLOB
        pair[:, 0], pair[:, 1] = parts
        return pair
    return library(parts[0]).concatenate([part if part.ndim == 2 else part[:, None] for part in parts], 1)


def matmul(a: Array, b: Array) -> Array:
    """a @ b for matrices."""
    return products.matmul(a, b) if isinstance(a, np.ndarray) else a @ b


def row_dot(a: Array, b: Array) -> Array:
    """a_i · b_i for each row i."""
    return library(a).einsum("ik,ik->i", a, b)


def fused(formula: Callable[..., Array]) -> Callable[..., Array]:
    """Run a formula over vectors as written for tensors, and compiled into one call for NumPy arrays."""
    compiled = routine(formula)

    @functools.wraps(formula)
    def dispatch(*vectors: Array) -> Array:
        return (compiled if isinstance(vectors[0], np.ndarray) else formula)(*vectors)

    return dispatch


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
