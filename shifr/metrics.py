"""Metrics: the geometry in which particles move.

A metric gives G v, the motion that a velocity field causes, and the coupling c, the force that the metric's
dependence on the positions exerts: x′ = G v/μ and v′ = −γ v − c/μ − ∇U.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from shifr import checks, compiler
from shifr.bandwidths import Bandwidth, check_bandwidth
from shifr.cloud import Cloud
from shifr.kernels import Kernel, check_kernel
from shifr.numpy_parts import plain_torch
from shifr.parts import Part

_BLOCK = 128  # columns of the covariance's root that are found at once


class Metric(Part):
    """What a flow needs of a metric."""

    def velocity(self, cloud: Cloud, v: Tensor) -> Tensor:
        """G v, (M, d)."""
        raise NotImplementedError

    def coupling(self, cloud: Cloud, v: Tensor) -> Tensor | None:
        """c, (M, d), or None where it is zero."""
        return None

    def root(self, cloud: Cloud, normal: Tensor) -> Tensor:
        """√G applied to standard normal draws (M, d). `Langevin` needs it."""
        raise NotImplementedError

    def divergence(self, cloud: Cloud) -> Tensor:
        """The divergence of G in each particle's own position, (M, d), which `Langevin` adds to the drift."""
        raise NotImplementedError


@dataclass(frozen=True)
class Wasserstein(Metric):
    """The metric in which each particle moves by its own velocity.

        (G v)_i = v_i        c_i = 0

    v, G v and c have the shape (M, d).

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, shifr.Wasserstein(), damping=2.0)
    >>> shifr.solve(flow, [-2.0, 3.0], 20.0).final.x.ravel().numpy().round(2)
    array([-0.73,  0.73])
    """

    takes_numpy = True

    @plain_torch
    def velocity(self, cloud: Cloud, v: Tensor) -> Tensor:
        return v

    @plain_torch
    def root(self, cloud: Cloud, normal: Tensor) -> Tensor:
        return normal

    @plain_torch
    def divergence(self, cloud: Cloud) -> Tensor:
        return torch.zeros_like(cloud.x)


@dataclass(frozen=True)
class KalmanWasserstein(Metric):
    """The metric that scales each move by the covariance of the particles.

        (G v)_i = C v_i        c_i = (Σ_j w_j v_j v_jᵀ)(x_i − m)

    Here m = Σ_j w_j x_j and C = Σ_j w_j (x_j − m)(x_j − m)ᵀ + ridge I. v, G v and c have the shape (M, d), and the cost
    is O(M d min(M, d)).

    Parameters
    ----------
    ridge : float
    printed : bool
        Build the update as the paper prints it: m and c divided by M, the sum in C by M − 1, and c not by μ.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, shifr.KalmanWasserstein())
    >>> shifr.solve(flow, [-2.0, 3.0], 20.0).final.x.ravel().numpy().round(2)
    array([-0.73,  0.73])
    """

    ridge: float = 0.01
    printed: bool = False
    takes_numpy = True

    def __post_init__(self) -> None:
        checks.settle(self, ridge=checks.number("ridge", self.ridge, least=0))

    @plain_torch
    def velocity(self, cloud: Cloud, v: Tensor) -> Tensor:
        w = cloud.w / (len(v) - 1) if self.printed else cloud.w
        return _times_second_moment(v, self._deviations(cloud), w) + self.ridge * v

    @plain_torch
    def coupling(self, cloud: Cloud, v: Tensor) -> Tensor:
        w = cloud.w * (cloud.inertia / len(v)) if self.printed else cloud.w
        return _times_second_moment(self._deviations(cloud), v, w)

    @plain_torch
    def root(self, cloud: Cloud, normal: Tensor) -> Tensor:
        return _times_root(normal, self._deviations(cloud) * cloud.w[:, None].sqrt(), self.ridge)

    @plain_torch
    def divergence(self, cloud: Cloud) -> Tensor:
        """(d + 1)(x − m)/M, for equal weights."""
        count, dim = cloud.x.shape
        return self._deviations(cloud) * ((dim + 1) / count)

    def _deviations(self, cloud: Cloud) -> Tensor:
        x, w = (cloud.x, cloud.w / len(cloud.w)) if self.printed else (cloud.centred, cloud.w)
        return x - w @ x


def _times_second_moment(a: Tensor, b: Tensor, w: Tensor) -> Tensor:
    """(Σ_j w_j b_j b_jᵀ) a_i for each i, multiplied in the cheaper order."""
    return a @ ((b.T * w) @ b) if a.shape[1] <= len(a) else (a @ b.T * w) @ b


def _times_root(a: Tensor, rows: Tensor, ridge: float) -> Tensor:
    """a R, for the upper triangular R with RᵀR = rowsᵀ rows + ridge I, which exists where that is singular too.

    R is found a block of columns at a time, so the cost is linear in their number. What the blocks so far have left of
    the rows is `left @ rows`, and what they add to the later columns of the result is `carried @ rows`.
    """
    count, width = len(rows), max(len(rows), _BLOCK)
    if rows.shape[1] <= width:
        return a @ _triangle(rows, ridge, rows.shape[1])
    left, carried, found = torch.eye(count, dtype=a.dtype, device=a.device), a.new_zeros(len(a), count), []
    for part, block in zip(a.split(width, 1), rows.split(width, 1), strict=True):
        size = block.shape[1]
        triangle = _triangle(torch.cat([left @ block, left], 1), ridge, size)
        found.append(part @ triangle[:size, :size] + carried @ block)
        left, carried = triangle[size:, size:], carried + part @ triangle[:size, size:]
    return torch.cat(found, 1)


def _triangle(rows: Tensor, ridge: float, size: int) -> Tensor:
    """The upper triangular R with RᵀR = rowsᵀ rows, plus the ridge in the first `size` entries of the diagonal."""
    identity = torch.eye(size, rows.shape[1], dtype=rows.dtype, device=rows.device)
    if compiler.is_recording() and size == rows.shape[1]:  # machine code gives up where it is singular
        return torch.linalg.cholesky_ex(rows.T @ rows + ridge * identity, upper=True)[0]
    triangle = torch.linalg.qr(torch.cat([rows, identity * ridge**0.5]))[1]
    return torch.where(triangle.diagonal()[:, None] < 0, -triangle, triangle)


@dataclass(frozen=True)
class Stein(Metric):
    """The metric that averages each move with those of the neighbours. Without a smoothing it gives SVGD.

        (G v)_i = Σ_j w_j K(x_i, x_j) v_j        c_i = Σ_j w_j (v_i·v_j) ∇₁K(x_i, x_j)

    v, G v and c have the shape (M, d).

    Parameters
    ----------
    bandwidth, kernel : optional
        By default those of the smoothing, and without a smoothing "median" and RBF().
    printed : bool
        Build the update as the paper prints it: v_i for v_j in G v, 1/M for w_j, and c not divided by μ.

    Examples
    --------
    >>> target = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> flow = shifr.Flow(target, shifr.Stein(bandwidth=2.0), smoothing=None)
    >>> shifr.solve(flow, [-2.0, 3.0], 50.0).final.x.ravel().numpy().round(2)
    array([-0.74,  0.74])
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

    @plain_torch
    def velocity(self, cloud: Cloud, v: Tensor) -> Tensor:
        gram = cloud.gram(self.kernel, self.bandwidth)
        if self.printed:
            return gram.sum(torch.full_like(cloud.w, 1 / len(v)))[:, None] * v
        return gram.sum(cloud.w[:, None] * v)

    @plain_torch
    def coupling(self, cloud: Cloud, v: Tensor) -> Tensor:
        w = cloud.inertia / len(v) if self.printed else cloud.w[:, None]
        return cloud.gram(self.kernel, self.bandwidth).gradient(w * v, v)

    @plain_torch
    def svgd(self, cloud: Cloud) -> Tensor:
        """x_i′ = Σ_j w_j (K(x_j, x_i) s(x_j) + ∇₁K(x_j, x_i)): −G ∇U, integrated by parts to need no U."""
        gram = cloud.gram(self.kernel, self.bandwidth)
        attraction, slope = gram.sums(cloud.w[:, None] * cloud.density.score, cloud.w)
        return attraction - slope
