"""A target given by its log density, and how it is evaluated."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike, Scalar
from shifr.errors import ArgumentError, EvaluationError, ShifrWarning
from shifr.graphs import Loading, leaves
from shifr.numpy_parts import plain_torch
from shifr.threads import fork_safe


def _not_asked_for(u: Tensor) -> Tensor:
    raise ArgumentError("A smoothing that calls hessian_product must set curvature = True.")


class Density(NamedTuple):
    """A target at M points: log π (M,), ∇log π (M, d), and if asked for, u ↦ ∇²log π(x_i) u_i."""

    log_prob: Tensor
    score: Tensor
    hessian_product: Callable[[Tensor], Tensor] = _not_asked_for


class Target:
    """A distribution π, known up to a constant.

    Parameters
    ----------
    log_prob : (M, d) tensor -> (M,) tensor
        log π of each row.
    dim : int
    score : (M, d) tensor -> (M, d) tensor, optional
        ∇log π; by default autograd's. With it, neither function has to be written in torch.
    compile : bool, optional
        By default, a run that is long enough to repay it makes machine code of a density that has no effects. True
        does so at once, and warns with the cause if it cannot. False always calls it as it is.

    Examples
    --------
    >>> target = shifr.Target(lambda x: -x.square().sum(1) / 2, dim=2)
    >>> target.score([[1.0, 2.0]]).tolist()
    [[-1.0, -2.0]]
    """

    #: Whether `batch` gives a different target at each step.
    stochastic = False
    #: The argument `compile`.
    compiled: bool | None = None
    #: Whether `compile=True` has had its chance to warn.
    _tried = False
    #: Whether a call of the density has been watched for a cut in its graph.
    _graph_checked = False
    #: False if the density is called in a loop over the points.
    vectorised = True
    #: What was warned of that could make the target other than its author meant.
    doubts: Sequence[str] = ()
    #: Whether a subclass of the user's overrides `log_prob`, which then defines the density.
    _own_log_prob = False

    def __init_subclass__(cls) -> None:
        overridden = {name for name in ("log_prob", "score") if compiler.is_users(vars(cls).get(name, Target.score))}
        if overridden and "evaluate" not in vars(cls):
            cls._own_log_prob |= "log_prob" in overridden
            if overridden == {"score"} and not cls._own_log_prob:
                warnings.warn(
                    f"A run never calls {cls.__name__}.score. Pass the function to Target as score=.",
                    ShifrWarning,
                    stacklevel=2,
                )

    def __init__(
        self,
        log_prob: Callable[[Tensor], ArrayLike],
        dim: int,
        score: Callable[[Tensor], ArrayLike] | None = None,
        *,
        compile: bool | None = None,
    ) -> None:
        if not callable(log_prob) or not (score is None or callable(score)):
            raise ArgumentError(f"log_prob and score must be functions, not {log_prob!r} and {score!r}.")
        self.dim = checks.integer("dim", dim)
        self._log_prob, self._score = log_prob, score
        self.compiled = None if compile is None else bool(compile)
        self._recordings: compiler.Recent[Any] = compiler.Recent(8)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def log_prob(self, x: ArrayLike) -> Tensor:
        """log π (M,) at the rows of x."""
        x = self.check_dimension(checks.tensor("x", x))
        return _call("log_prob", self._log_prob, x, (len(x),))

    def score(self, x: ArrayLike) -> Tensor:
        """∇log π (M, d) at the rows of x."""
        x = self.check_dimension(checks.tensor("x", x))
        score = self.evaluate(x).score
        if self.compiled and not self._tried and not compiler.is_recording() and arrays.compilable(x) and len(x):
            function = compiler.Function(lambda x: self.evaluate(x)[:2], roots=[self])
            function.executable(x)
            report(self, function.refusal)
        return score

    def batch(self, rng: np.random.Generator) -> Target:
        """The deterministic target for one step."""
        return self

    def order(self) -> Tensor | None:
        """None for every target. The order in which a step deals its particles into random batches is `Cloud.order`."""
        return None

    def at(self, t: float) -> Target:
        """The target that holds at the time t."""
        return self

    def coefficients(self, t: float) -> list[Scalar]:
        """The numbers through which it depends on time."""
        return []

    def why_no_density(self, x: Tensor) -> str:
        """A sentence, after a space, on why the rows of x have no density; empty if that is not known."""
        return ""

    def check_dimension(self, x: Tensor) -> Tensor:
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ArgumentError(
                f"The target has dimension {self.dim}, so positions must have shape (M, {self.dim}), "
                f"not {tuple(x.shape)}."
            )
        return x

    @plain_torch
    def evaluate(self, x: Tensor, curvature: bool = False, checked: bool = True) -> Density:
        """The density at x, and finite if `checked`. `curvature` asks for `hessian_product`."""
        density = None if self._own_log_prob else self._shortcut(x, curvature)
        density = density or self._by_autograd(x, curvature, torch.is_grad_enabled())
        if checked and not (arrays.within(density.log_prob) and arrays.within(density.score)):
            raise _not_finite(self, x, density)
        return density

    def _shortcut(self, x: Tensor, curvature: bool) -> Density | None:
        """A faster way to the same numbers, which a subclass may have."""
        return None

    def _by_autograd(self, x: Tensor, curvature: bool, recording: bool) -> Density:
        """Works under `no_grad` and `inference_mode`, and keeps a graph only if someone can use it."""
        function, own_score = (self.log_prob, None) if self._own_log_prob else (self._log_prob, self._score)
        with torch.inference_mode(False), torch.enable_grad():
            tracked = recording and x.requires_grad
            point = x if tracked else x.detach().clone().requires_grad_(own_score is None)
            loading = None if self._graph_checked or own_score or compiler.is_recording() else Loading()
            with loading or contextlib.nullcontext():
                log_prob = _call("log_prob", function, point, (len(x),))
            score = None if own_score is None else _call("score", own_score, point, tuple(x.shape))
            keep = tracked or (recording and any(leaf is not point for leaf in leaves(log_prob, score)))
            if score is None:
                if not log_prob.requires_grad and not arrays.within(log_prob):
                    raise _not_finite(self, x, Density(log_prob, log_prob))  # the likelier cause of the two
                score = _derivative("log_prob", log_prob.sum(), point, keep or curvature)
            if loading is not None:
                if loading.seen:
                    _check_score(function, point.detach(), score.detach())
                self._graph_checked = True

        def product(u: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                at, slope = point, score
                if not at.requires_grad:
                    assert own_score is not None
                    at = point.clone().requires_grad_()
                    slope = _call("score (which KSDD differentiates)", own_score, at, tuple(x.shape))
                if own_score is None and not slope.requires_grad:
                    return torch.zeros_like(u)  # log π is linear here
                return _derivative("score", slope, at, keep or (recording and u.requires_grad), u.clone())

        if keep:
            return Density(log_prob, score, product)
        return Density(log_prob.detach(), score.detach(), product)


class Minibatched(Target):
    """A target whose log density is estimated from a random part of the data.

    `solve` draws one minibatch for each step. Called in any other way, the target uses all the data.

    Parameters
    ----------
    log_prob : ((M, d) tensor, (B,) tensor of row numbers) -> (M,) tensor
        The log prior, plus size/B times the log likelihood of those rows.
    dim : int
    size, batch_size : int
        The number of rows in all, and in a minibatch.

    Examples
    --------
    >>> data = torch.arange(100.0)
    >>> estimate = lambda x, rows: -100 * (x - data[rows]).square().mean(1) / 2
    >>> round(shifr.targets.Minibatched(estimate, 1, size=100, batch_size=10).score([[49.0]]).item())
    50
    """

    def __init__(self, log_prob: Callable[[Tensor, Tensor], ArrayLike], dim: int, size: int, batch_size: int) -> None:
        self.size = checks.integer("size", size)
        self.batch_size = min(checks.integer("batch_size", batch_size), self.size)
        self.stochastic = self.batch_size < self.size
        self._estimate = log_prob
        self._rows = torch.from_numpy(np.arange(self.size))
        super().__init__(self._on_rows, dim)

    def _on_rows(self, x: Tensor) -> ArrayLike:
        return self._estimate(x, self._rows.to(x.device))

    def batch(self, rng: np.random.Generator) -> Target:
        part = self._on(torch.from_numpy(rng.choice(self.size, self.batch_size, replace=False)))
        self._graph_checked = True  # only the first minibatch is checked
        return part

    def _on(self, rows: Tensor) -> Target:
        part = object.__new__(type(self))
        part.__dict__.update(self.__dict__, _rows=rows, _log_prob=part._on_rows, stochastic=False)
        return part


def report(target: Target, refusal: compiler.Refusal | None) -> None:
    """Warn, once, if a target with `compile=True` could not be compiled."""
    if target.compiled and not target._tried and not isinstance(refusal, compiler.NotYetError):
        target._tried = True
        if refusal is not None and not isinstance(refusal, compiler.SizeRefusal):
            message = f"The log density cannot be compiled, because {refusal}. It runs as without compile=True."
            warnings.warn(message, ShifrWarning, stacklevel=3)


def _call(name: str, function: Callable[[Tensor], ArrayLike], x: Tensor, shape: tuple[int, ...]) -> Tensor:
    with fork_safe():
        values = checks.result(name, function, x)
    if values.shape != shape:
        raise ArgumentError(
            f"{name} returned shape {tuple(values.shape)} for positions of shape {tuple(x.shape)}. "
            f"It must return shape {shape}: one row for each particle."
        )
    return values.to(x)


def _check_score(log_prob: Callable[[Tensor], ArrayLike], x: Tensor, score: Tensor) -> None:
    """Check the score against differences along one direction. A kink may spoil a few rows, but not most."""
    direction = arrays.like(np.random.default_rng(0).standard_normal(x.shape), x) * (1 + x.abs())
    size = torch.finfo(x.dtype).eps ** (1 / 3)
    above, below = (_call("log_prob", log_prob, x + side * direction, (len(x),)).detach() for side in (size, -size))
    differences, claimed = (above - below) / (2 * size), (score * direction).sum(1)
    noise = 10 * torch.finfo(torch.float32).eps * above.abs() / size if x.dtype == torch.float32 else 1e-9 * above.abs()
    if ((differences - claimed).abs() > 0.02 * (differences.abs() + claimed.abs()) + noise).float().mean() > 0.5:
        raise ArgumentError(
            "log_prob cuts its graph, so autograd's score misses a part of it. vector_to_parameters, load_state_dict "
            "and .data all do that. Call the module with torch.func.functional_call, or pass score=."
        )


def _derivative(name: str, values: Tensor, x: Tensor, graph: bool, weights: Tensor | None = None) -> Tensor:
    remedy = "Write it with torch operations" + (", or pass score=." if name == "log_prob" else ".")
    try:
        with fork_safe():
            (result,) = torch.autograd.grad(values, x, weights, retain_graph=True, create_graph=graph)
    except RuntimeError as error:
        raise ArgumentError(f"{name} is constant, or not differentiable by autograd ({error}). {remedy}") from error
    return result


def _not_finite(target: Target, x: Tensor, density: Density) -> EvaluationError:
    name, values = ("score", density.score) if arrays.within(density.log_prob) else ("log density", density.log_prob)
    i, value = arrays.first_outside(values)
    position = arrays.in_words(x[i])
    return EvaluationError(
        f"The {name} is {'NaN' if np.isnan(value) else value} at particle {i}, x = {position}. "
        "It must be finite everywhere: shifr.Model maps constrained parameters to the real line."
        + target.why_no_density(x[i : i + 1])
    )
