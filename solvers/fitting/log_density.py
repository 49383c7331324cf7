"""The log density as the stages of a fit see it: on NumPy rows, and −inf wherever it fails."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from shifr import arrays
from shifr.errors import ArgumentError, EvaluationError
from shifr.targets.base import Target
from shifr.targets.model import Model

_CHUNK = 512  # points at once, which bounds the memory of a model with much data


class Points(NamedTuple):
    """Positions (N, d), with log π (N,) and the score (N, d) there."""

    x: np.ndarray
    log_prob: np.ndarray
    score: np.ndarray

    def where(self, chosen: np.ndarray, other: "Points") -> "Points":
        """These in the chosen rows, and the other's in the rest."""
        return Points(*(np.where(chosen, new.T, old.T).T for new, old in zip(self, other, strict=True)))

    def rows(self, index: np.ndarray) -> "Points":
        return Points(*(part[index] for part in self))


class LogDensity:
    """`names` gives the parameter of each coordinate. `evaluations` counts points."""

    def __init__(self, target: Target) -> None:
        self.target, self.dim, self.evaluations = target, target.dim, 0
        self.names = target.names if isinstance(target, Model) else ["x"] * target.dim
        self._refusal = ""

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += len(x)
        with torch.no_grad():
            values = self._table(lambda rows: [arrays.to_numpy(self.target.log_prob(rows))], x, 1)
        return np.nan_to_num(values[:, 0], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def raw(self, x: np.ndarray) -> Points:
        self.evaluations += len(x)
        table = self._table(lambda rows: self.target.evaluate(rows, checked=False)[:2], x, 1 + self.dim)
        return Points(x, table[:, 0], table[:, 1:])

    def _table(self, columns: Callable[[np.ndarray], Sequence[arrays.Array]], x: np.ndarray, width: int) -> np.ndarray:
        """`columns(x)` side by side, with NaN at any point that the density refuses.

        One such point, say with a singular covariance, fails its whole batch. Halving the batch finds it.
        """
        if len(x) <= _CHUNK:
            try:
                return np.column_stack(columns(np.ascontiguousarray(x)))
            except EvaluationError as error:
                if len(x) == 1:
                    self._refusal = f" At one, {error}"
                    return np.full((1, width), np.nan)
        return np.concatenate([self._table(columns, half, width) for half in np.array_split(x, 2)])

    def __call__(self, x: np.ndarray) -> Points:
        found = self.raw(np.nan_to_num(x, posinf=0.0, neginf=0.0))
        good = np.isfinite(found.log_prob) & np.isfinite(found.score).all(1) & np.isfinite(x).all(1)
        return found.where(good, Points(found.x, np.full(len(x), -np.inf), np.zeros_like(x)))

    def parameters_of(self, coordinates: np.ndarray) -> str:
        """The parameters that the marked coordinates belong to."""
        return ", ".join(dict.fromkeys(repr(self.names[k]) for k in np.flatnonzero(coordinates)))

    def starts(self, count: int, rng: np.random.Generator) -> Points:
        """Points with a finite density: half of them within ±2, and the others up to a hundred times as far."""
        scales = np.concatenate([np.full(count // 2, 2.0), np.geomspace(3, 200, count - count // 2)])[:, None]
        for attempt in range(12):
            x = scales * rng.uniform(-1, 1, (count, self.dim))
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
        idle = np.flatnonzero(~points.score.any(0))
        moved = np.tile(points.x[0], (len(idle), 1))
        moved[np.arange(len(idle)), idle] += 1.7
        if len(idle):
            changes = abs(self.log_prob(moved) - points.log_prob[0])
            guilty = idle[(changes > 1e-4 * (1 + abs(points.log_prob[0]))) & np.isfinite(changes)]
            if len(guilty):
                raise ArgumentError(
                    f"The log density is not differentiable by {self.parameters_of(np.isin(range(self.dim), guilty))}"
                    ": it changes, but its gradient is zero. Avoid detach, .item(), rounding and NumPy."
                )
