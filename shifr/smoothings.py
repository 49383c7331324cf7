"""Smoothings: the first variation U of the objective at weighted particles.

Throughout, s = ∇log π and ρ(x) = Σ_j w_j K(x, x_j). ∇U differentiates in the argument alone: the particles
and the bandwidth are held still.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from shifr import checks
from shifr.arrays import Array, columns, library, row_dot
from shifr.cloud import Cloud
from shifr.kernels import RBF, Bandwidth, Kernel, check_bandwidth, check_kernel


class Smoothing(Protocol):
    """What a flow needs of a smoothing.

    Optional attributes: `kernel` and `bandwidth`, for `cloud.gram()`; `curvature = True` if it calls
    `cloud.density.hessian_product`; `takes_numpy = True` if it works on NumPy arrays as well as tensors.
    """

    def variation(self, cloud: Cloud) -> tuple[Array, Array]:
        """U (M,) and ∇U (M, d) at the particles."""


@dataclass(frozen=True)
class _KernelSmoothing:
    bandwidth: Bandwidth = "nearest"
    kernel: Kernel = field(default_factory=RBF)
    takes_numpy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.settle(self, bandwidth=check_bandwidth(self.bandwidth), kernel=check_kernel(self.kernel))


class GFSD(_KernelSmoothing):
    """U(x) = −log π(x) + log ρ(x), for the KL divergence.

    Parameters
    ----------
    bandwidth : "nearest", "median" or a number
    kernel : RBF() or IMQ()
    """

    def variation(self, cloud: Cloud) -> tuple[Array, Array]:
        rho, slope = cloud.gram().sums(cloud.w, cloud.w)
        return library(rho).log(rho) - cloud.density.log_prob, slope / rho[:, None] - cloud.density.score


class Blob(_KernelSmoothing):
    """U(x) = −log π(x) + log ρ(x) + Σ_j w_j K(x, x_j)/ρ(x_j), for the KL divergence. Parameters as `GFSD`."""

    def variation(self, cloud: Cloud) -> tuple[Array, Array]:
        gram, w = cloud.gram(), cloud.w
        rho = gram.sum(w)
        share = w / rho
        # ∇₁K_ij has the coefficient w_j/ρ_i + w_j/ρ_j.
        extra, repulsion = gram.sums(share, columns(w, share), columns(1 / rho, rho / rho))
        return library(rho).log(rho) + extra - cloud.density.log_prob, repulsion - cloud.density.score


class KSDD(_KernelSmoothing):
    """U(x) = Σ_j w_j k_π(x_j, x), for the kernel Stein discrepancy. Parameters as `GFSD`.

    With δ = x_i − x_j, and primes for derivatives of K by |δ|², the Stein kernel is

        k_π(x_j, x_i) = K s_i·s_j + 2 K′ ((s_j − s_i)·δ − d) − 4 K″ |δ|².
    """

    curvature: ClassVar[bool] = True

    def variation(self, cloud: Cloud) -> tuple[Array, Array]:
        x, s, w, gram = cloud.centred, cloud.density.score, cloud.w[:, None], cloud.gram()
        dim, one = x.shape[1], library(w).ones_like(w)
        sx, xx = row_dot(s, x)[:, None], row_dot(x, x)[:, None]
        # The brackets of the three terms, each as left_i · right_j; the first is s_i · s_j.
        left1, right1 = columns(x, s, -dim - sx, -one), w * columns(s, x, one, sx)
        left2, right2 = columns(-2 * x, xx, one), w * columns(x, one, xx)
        ks, through_k0 = gram.sums(w * s, w * s, s)
        sums1, through_k1 = gram.sums(right1, right1, left1, order=1)
        sums2, through_k2 = gram.sums(right2, right2, left2, order=2)
        potential = row_dot(s, ks) + 2 * row_dot(left1, sums1) - 4 * row_dot(left2, sums2)

        # ∇U differentiates K, which the sums above have done, and then the brackets, in x_i and in s_i.
        k1s, k1x, k1 = sums1[:, :dim], sums1[:, dim : 2 * dim], sums1[:, 2 * dim, None]
        k2x, k2 = sums2[:, :dim], sums2[:, dim, None]
        through_x = 2 * (k1s - k1 * s) - 8 * (k2 * x - k2x)
        through_s = cloud.density.hessian_product(ks - 2 * (k1 * x - k1x))
        return potential, through_k0 + 2 * through_k1 - 4 * through_k2 + through_x + through_s
