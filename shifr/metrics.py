"""Metrics: the geometry in which particles move.

A metric gives G v, the motion that a velocity field causes, and the coupling c, the force that the metric's
dependence on the positions exerts: x′ = G v/μ and v′ = −γ v − c/μ − ∇U.
"""

from dataclasses import dataclass

from shifr import checks
from shifr.arrays import (
    Array,
    library,
    matmul,
    second_moment_root,
    times_second_moment,
    weighted_sum,
    zeros_like,
)
from shifr.bandwidths import Bandwidth, check_bandwidth
from shifr.cloud import Cloud
from shifr.kernels import Kernel, check_kernel
from shifr.parts import Part


class Metric(Part):
    """What a flow needs of a metric."""

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        """G v, (M, d)."""
        raise NotImplementedError

    def coupling(self, cloud: Cloud, v: Array) -> Array | None:
        """c, (M, d), or None where it is zero."""
        return None

    def root(self, cloud: Cloud, normal: Array) -> Array:
        """√G applied to standard normal draws (M, d). `Langevin` needs it."""
        raise NotImplementedError

    def divergence(self, cloud: Cloud) -> Array:
        """The divergence of G in each particle's own position, (M, d), which `Langevin` adds to the drift."""
        raise NotImplementedError


@dataclass(frozen=True)
class Wasserstein(Metric):
    """(G v)_i = v_i and c = 0."""

    takes_numpy = True

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        return v

    def root(self, cloud: Cloud, normal: Array) -> Array:
        return normal

    def divergence(self, cloud: Cloud) -> Array:
        return zeros_like(cloud.x)


@dataclass(frozen=True)
class KalmanWasserstein(Metric):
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
    takes_numpy = True

    def __post_init__(self) -> None:
        checks.settle(self, ridge=checks.number("ridge", self.ridge, least=0))

    def velocity(self, cloud: Cloud, v: Array) -> Array:
        w = cloud.w / (len(v) - 1) if self.printed else cloud.w
        return times_second_moment(v, self._deviations(cloud), w) + self.ridge * v

    def coupling(self, cloud: Cloud, v: Array) -> Array:
        w = cloud.w * (cloud.inertia / len(v)) if self.printed else cloud.w
        return times_second_moment(self._deviations(cloud), v, w)

    def root(self, cloud: Cloud, normal: Array) -> Array:
        return matmul(normal, second_moment_root(self._deviations(cloud), cloud.w, self.ridge))

    def divergence(self, cloud: Cloud) -> Array:
        """(d + 1)(x − m)/M, for equal weights."""
        count, dim = cloud.x.shape
        return self._deviations(cloud) * ((dim + 1) / count)

    def _deviations(self, cloud: Cloud) -> Array:
        x, w = (cloud.x, cloud.w / len(cloud.w)) if self.printed else (cloud.centred, cloud.w)
        return x - weighted_sum(w, x)


@dataclass(frozen=True)
class Stein(Metric):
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
    takes_numpy = True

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
