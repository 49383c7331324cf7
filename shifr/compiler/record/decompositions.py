"""Operations written in simpler ones of torch's, where torch has no such form, or none that compiles well."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shifr.compiler import internals


def _upper_triangle(x: Tensor) -> tuple[Tensor, ...]:
    """The pairs i < j of its rows."""
    return tuple(torch.triu_indices(len(x), len(x), 1, device="cpu"))


def _symmetric(x: Tensor, upper: Tensor) -> Tensor:
    half = x.new_zeros(len(x), len(x)).index_put(_upper_triangle(x), upper)
    return half + half.T


def _attention_logits(
    query: Tensor, key: Tensor, is_causal: bool = False, attn_mask: Tensor | None = None, scale: float | None = None
) -> tuple[Tensor, float]:
    """The logits of attention, and their scale."""
    scale = query.shape[-1] ** -0.5 if scale is None else scale
    logits = query @ key.mT * scale
    if is_causal:
        logits = logits.masked_fill(torch.ones(logits.shape[-2:], dtype=torch.bool, device="cpu").triu(1), -math.inf)
    return logits if attn_mask is None else logits + attn_mask, scale


def _attention(
    query: Tensor, key: Tensor, value: Tensor, dropout_p: float = 0.0, *rest: Any, **options: Any
) -> tuple[Tensor, Tensor]:
    """torch has this operation only without dropout."""
    logits, _ = _attention_logits(query, key, *rest, **options)
    totals = logits.logsumexp(-1)
    totals = totals.masked_fill(totals == -math.inf, 0.0)  # a row that is masked throughout gives zero
    return (logits - totals[..., None]).exp() @ value, totals


def _attention_backward(
    slope: Tensor, query: Tensor, key: Tensor, value: Tensor, result: Tensor, totals: Tensor, *rest: Any, **options: Any
) -> tuple[Tensor, Tensor, Tensor]:
    logits, scale = _attention_logits(query, key, *rest[1:], **options)
    shares = (logits - totals[..., None]).exp()
    by_logits = scale * shares * (slope @ value.mT - (slope * result).sum(-1, keepdim=True))
    return by_logits @ key, by_logits.mT @ query, shares.mT @ slope


def _interpolation_backward(slope: Tensor, size: list[int], shape: list[int], *options: Any) -> Tensor:
    """The interpolation is a matrix, whose rows it makes of the unit vectors."""
    units = torch.eye(shape[-1], dtype=slope.dtype, device="cpu")[None]
    matrix: Tensor = torch.ops.aten.upsample_linear1d(units, size, *options)[0]
    return slope @ matrix.T


def _max_pool(
    x: Tensor, size: list[int], stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil_mode: bool = False
) -> tuple[Tensor, Tensor]:
    """An image of the places, counted from 1, shows which entries each window has. The padding there is 0."""
    if ceil_mode:
        raise NotImplementedError("the compiler does not know pooling with ceil_mode")
    window, steps, margins, gaps = (np.resize(each, 2).tolist() for each in (size, stride or size, padding, dilation))
    image = torch.arange(1, 1 + x.shape[-2] * x.shape[-1], dtype=torch.float64, device="cpu").view(1, *x.shape[-2:])
    places = torch.nn.functional.unfold(image, window, gaps, margins, steps).T.long() - 1
    shape = (*x.shape[:-2], *torch.nn.functional.max_pool2d(image, window, steps, margins, gaps).shape[1:])
    values, chosen = x.flatten(-2)[..., places].masked_fill(places < 0, -math.inf).max(-1)
    return values.reshape(shape), places[torch.arange(len(places), device="cpu"), chosen].reshape(shape)


def _max_pool_backward(slope: Tensor, x: Tensor, *options: Any) -> Tensor:
    return torch.zeros_like(x).flatten(-2).scatter_add(-1, options[-1].flatten(-2), slope.flatten(-2)).view(x.shape)


#: These serve where this version of torch has no form of its own.
FOR_OLDER_TORCH: dict[str, Callable[..., object]] = {
    "max_pool2d_with_indices": _max_pool,
    "max_pool2d_with_indices_backward": _max_pool_backward,
}
DECOMPOSITIONS: dict[str, Callable[..., object]] = {
    "masked_select": lambda x, mask: x[mask.expand_as(x)],
    "masked_scatter": lambda x, mask, new: x.index_put((mask.expand_as(x),), new),
    "_pdist_forward": lambda x, p=2: (x[:, None] - x).norm(p, -1)[_upper_triangle(x)],
    "_pdist_backward": lambda slope, x, p, distances: internals.distances_backward(
        _symmetric(x, slope), x, x, p, _symmetric(x, distances)
    ),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_flash_attention_for_cpu_backward": _attention_backward,
    "upsample_linear1d_backward": _interpolation_backward,
    "fmax": lambda a, b: torch.where((a >= b) | b.isnan(), a, b),
    "fmin": lambda a, b: torch.where((a <= b) | b.isnan(), a, b),
    "triangular_solve": lambda b, a, upper=True, transpose=False, unitriangular=False: (
        torch.linalg.solve_triangular(
            a.mT if transpose else a, b, upper=upper != transpose, unitriangular=unitriangular
        ),
        a.clone(),
    ),
}
