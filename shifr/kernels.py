"""Kernels K(a, b) = φ(|a − b|²/h), and the rules for their bandwidth h.

Every derivative of φ is a power of K: φ⁽ⁿ⁺¹⁾ = `ratio(n)` K^`climb` φ⁽ⁿ⁾. So one table of K serves the
kernel and all its derivatives.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from shifr import checks
from shifr.errors import ArgumentError

#: "nearest", "median" or h itself.
Bandwidth = str | float


@dataclass(frozen=True)
class RBF:
    """The Gaussian kernel, exp(−|a − b|²/h)."""

    climb: ClassVar[int] = 0

    def profile(self, q: torch.Tensor) -> torch.Tensor:
        return torch.exp(-q)

    def ratio(self, order: int) -> float:
        return -1.0


@dataclass(frozen=True)
class IMQ:
    """The inverse multiquadric kernel, (1 + |a − b|²/h)^(−1/2), whose tails are heavy."""

    climb: ClassVar[int] = 2

    def profile(self, q: torch.Tensor) -> torch.Tensor:
        return torch.rsqrt(1 + q)

    def ratio(self, order: int) -> float:
        return -0.5 - order


Kernel = RBF | IMQ


def check_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise ArgumentError(f"kernel must be shifr.RBF() or shifr.IMQ(), not {kernel!r}.")
    return kernel


def check_bandwidth(bandwidth: Any) -> Bandwidth:
    if isinstance(bandwidth, str):
        return checks.choice("bandwidth rule", bandwidth, ["nearest", "median"])
    return checks.number("bandwidth", bandwidth, above=0)
