"""Naming the observation that leaves a model without density."""

from typing import NamedTuple

import torch
from torch import Tensor

from shifr.targets.supports import Breach, elementwise


class Culprit(NamedTuple):
    """A value outside a support, in words. It is `fixed` if neither of the two depends on a parameter."""

    words: str
    fixed: bool


def culprits(log_density: Tensor, breaches: list[Breach]) -> list[Culprit]:
    """The breaches that count. One that is masked, or that a mixture explains, has no share in the gradient."""
    if not breaches or not log_density.requires_grad:
        return []
    shares = torch.autograd.grad(log_density, [breach.terms for breach in breaches], allow_unused=True)
    found = []
    for breach, share in zip(breaches, shares, strict=True):
        places = [] if share is None else (~breach.valid & (share != 0)).nonzero().tolist()
        if places:
            found.append(Culprit(_in_words(breach, places), _is_fixed(breach)))
    return found


def _is_fixed(breach: Breach) -> bool:
    bounds = vars(elementwise(breach.support)).values()
    return not any(torch.is_tensor(part) and part.requires_grad for part in (breach.value, *bounds))


def _in_words(breach: Breach, places: list[list[int]]) -> str:
    distribution, place = breach.distribution, places[0]
    value = breach.value.detach().expand(breach.valid.shape + distribution.event_shape)[tuple(place)]
    shown = f"{value.item():g}" if value.ndim == 0 else f"{value.tolist()!s:.80}"
    site = "" if breach.site is None else f" of the site {breach.site!r}"
    index = f" at index {place}" if place else ""
    support = type(elementwise(breach.support)).__name__.lstrip("_")
    return f"the value {shown}{index}{site} is outside the support of {type(distribution).__name__} ({support})"
