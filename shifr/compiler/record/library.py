"""Operations for which machine code calls torch's own library.

That is done where the answer is not unique, as for eigenvectors, and where the library is faster, as for a large solve.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shifr.compiler import internals
from shifr.compiler.errors import CheckFailed

_ALWAYS = {"_linalg_svd", "linalg_qr", "linalg_pinv", "linalg_lstsq"}
#: Each with the place of its matrix among its tensors.
_OF_LARGE_MATRICES = {
    **dict.fromkeys(("_linalg_solve_ex", "linalg_inv_ex", "linalg_cholesky_ex", "cholesky_inverse"), 0),
    **dict.fromkeys(("_linalg_det", "_linalg_slogdet", "linalg_lu_solve", "linalg_solve_triangular"), 0),
    **dict.fromkeys(("_linalg_eigh", "linalg_matrix_exp"), 0),
    "cholesky_solve": 1,
}
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm")
#: The most rows of a matrix that machine code factorises itself.
LARGEST_MATRIX = 40
#: A product is torch's if each of its three sizes is at least this, unless an array of it has more entries than that.
_WIDE, _MOST_ENTRIES = 128, 2**24


def is_for_library(name: str, args: Sequence[Any], kwargs: dict[str, Any], tensors: Sequence[Tensor]) -> bool:
    if name in _PRODUCTS:
        left, right = tensors[-2:]
        entries = max(left.numel(), right.numel(), math.prod(left.shape[:-1]) * right.shape[-1])
        return min(*left.shape[-2:], right.shape[-1]) >= _WIDE and entries <= _MOST_ENTRIES
    if name == "_linalg_eigh" and (args[2] if len(args) > 2 else kwargs.get("compute_v", True)):
        return True
    large = name in _OF_LARGE_MATRICES and tensors[_OF_LARGE_MATRICES[name]].shape[-1] > LARGEST_MATRIX
    return large or name in _ALWAYS


class LibraryCall:
    """One operation with its settings, as a function of its tensors. It gives the results that have any entries.

    Where torch raises or reports a failure, the machine code gives up, and the user's code meets that in Python.
    """

    wary = False

    def __init__(self, operation: internals.Operation, args: Any, kwargs: Any, results: Sequence[Tensor]) -> None:
        self._operation, self._shapes = operation, [result.shape for result in results]
        self._reports = operation.overloadpacket.__name__.endswith("_ex")
        self._template = internals.map_tensors(_Slot, (args, kwargs))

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


class _Slot:
    """For a tensor. It gets its recorded order in memory back, since the form of torch's factors depends on that."""

    def __init__(self, tensor: Tensor) -> None:
        self._dtype, self._by_columns = tensor.dtype, tensor.ndim > 1 and not tensor.is_contiguous()

    def filled(self, values: Tensor | float) -> Tensor:
        tensor = torch.as_tensor(values, dtype=self._dtype, device="cpu")
        return tensor.mT.contiguous().mT if self._by_columns else tensor
