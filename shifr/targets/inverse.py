"""The posterior of an inverse problem, whose forward model may be a black box."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike
from shifr.errors import ArgumentError, EvaluationError
from shifr.targets.base import Target

_NO_DERIVATIVE = (
    "forward gives no derivative to autograd. Give the InverseProblem itself to a Flow with "
    "metric=shifr.KalmanWasserstein(), which needs none, or write forward in torch."
)
#: What a function raises when it is given the arrays of another library.
_WRONG_KIND = (TypeError, AttributeError, AssertionError)


class InverseProblem(Target):
    """The posterior of x, given data y = G(x) + N(0, Γ).

        log π(x) = −½ (G(x) − y)ᵀ Γ⁻¹ (G(x) − y) + log prior(x)

    A Kalman-Wasserstein flow calls G once for each evaluation, and takes its derivative from the ensemble. That is
    exact for a linear G, and otherwise an approximation. All other flows differentiate G by autograd.

    Parameters
    ----------
    forward : (M, d) -> (M, k)
        G of each row. It may be written in torch or NumPy, or call another program.
    observed : (k,)
        y.
    noise_covariance : (k, k), the variances (k,), or one variance
        Γ.
    prior : a Target such as Gaussian(mean, cov), or a distribution of torch's on all of ℝᵈ

    Examples
    --------
    >>> prior = shifr.targets.Gaussian([0.0], [[1.0]])
    >>> problem = shifr.targets.InverseProblem(lambda x: 2 * x, [5.0], 1.0, prior)
    >>> problem.score([[2.0]]).tolist()  # at the mode
    [[0.0]]
    """

    def __init__(
        self,
        forward: Callable[[Any], ArrayLike],
        observed: ArrayLike,
        noise_covariance: ArrayLike,
        prior: Target | Distribution,
    ) -> None:
        if not callable(forward):
            raise ArgumentError(f"forward must be a function from (M, d) to (M, k), not {forward!r}.")
        self.forward, self.prior = forward, _as_target(prior)
        self.observed = torch.atleast_1d(checks.finite("observed", observed)).clone()
        if self.observed.ndim != 1:
            raise ArgumentError(f"observed must be a vector, not of shape {tuple(self.observed.shape)}.")
        self._root = _root_of(checks.finite("noise_covariance", noise_covariance), len(self.observed))
        self._takes_numpy = not compiler.Survey(forward).reaches_torch
        super().__init__(self._definition, self.prior.dim)

    def _definition(self, x: Tensor) -> Tensor:
        return self.prior.log_prob(x) - self.misfits(x).square().sum(1) / 2

    def misfits(self, x: Tensor) -> Tensor:
        """Γ^(−1/2) (G(x) − y), (M, k), from one call of `forward`."""
        gaps, root = self._simulated(x) - self.observed.to(x), self._root.to(x)
        return gaps / root if root.ndim < 2 else torch.linalg.solve_triangular(root.T, gaps, upper=True, left=False)

    def _simulated(self, x: Tensor) -> Tensor:
        tracked = x.requires_grad and torch.is_grad_enabled()
        try:
            answer = self.forward(x) if tracked else self._call(x)
        except Exception as error:
            if tracked and (isinstance(error, _WRONG_KIND) or "requires grad" in str(error)):
                raise ArgumentError(f"{_NO_DERIVATIVE} It raised {type(error).__name__}: {error}") from error
            cause = f"{type(error).__name__}: {error}"
            raise EvaluationError(f"forward failed for {_naming(x, self._culprit(x.detach()))}: {cause}") from error
        values = checks.tensor("The result of forward", answer).to(x)
        if values.shape != (len(x), len(self.observed)) and (values.shape, len(self.observed)) != ((len(x),), 1):
            raise ArgumentError(
                f"forward returned shape {tuple(values.shape)} for positions of shape {tuple(x.shape)}. It must return "
                f"shape {(len(x), len(self.observed))}: a row like observed for each particle."
            )
        if tracked and not values.requires_grad:
            raise ArgumentError(_NO_DERIVATIVE)
        if not arrays.within(values):
            particle, value = arrays.first_outside(values)
            raise EvaluationError(f"forward gives {'NaN' if np.isnan(value) else value} for {_naming(x, particle)}.")
        return values.reshape(len(x), -1)

    def _call(self, x: Tensor) -> ArrayLike:
        """Call the forward model on a copy, in the kind of array that it seems to want.

        If it refuses that, it gets the other from then on.
        """

        def given(numpy: bool) -> ArrayLike:
            return self.forward(arrays.to_numpy(x).copy() if numpy else x.detach().clone())

        try:
            return given(self._takes_numpy)
        except _WRONG_KIND:
            answer, self._takes_numpy = given(not self._takes_numpy), not self._takes_numpy
            return answer

    def _culprit(self, x: Tensor) -> int | None:
        """The first particle that fails by itself, found by halving."""

        def fails(rows: range) -> bool:
            try:
                self._call(x[rows.start : rows.stop])
            except Exception:
                return True
            return False

        rows = range(len(x))
        while len(rows) > 1:
            rows = rows[: len(rows) // 2] if fails(rows[: len(rows) // 2]) else rows[len(rows) // 2 :]
        return rows.start if fails(rows) else None


def _naming(x: Tensor, particle: int | None) -> str:
    if particle is None:
        return "all the particles together, though for none by itself"
    return f"particle {particle}, at x = {arrays.in_words(x[particle])}"


def _as_target(prior: Target | Distribution) -> Target:
    if not isinstance(prior, Distribution):
        checks.provides("prior", prior, ["evaluate", "log_prob"], "shifr.targets.Gaussian(mean, cov)")
        return prior
    shape = prior.batch_shape + prior.event_shape
    if getattr(prior.support, "base_constraint", prior.support) is not torch.distributions.constraints.real:
        raise ArgumentError(
            f"The prior must cover all of ℝᵈ, and {prior!r} does not. Transform the parameters in forward."
        )
    return Target(lambda x: prior.log_prob(x.reshape(-1, *shape)).reshape(len(x), -1).sum(1), shape.numel())


def _root_of(covariance: Tensor, size: int) -> Tensor:
    """The deviations, or the lower Cholesky factor."""
    if covariance.shape in [(), (size,)] and (covariance > 0).all():
        return covariance.sqrt()
    if covariance.shape == (size, size) and (covariance - covariance.T).abs().max() <= 1e-6 * covariance.abs().max():
        root, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return torch.as_tensor(root)
    raise ArgumentError(
        f"noise_covariance must be one positive variance, {size} of them, or a symmetric positive definite matrix of "
        f"shape {(size, size)}. It has shape {tuple(covariance.shape)}."
    )
