"""Operations written in simpler ones of torch's, where torch has no such form, or none that compiles well."""

from collections.abc import Callable

import torch
from torch import Tensor


def _upper_triangle(x: Tensor) -> tuple[Tensor, ...]:
    """The pairs i < j of its rows."""
    return tuple(torch.triu_indices(len(x), len(x), 1, device="cpu"))


def _symmetric(x: Tensor, upper: Tensor) -> Tensor:
    half = x.new_zeros(len(x), len(x)).index_put(_upper_triangle(x), upper)
    return half + half.T


DECOMPOSITIONS: dict[str, Callable[..., object]] = {
    "masked_select": lambda x, mask: x[mask.expand_as(x)],
    "masked_scatter": lambda x, mask, new: x.index_put((mask.expand_as(x),), new),
    "_pdist_forward": lambda x, p=2: (x[:, None] - x).norm(p, -1)[_upper_triangle(x)],
    "_pdist_backward": lambda slope, x, p, distances: torch.ops.aten._cdist_backward(
        _symmetric(x, slope), x, x, p, _symmetric(x, distances)
    ),
    "fmax": lambda a, b: torch.where((a >= b) | b.isnan(), a, b),
    "fmin": lambda a, b: torch.where((a <= b) | b.isnan(), a, b),
    "triangular_solve": lambda b, a, upper=True, transpose=False, unitriangular=False: (
        torch.linalg.solve_triangular(
            a.mT if transpose else a, b, upper=upper != transpose, unitriangular=unitriangular
        ),
        a.clone(),
    ),
}
