"""The log density as the stages of a fit see it: on NumPy rows, and −inf wherever it fails."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from shifr import arrays, compiler
from shifr.errors import ArgumentError, EvaluationError, ShifrError
from shifr.graphs import Operands
from shifr.targets.base import Target, report
from shifr.targets.model import Model
from shifr.targets.programs import device_used_by
from shifr.targets.supports import elementwise

_CHUNKS = (512, 4096)  # the least and the most points at once
_ENTRIES = 1e7  # of all the arrays of one call, between those
_OFTEN = 60  # calls, which take about as long as compiling does


class Points(NamedTuple):
    """Positions (N, d), with log π (N,) and the score (N, d) there."""

    x: np.ndarray
    log_prob: np.ndarray
    score: np.ndarray

    def where(self, chosen: np.ndarray, other: "Points") -> "Points":
        """These points in the chosen rows, and the other's in the rest."""
        return Points(*(np.where(chosen, new.T, old.T).T for new, old in zip(self, other, strict=True)))

    def rows(self, index: np.ndarray) -> "Points":
        return Points(*(part[index] for part in self))


def _evaluate(target: Target, scored: bool, x: Tensor) -> Sequence[Tensor]:
    with torch.no_grad():
        return target.evaluate(x, checked=False)[:2] if scored else [target.log_prob(x)]


class LogDensity:
    """A target as a fit sees it.

    `names` has the parameter of each coordinate, `free` marks the unconstrained, and `evaluations` counts points.
    """

    def __init__(self, target: Target) -> None:
        self.target, self.dim, self.evaluations = target, target.dim, 0
        self.names = target.names if isinstance(target, Model) else ["x"] * target.dim
        supports = {name: param.support for name, param in target.params.items()} if isinstance(target, Model) else {}
        kinds = (elementwise(supports.get(name, constraints.real)) for name in self.names)
        self.free = np.array([isinstance(kind, type(constraints.real)) for kind in kinds])
        self.on_call: Callable[[], None] = lambda: None
        self._refusal = ""
        self._calls = Counter[Hashable]()
        self._recorded: set[Hashable] = set()
        self._functions = {
            scored: compiler.Function(functools.partial(_evaluate, target, scored), roots=[target])
            for scored in (False, True)
        }

    def evaluate(self, x: Tensor, scored: bool = True) -> Sequence[Tensor]:
        """log π, and if `scored` the score.

        The rows are filled up to a power of two, and machine code is made for each such number that comes often.
        """
        count, compiled = max(8, 1 << (len(x) - 1).bit_length()), self.target.compiled
        self._calls[count, scored] += 1
        often = self._calls[count, scored] > (_OFTEN if compiled is None else 0 if len(self._calls) == 1 else 2)
        if compiled is False or not (often and len(x) and self.target.vectorised):
            return _evaluate(self.target, scored, x)
        function, padded = self._functions[scored], torch.cat([x, x[-1:].expand(count - len(x), -1)])
        if (count, scored) not in self._recorded:
            first = _evaluate(self.target, scored, x)  # a point that raises says nothing against compiling
            self._recorded.add((count, scored))
            function.executable(padded)
            report(self.target, function.refusal)
            return first
        if found := (executable := function.executable(padded)) and executable.run([padded]):
            return [cast(Tensor, values)[: len(x)] for values in found]
        return _evaluate(self.target, scored, x)

    @functools.cached_property
    def _chunk(self) -> int:
        """A call costs a small model more than its points do, and a model with much data has little memory for them."""
        with torch.enable_grad(), Operands() as seen, contextlib.suppress(ShifrError):
            self.target.log_prob(torch.full((1, self.dim), 0.5, dtype=torch.float64, requires_grad=True))
        return int(np.clip(_ENTRIES / (1 + sum(tensor.numel() for tensor in seen.tensors)), *_CHUNKS))

    def raw_log_prob(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += len(x)
        with torch.no_grad():
            return self._table(lambda rows: self.evaluate(rows, scored=False), x, 1)[:, 0]

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.raw_log_prob(x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def raw(self, x: np.ndarray) -> Points:
        self.evaluations += len(x)
        table = self._table(self.evaluate, x, 1 + self.dim)
        return Points(x, table[:, 0], table[:, 1:])

    def _table(self, columns: Callable[[Tensor], Sequence[Tensor]], x: np.ndarray, width: int) -> np.ndarray:
        """`columns(x)` side by side, with NaN at any point that the density refuses.

        One such point, say with a singular covariance, fails its whole batch. Splitting the batch finds it.
        """
        pieces = 2
        if len(x) <= _CHUNKS[0] or len(x) <= self._chunk:
            self.on_call()
            try:
                return np.column_stack(
                    [arrays.to_numpy(part) for part in columns(torch.from_numpy(np.array(x, order="C")))]
                )
            except EvaluationError as error:
                if len(x) == 1:
                    self._refusal = f" At one, {error}"
                    return np.full((1, width), np.nan)
                pieces = min(len(x), 8)  # such points are seldom alone
            except ArgumentError as error:
                device = device_used_by(lambda: columns(torch.from_numpy(x)))
                if device is None:
                    raise
                raise ArgumentError(
                    f"fit gives a Target positions on the CPU, but this one uses tensors on the {device.type} device. "
                    "Move the positions there in log_prob, or write it as a Model, which does that."
                ) from error
        return np.concatenate([self._table(columns, piece, width) for piece in np.array_split(x, pieces)])

    def __call__(self, x: np.ndarray) -> Points:
        found = self.raw(np.nan_to_num(x, posinf=0.0, neginf=0.0))
        good = np.isfinite(found.log_prob) & np.isfinite(found.score).all(1) & np.isfinite(x).all(1)
        return found.where(good, Points(found.x, np.full(len(x), -np.inf), np.zeros_like(x)))

    def parameters_of(self, coordinates: np.ndarray) -> str:
        """The parameters that the marked coordinates belong to."""
        return ", ".join(dict.fromkeys(repr(self.names[k]) for k in np.flatnonzero(coordinates)))

    def starts(self, count: int, rng: np.random.Generator) -> Points:
        """Points with a finite density. Half are within ±2, and the others from the prior, or else further out."""
        scales = np.concatenate([np.full(count // 2, 2.0), np.geomspace(3, 200, count - count // 2)])[:, None]
        scales = np.where(self.free, scales, np.minimum(scales, 2 * np.log(scales) + 1))  # of a logarithm or a logit
        prior = np.empty((0, self.dim))
        if isinstance(self.target, Model):
            prior = self.target.prior_draws(count // 2, int(rng.integers(2**31))).numpy()
            prior = prior[np.isfinite(prior).all(1)]
        for attempt in range(12):
            x = scales * rng.uniform(-1, 1, (count, self.dim))
            if not attempt:
                x[count - len(prior) :] = prior
            found = self.raw(abs(x) if attempt % 2 else x)  # a parameter may be positive without saying so
            finite = np.isfinite(found.log_prob)
            good = finite & np.isfinite(found.score).all(1)
            if good.sum() > 1:
                self._require_gradients(found.rows(good))
                return found.rows(good)
            if finite.sum() > 1:
                raise ArgumentError(
                    f"The log density is not differentiable: its gradient by "
                    f"{self.parameters_of(~np.isfinite(found.score[finite]).all(0))} is NaN or infinite wherever it "
                    "was tried. Look for a root or a logarithm of zero, also in the unused branch of a torch.where."
                )
        value = "NaN" if np.isnan(found.log_prob).any() else f"{found.log_prob[0]}"
        raise ArgumentError(
            f"The log density is {value} at all of the {12 * count} points tried. Check the data for NaN, and "
            f"give each constrained parameter its support.{self._refusal}{self.target.why_no_density(torch.tensor(x))}"
        )

    def _require_gradients(self, points: Points) -> None:
        """A coordinate whose gradient is always zero must not change the density."""
        idle = np.repeat(np.flatnonzero(~points.score.any(0)), 2)
        moved = np.tile(points.x[0], (len(idle), 1))
        moved[np.arange(len(idle)), idle] += np.resize([1.7, -1.3], len(idle))
        if len(idle):
            changes = abs(self.log_prob(moved) - points.log_prob[0])
            guilty = idle[(changes > 1e-4 * (1 + abs(points.log_prob[0]))) & np.isfinite(changes)]
            if len(guilty):
                raise ArgumentError(
                    f"The log density is not differentiable by {self.parameters_of(np.isin(range(self.dim), guilty))}"
                    ": it changes, but its gradient is zero. Avoid detach, .item(), rounding and NumPy."
                )
