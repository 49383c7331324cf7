"""Metrics: the geometry in which particles move.

A metric gives G v, the motion that a velocity field causes, and the coupling c, the force that the metric's
dependence on the positions exerts: x′ = G v/μ and v′ = −γ v − c/μ − ∇U.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from shifr import checks
from shifr.arrays import Array, library, matmul
from shifr.cloud import Cloud
from shifr.kernels import Bandwidth, Kernel, check_bandwidth, check_kernel


class Metric(Protocol):
    """What a flow needs of a metric. Set `takes_numpy = True` if it works on NumPy arrays as well as tensors."""

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        """G v, (M, d)."""

    def coupling(self, cloud: Cloud, v: Array) -> Array | None:
        """c, (M, d), or None where it is zero."""


@dataclass(frozen=True)
class Wasserstein:
    """(G v)_i = v_i and c = 0."""

    takes_numpy: ClassVar[bool] = True

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        return v

    def coupling(self, cloud: Cloud, v: Array) -> None:
        return None


@dataclass(frozen=True)
class KalmanWasserstein:
    """(G v)_i = C v_i and c_i = (Σ_j w_j v_j v_jᵀ)(x_i − m), at a cost of O(M d min(M, d)).

    m = Σ_j w_j x_j, and C = Σ_j w_j (x_j − m)(x_j − m)ᵀ + ridge I.

    Parameters
    ----------
    ridge : float
    printed : bool
        Build the update as the paper prints it: m and c divided by M, the sum in C by M − 1, and c not by μ.
    """

    ridge: float = 0.01
    printed: bool = False
    takes_numpy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.settle(self, ridge=checks.number("ridge", self.ridge, least=0))

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        w = cloud.w / (len(v) - 1) if self.printed else cloud.w
        return _times_second_moment(v, self._deviations(cloud), w) + self.ridge * v

    def coupling(self, cloud: Cloud, v: Array) -> Array:
        w = cloud.w * (cloud.inertia / len(v)) if self.printed else cloud.w
        return _times_second_moment(self._deviations(cloud), v, w)

    def _deviations(self, cloud: Cloud) -> Array:
        x, w = (cloud.x, cloud.w / len(cloud.w)) if self.printed else (cloud.centred, cloud.w)
        return x - library(x).einsum("i,ik->k", w, x)


def _times_second_moment(a: Array, b: Array, w: Array) -> Array:
    """(Σ_j w_j b_j b_jᵀ) a_i for each i, multiplied in the cheaper order."""
    if a.shape[1] <= len(a):
        return matmul(a, matmul(b.T * w, b))
    return matmul(matmul(a, b.T) * w, b)


@dataclass(frozen=True)
class Stein:
    """(G v)_i = Σ_j w_j K(x_i, x_j) v_j and c_i = Σ_j w_j (v_i·v_j) ∇₁K(x_i, x_j).

    Parameters
    ----------
    bandwidth, kernel : optional
        By default those of the smoothing, and without a smoothing "median" and RBF().
    printed : bool
        Build the update as the paper prints it: v_i for v_j in G v, 1/M for w_j, and c not divided by μ.
    """

    bandwidth: Bandwidth | None = None
    kernel: Kernel | None = None
    printed: bool = False
    takes_numpy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            checks.settle(self, bandwidth=check_bandwidth(self.bandwidth))
        if self.kernel is not None:
            check_kernel(self.kernel)

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        gram = cloud.gram(self.kernel, self.bandwidth)
        if self.printed:
            return gram.sum(library(v).full_like(cloud.w, 1 / len(v)))[:, None] * v
        return gram.sum(cloud.w[:, None] * v)

    def coupling(self, cloud: Cloud, v: Array) -> Array:
        w = cloud.inertia / len(v) if self.printed else cloud.w[:, None]
        return cloud.gram(self.kernel, self.bandwidth).gradient(w * v, v)

    def svgd(self, cloud: Cloud) -> Array:
        """x_i′ = Σ_j w_j (K(x_j, x_i) s(x_j) + ∇₁K(x_j, x_i)): −G ∇U, integrated by parts to need no U."""
        gram = cloud.gram(self.kernel, self.bandwidth)
        attraction, slope = gram.sums(cloud.w[:, None] * cloud.density.score, cloud.w)
        return attraction - slope
