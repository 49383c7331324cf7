"""Gaussians and their mixtures, which can also be sampled exactly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError
from shifr.targets.base import Density, Target


def _generator(count: int, dim: int, seed: int) -> np.random.Generator:
    checks.memory("The draws", checks.integer("count", count) * dim, "Take fewer.")
    return np.random.default_rng(checks.integer("seed", seed, 0))


class _Formula(Target):
    """A target whose density is a short formula of ours. It is compiled at once, and keeps its recordings."""

    _tried = _graph_checked = True

    def __init__(self, log_prob: Callable[[Tensor], Tensor], dim: int) -> None:
        super().__init__(log_prob, dim, compile=True)

    def _density(self, x: Tensor) -> Density:
        """The density, with the score in closed form, which takes torch a third of the time that autograd does."""
        raise NotImplementedError

    def _shortcut(self, x: Tensor, curvature: bool) -> Density | None:
        return None if curvature else self._density(x)


class Gaussian(_Formula):
    """log π(x) = −(x − mean)ᵀ cov⁻¹ (x − mean)/2, for `mean` (d,) and `cov` (d, d).

    Examples
    --------
    >>> target = shifr.targets.Gaussian(mean=[1.0, 0.0], cov=[[4.0, 0.0], [0.0, 1.0]])
    >>> target.score([[3.0, 1.0]]).tolist(), target.sample(100).shape
    ([[-0.5, -1.0]], torch.Size([100, 2]))
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self.mean = torch.atleast_1d(checks.finite("mean", mean)).clone()
        self.cov = torch.atleast_2d(checks.finite("cov", cov)).clone()
        dim = len(self.mean)
        if self.mean.ndim != 1 or self.cov.shape != (dim, dim):
            raise ArgumentError(
                f"mean and cov must have shapes (d,) and (d, d), not {tuple(self.mean.shape)} and "
                f"{tuple(self.cov.shape)}."
            )
        self._root, failed = torch.linalg.cholesky_ex(self.cov)
        if failed or (self.cov - self.cov.T).abs().max() > 1e-6 * self.cov.abs().max():
            raise ArgumentError("cov must be symmetric and positive definite.")
        self.precision = torch.cholesky_inverse(self._root)
        super().__init__(self._definition, dim)

    def _definition(self, x: Tensor) -> Tensor:
        return self._density(x).log_prob

    def _density(self, x: Tensor) -> Density:
        offsets = self.mean.to(x) - x
        score = offsets @ self.precision.to(x)
        return Density(-0.5 * arrays.row_dot(score, offsets), score)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Independent draws, (count, d)."""
        noise = _generator(count, self.dim, seed).standard_normal((count, self.dim))
        return self.mean + arrays.like(noise, self.mean) @ self._root.T.to(self.mean)


class CorrelatedGaussian(Gaussian):
    """The paper's single Gaussian: mean zero, unit variances, and one correlation between all coordinates.

    Its covariance (dim, dim) is (1 − correlation) I + correlation 1 1ᵀ.

    Examples
    --------
    >>> shifr.targets.CorrelatedGaussian(dim=2).cov.tolist()
    [[1.0, 0.8], [0.8, 1.0]]
    """

    def __init__(self, dim: int = 10, correlation: float = 0.8) -> None:
        dim, correlation = checks.integer("dim", dim), checks.number("correlation", correlation)
        checks.memory(f"The five {dim:,} x {dim:,} matrices of a Gaussian", 5 * dim**2, "Lower the dimension.")
        super().__init__(np.zeros(dim), correlation + (1 - correlation) * np.eye(dim))


class GaussianMixture(_Formula):
    """A mixture of round Gaussians, π(x) ∝ Σ_c p_c exp(−|x − m_c|²/(2 variance)), for `means` m and `weights` p.

    By default the paper's mixture: 2/3 at 1.2 in every coordinate and 1/3 at −1.2, in `dim` = 10 dimensions.
    Other `means` (components, d) have equal `weights` unless these are given.

    Examples
    --------
    >>> target = shifr.targets.GaussianMixture(means=[[-2.0], [2.0]], weights=[1, 3])
    >>> target.weights.tolist(), target.sample(100).shape
    ([0.25, 0.75], torch.Size([100, 1]))
    """

    def __init__(
        self,
        dim: int | None = None,
        *,
        means: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        variance: float = 1.0,
    ) -> None:
        if means is None:
            dim = 10 if dim is None else checks.integer("dim", dim)
            checks.memory("The means", 2 * dim, "Lower the dimension.")
            means = np.outer([1.2, -1.2], np.ones(dim))
            weights = [2, 1] if weights is None else weights
        self.means = checks.finite("means", means).clone()
        if self.means.ndim != 2 or dim not in (None, self.means.shape[1]):
            raise ArgumentError(f"means must have shape (components, {dim or 'd'}), not {tuple(self.means.shape)}.")
        weights = checks.finite("weights", np.ones(len(self.means)) if weights is None else weights)
        if weights.shape != (len(self.means),) or (weights <= 0).any():
            raise ArgumentError(f"weights must be {len(self.means)} positive numbers, not {weights.tolist()}.")
        self.weights = weights / weights.sum()
        self._variance = checks.number("variance", variance, above=0)
        super().__init__(self._definition, self.means.shape[1])

    def _definition(self, x: Tensor) -> Tensor:
        return self._components(x)[0].logsumexp(1)

    def _components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of each term (M, components), and m_c − x (M, components, d)."""
        offsets = self.means.to(x) - x[:, None]
        return self.weights.to(x).log() - 0.5 / self._variance * (offsets * offsets).sum(2), offsets

    def _density(self, x: Tensor) -> Density:
        logs, offsets = self._components(x)
        log_prob = logs.logsumexp(1)
        shares = (logs - log_prob[:, None]).exp() / self._variance
        return Density(log_prob, (shares[:, :, None] * offsets).sum(1))

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Independent draws, (count, d)."""
        rng, weights = _generator(count, self.dim, seed), arrays.to_numpy(self.weights).astype(float)
        components = rng.choice(len(weights), count, p=weights / weights.sum())
        noise = self._variance**0.5 * rng.standard_normal((count, self.dim))
        return self.means[components.tolist()] + arrays.like(noise, self.means)
