"""Operations for which machine code calls torch's own library.

That is done where the answer is not unique, as for eigenvectors, and where the library is faster, as for a large solve.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.costs import costs_of_library
from shifr.compiler.errors import CheckFailed
from shifr.compiler.record.writer import Writer

_ALWAYS = {"_linalg_svd", "linalg_qr", "linalg_pinv", "linalg_lstsq"}
_ITERATIVE = ("_linalg_eigh", "linalg_matrix_exp")
#: Each with the place of its matrix among its tensors.
_OF_LARGE_MATRICES = {
    **dict.fromkeys(("_linalg_solve_ex", "linalg_inv_ex", "linalg_cholesky_ex", "cholesky_inverse"), 0),
    **dict.fromkeys(("_linalg_det", "_linalg_slogdet", "linalg_lu_solve", "linalg_solve_triangular"), 0),
    **dict.fromkeys(_ITERATIVE, 0),
    "cholesky_solve": 1,
}
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm")
_NAMES = {*_ALWAYS, *_OF_LARGE_MATRICES, *_PRODUCTS}
#: The most rows of a matrix that machine code factorises itself, and the same if each particle has its own.
_LARGEST_MATRIX, _LARGEST_IN_LANES = 40, 300
#: A product is torch's if each of its three sizes is at least this, unless an array of it has more entries than that.
_WIDE, _MOST_ENTRIES = 192, 2**24
#: It also is if a fixed matrix in it has so many rows and columns, or if it sums such wide rows over the particles.
_WIDE_IF_FIXED, _WIDE_ROWS = 256, 40


def is_for_library(name: str, args: Sequence[Any], kwargs: dict[str, Any], writer: Writer) -> bool:
    if name not in _NAMES:
        return False
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if name in _PRODUCTS:
        left, right = tensors[-2:]
        entries = max(left.numel(), right.numel(), math.prod(left.shape[:-1]) * right.shape[-1])
        (rows, inner), columns = left.shape[-2:], right.shape[-1]
        fixed = any(min(each.shape[-2:]) >= _WIDE_IF_FIXED and not writer.follows(each) for each in (left, right))
        over_particles = inner == writer.particles >= _WIDE and inner not in (rows, columns)
        moments = over_particles and _WIDE_ROWS <= min(rows, columns) <= max(rows, columns) <= 4 * _WIDE
        return (min(rows, inner, columns) >= _WIDE or fixed or moments) and entries <= _MOST_ENTRIES
    if name == "_linalg_eigh" and (args[2] if len(args) > 2 else kwargs.get("compute_v", True)):
        return True
    if name in _ALWAYS:
        return True
    shape = tensors[_OF_LARGE_MATRICES[name]].shape
    in_lanes = len(shape) > 2 and shape[0] == writer.particles >= 8 and name not in _ITERATIVE
    return shape[-1] > (_LARGEST_IN_LANES if in_lanes else _LARGEST_MATRIX)


class LibraryCall:
    """One operation with its settings, as a function of those of its tensors that vary.

    It gives the results that have any entries. Where torch raises or reports a failure, the machine code gives up, and
    the user's code meets that in Python.
    """

    wary = False

    def __init__(self, operation: internals.Operation, given: Any, results: Sequence[Tensor], writer: Writer) -> None:
        self._operation, self._shapes = operation, [result.shape for result in results]
        self.costs = costs_of_library([*filter(torch.is_tensor, internals.tree_leaves(given)), *results])
        self._reports = operation.overloadpacket.__name__.endswith("_ex")
        self._template = internals.map_tensors(
            lambda each: _Slot(each) if writer.follows(each) else _fixed(each, writer), given
        )

    def __call__(self, *given: Tensor | float) -> list[Tensor]:
        values = iter(given)
        args, kwargs = internals.tree_map(
            lambda leaf: leaf.filled(next(values)) if isinstance(leaf, _Slot) else leaf, self._template
        )
        try:
            found = self._operation(*args, **kwargs)
        except RuntimeError as error:
            raise CheckFailed from error
        results = [found] if isinstance(found, Tensor) else found
        if [result.shape for result in results] != self._shapes or (self._reports and results[-1].any()):
            raise CheckFailed
        return [result for result in results if result.numel()]

    in_python = __call__

    def compiled_for(self, signature: object) -> None:
        return None


def _fixed(tensor: Tensor, writer: Writer) -> Tensor:
    copy = tensor.detach().clone()
    if writer.prologue is not None and writer.prologue.follows(tensor):
        writer.prologue.capture(tensor, copy.numpy(), np.asarray)
    return copy


class _Slot:
    """The place of a tensor among the arguments.

    It gets its recorded order in memory back, since the form of torch's factors depends on that.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._dtype, self._by_columns = tensor.dtype, tensor.ndim > 1 and not tensor.is_contiguous()

    def filled(self, values: Tensor | float) -> Tensor:
        tensor = torch.as_tensor(values, dtype=self._dtype, device="cpu")
        return tensor.mT.contiguous().mT if self._by_columns else tensor
