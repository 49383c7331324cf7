"""Kernels K(a, b) = φ(q), with q = |a − b|²/h. A kernel is its profile φ."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from shifr import checks
from shifr.devices import finest_dtype
from shifr.errors import ArgumentError
from shifr.graphs import leaves
from shifr.parts import Part

#: φ⁽ⁿ⁾(0) is extrapolated in √q from these points, with the weights of a cubic through them.
_NODES, _WEIGHTS = (5e-4, 1e-3, 1.5e-3, 2e-3), (4.0, -6.0, 4.0, -1.0)
#: Below this q, autograd's second derivative of a function of √q is all rounding.
_COINCIDENT = 1e-12


class Kernel(Part):
    """What a flow needs of a kernel."""

    def profile(self, q: Tensor) -> Tensor:
        """φ, entry by entry, in torch. Its derivatives come from autograd."""
        raise NotImplementedError


class PowerKernel(Kernel):
    """A kernel whose derivatives are powers of itself: φ⁽ⁿ⁺¹⁾ = `ratio(n)` φ^`power` φ⁽ⁿ⁾.

    So one table of K serves all its derivatives. That does not hold for a subclass with another profile, for which
    `takes_numpy` is false.
    """

    power: ClassVar[int]

    def ratio(self, order: int) -> float:
        raise NotImplementedError

    def _derivative(self, value: Tensor, order: int) -> tuple[Tensor, float]:
        """φ⁽ⁿ⁾ from the value of φ, as a tensor and a factor."""
        return value ** (1 + self.power * order) if self.power else value, math.prod(map(self.ratio, range(order)))

    @property
    def takes_numpy(self) -> bool:  # type: ignore[override]
        own = RBF.profile if isinstance(self, RBF) else IMQ.profile
        return type(self).profile is own and "profile" not in vars(self)


@dataclass(frozen=True)
class RBF(PowerKernel):
    """The Gaussian kernel, K(a, b) = exp(−|a − b|²/h), for points a and b of shape (d,) and the bandwidth h.

    Examples
    --------
    >>> shifr.RBF().profile(torch.tensor([0.0, 1.0]))  # of q = |a − b|²/h
    tensor([1.0000, 0.3679])
    """

    power: ClassVar[int] = 0

    def profile(self, q: Tensor) -> Tensor:
        return torch.exp(-q)

    def ratio(self, order: int) -> float:
        return -1.0


@dataclass(frozen=True)
class IMQ(PowerKernel):
    """The inverse multiquadric kernel, K(a, b) = (1 + |a − b|²/h)^(−1/2), for points of shape (d,).

    Its tails are heavy, so distant particles still feel each other.

    Examples
    --------
    >>> shifr.IMQ().profile(torch.tensor([0.0, 3.0]))  # of q = |a − b|²/h
    tensor([1.0000, 0.5000])
    """

    power: ClassVar[int] = 2

    def profile(self, q: Tensor) -> Tensor:
        return torch.rsqrt(1 + q)

    def ratio(self, order: int) -> float:
        return -0.5 - order


def has_closed_form(kernel: object) -> bool:
    return isinstance(kernel, PowerKernel) and kernel.takes_numpy


def check_kernel(kernel: Kernel) -> Kernel:
    checks.provides("kernel", kernel, ["profile"], "shifr.RBF(), or any with a method profile(q)")
    return kernel


def derivative(kernel: Kernel, q: Tensor, order: int, at_zero: bool = True) -> Tensor:
    """φ⁽ⁿ⁾(q), and where q = 0 its limit, or without `at_zero` zero.

    A profile such as Matérn's is a function of √q. Autograd gives NaN for it at 0, and noise nearby.
    """
    if isinstance(kernel, PowerKernel) and has_closed_form(kernel):
        return torch.mul(*kernel._derivative(kernel.profile(q), order))
    coincident = q <= (_COINCIDENT if order > 1 else 0)
    values = _by_autograd(kernel, q.masked_fill(coincident, 1.0), order)
    return torch.where(coincident, _limit_at_zero(kernel, order, q) if at_zero else 0.0, values)


def _limit_at_zero(kernel: Kernel, order: int, like: Tensor) -> Tensor:
    nodes = torch.tensor([0.0, *_NODES], dtype=finest_dtype(like.device), device=like.device)
    near = _by_autograd(kernel, nodes[1:].square(), order)
    limit = near @ near.new_tensor(_WEIGHTS)
    direct = _by_autograd(kernel, nodes[:1], order)[0]
    if torch.isclose(direct, limit, rtol=1e-6) or (order == 0 and direct.isfinite()):
        return (direct.detach() + (limit - limit.detach())).to(like)  # a gradient through √0 would be NaN
    if abs(near[0]) <= 1.2 * abs(near[-1]):
        return limit.to(like)
    if order > 1:  # it only ever multiplies |a − b|²
        return like.new_zeros(())
    raise ArgumentError(
        f"The {'slope' if order else 'value'} of {type(kernel).__name__}.profile is unbounded at q = 0. "
        + ("KSDD and ksd need a twice differentiable kernel, such as Matérn 3/2." if order else "Soften it there.")
    )


def _by_autograd(kernel: Kernel, q: Tensor, order: int) -> Tensor:
    """A kernel's derivative by autograd, in double precision, where the device has it, and with a graph only if someone
    can use it.
    """
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        tracked = recording and q.requires_grad
        point = q.to(finest_dtype(q.device), copy=True)
        point = point if tracked else point.detach().requires_grad_()
        values = checks.result(f"{type(kernel).__name__}.profile", kernel.profile, point, shape=tuple(q.shape))
        if not values.requires_grad:
            raise ArgumentError(f"{type(kernel).__name__}.profile is not differentiable. Write it in torch.")
        keep = tracked or (recording and any(leaf is not point for leaf in leaves(values)))
        for _ in range(order):
            slope = torch.autograd.grad(values.sum(), point, create_graph=True, allow_unused=True)[0]
            values = 0 * point if slope is None else slope + 0 * point  # a constant can be differentiated again
    return (values if keep else values.detach()).to(q)
