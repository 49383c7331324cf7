"""What lets one formula serve both back ends.

The compiled back end holds its numbers in NumPy arrays, whose calls cost a tenth of torch's, and the torch
back end in tensors. Formulas use the operators that the two have in common, and these helpers. The compiled loop runs
the same formulas once on symbols, which pass for arrays and numbers, and makes machine code of what they record.
"""

import math
from types import ModuleType
from typing import TypeVar, cast

import numpy as np
import numpy.typing as npt
import torch

from shifr import codegen
from shifr.codegen.functions import cholesky
from shifr.codegen.graph import LIBRARY, Bundle, Symbol, UntraceableError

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
    if isinstance(a, np.ndarray):
        return np
    return torch if isinstance(a, torch.Tensor) else cast(ModuleType, LIBRARY)


def is_symbol(a: object) -> bool:
    return isinstance(a, Symbol | Bundle)


def compilable(a: torch.Tensor) -> bool:
    """Whether the compiled loops take this device and dtype."""
    return codegen.ENABLED and a.device.type == "cpu" and a.dtype in (torch.float32, torch.float64)


def to_tensor(a: Array) -> torch.Tensor:
    """`a` as a tensor that shares its memory."""
    return torch.from_numpy(a) if isinstance(a, np.ndarray) else a


def to_numpy(a: Array) -> np.ndarray:
    return a if isinstance(a, np.ndarray) else a.detach().cpu().numpy()


def like(values: ArrayLike, model: SameArray) -> SameArray:
    """`values` in the library, dtype and device of `model`."""
    if is_symbol(model):
        if not is_symbol(values):
            raise UntraceableError("an array from elsewhere")
        return cast(SameArray, values)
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
    if is_symbol(parts[0]):
        return cast(Array, Bundle(*cast(tuple[Symbol], parts)))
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
    if is_symbol(a):
        return (a[:, :, None] * b).sum(1)
    if isinstance(a, np.ndarray):
        from shifr.compiled import products

        return products.matmul(a, to_numpy(b))
    return a @ to_tensor(b)


def times_second_moment(a: Array, b: Array, w: Array) -> Array:
    """(Σ_j w_j b_j b_jᵀ) a_i for each i, multiplied in the cheaper order."""
    if is_symbol(a) and a.shape[1] <= 2 * len(a):
        return matmul(a, ((w[:, None] * b)[:, :, None] * b[:, None, :]).sum(0))
    if is_symbol(a):
        raise UntraceableError("more dimensions than particles")
    if a.shape[1] <= len(a):
        return matmul(a, matmul(b.T * w, b))
    return matmul(matmul(a, b.T) * w, b)


def second_moment_root(b: Array, w: Array, ridge: float) -> Array:
    """The upper triangular R with RᵀR = Σ_j w_j b_j b_jᵀ + ridge I, which exists where that is singular too."""
    rows, identity = b * w[:, None] ** 0.5, np.eye(b.shape[1])
    if is_symbol(b):  # NaN where it is singular, and that step is then left to the factorisation below
        lower = cholesky(cast(Symbol, (rows[:, :, None] * rows[:, None, :]).sum(0) + ridge * identity))
        return cast(Array, lower.take(lower.places.T))
    triangle = torch.linalg.qr(to_tensor(library(b).concatenate([rows, like(identity * ridge**0.5, b)])))[1]
    return like(torch.where(triangle.diagonal()[:, None] < 0, -triangle, triangle), b)


def row_dot(a: Array, b: Array) -> Array:
    """a_i · b_i for each row i."""
    return (a * b).sum(1) if is_symbol(a) else library(a).einsum("ik,ik->i", a, b)


def weighted_sum(w: Array, a: Array) -> Array:
    """Σ_i w_i a_i, for rows a_i."""
    return (w[:, None] * a).sum(0) if is_symbol(a) else library(a).einsum("i,ik->k", w, a)


def exp(a: Scalar) -> Scalar:
    return math.exp(a) if isinstance(a, float | int) else a.exp()


def tanh(a: float) -> float:
    return math.tanh(a) if isinstance(a, float | int) else a.tanh()


def floor(a: float) -> float:
    return math.floor(a) if isinstance(a, float | int) else a.graph.map("floor", a)


def choose(condition: bool, then: float, otherwise: float) -> float:
    """An `if` on numbers that can be traced."""
    if isinstance(condition, Symbol):
        return condition.graph.where(condition, then, otherwise)
    return then if condition else otherwise


def least(a: float, b: float) -> float:
    return choose(b < a, b, a)


def most(a: float, b: float) -> float:
    return choose(b > a, b, a)


def within(a: Array, low: float = -1e308, high: float = np.inf) -> bool:
    """Whether low ≤ a < high everywhere, so never with a NaN. By default, whether `a` is finite."""
    smallest, largest = (a.min(), a.max()) if isinstance(a, np.ndarray) else a.detach().aminmax()
    return low <= smallest.item() and largest.item() < high


def first_outside(a: Array, low: float = -1e308, high: float = np.inf) -> tuple[int, float]:
    """The first row of `a` that fails `within`, and the entry at fault."""
    values = to_tensor(a).detach().cpu().double().reshape(len(a), -1)
    row, column = (~((values >= low) & (values < high))).nonzero()[0].tolist()
    return row, values[row, column].item()
