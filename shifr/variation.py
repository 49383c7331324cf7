"""The first variation of any objective F(x, w), by autograd. `Functional` and the energies both stand on it."""

from collections.abc import Callable

import torch
from torch import Tensor

from shifr import checks
from shifr.errors import ArgumentError
from shifr.graphs import is_tracked, leaves


def first_variation(objective: Callable[[Tensor, Tensor], Tensor], x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """U_i = ∂F/∂w_i and ∇U_i = (∂F/∂x_i)/w_i. They keep a graph only if someone can use it."""
    recording, tracked = torch.is_grad_enabled(), is_tracked(x) or is_tracked(w)
    with torch.inference_mode(False), torch.enable_grad():
        x, w = x.clone(), w.clone()
        w = torch.where(w == 0, torch.finfo(w.dtype).tiny ** 0.5, w)  # a weightless particle still moves
        x, w = (part if recording and part.requires_grad else part.detach().requires_grad_() for part in (x, w))
        value = checks.result("The objective", objective, x, w)
        if value.numel() != 1 or not value.requires_grad:
            raise ArgumentError(
                "The objective must return one number that autograd can differentiate by x or w, "
                f"not {value!r:.80}. Write it with torch operations, and sum its terms."
            )
        keep = tracked or (recording and any(leaf is not x and leaf is not w for leaf in leaves(value)))
        by_x, by_w = torch.autograd.grad(value, [x, w], None, True, keep, materialize_grads=True)
        gradient = by_x / w[:, None]
    return (by_w, gradient) if keep else (by_w.detach(), gradient.detach())
