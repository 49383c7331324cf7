"""The equations of a `System`: a user's drift and noise, called on copies of the state and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import ArrayLike
from shifr.cloud import Setting
from shifr.equations import Equations, State, Terms
from shifr.errors import ArgumentError, EvaluationError
from shifr.particles import Particles
from shifr.targets.base import Density

#: x′, or the pair (x′, v′).
Change = ArrayLike | tuple[ArrayLike, ArrayLike]
Drift = Callable[[float, Particles], Change]
Noise = Callable[[float, Particles, Tensor], Change]


@dataclass(frozen=True, eq=False)
class DriftEquations(Equations):
    """dx = drift dt + noise(dW), or in second order the same for the pair (x, v)."""

    drift: Drift
    noise: Noise | None

    @property
    def noisy(self) -> bool:
        return self.noise is not None

    @property
    def functions(self) -> dict[str, object]:
        return {"drift": self.drift} | ({"noise": self.noise} if self.noise else {})

    def terms(self, t: float, state: State, density: Density | None = None, setting: Setting | None = None) -> Terms:
        return _DriftTerms(self, t, state)

    def changes(self, t: float, particles: Particles) -> Sequence[Tensor]:
        """x′, v′ and w′/w."""
        return *_fitted("drift", self.drift, t, particles, second_order=self.second_order), torch.zeros_like(
            particles.w
        )

    def diffusion(self, t: float, particles: Particles, increment: Tensor) -> Sequence[Tensor]:
        """What the noise adds to x and to v."""
        assert self.noise is not None
        return _fitted("noise", self.noise, t, particles, increment, second_order=self.second_order)


class _DriftTerms(Terms):
    def __init__(self, equations: DriftEquations, t: float, state: State) -> None:
        super().__init__(state)
        self.equations, self._t = equations, t

    def _call(
        self, name: str, method: Callable[..., Sequence[Tensor]], v: Tensor, *more: Tensor, like: list[Tensor]
    ) -> Sequence[Tensor]:
        """`method(t, particles, *more)`, which runs the user's function of that name. Its results are `like` these."""
        owner, args = self.equations.functions[name], cast(list[Any], [self._t, self.x, v, self.w, *more])

        def on_copies(t: float, x: Tensor, v: Tensor, w: Tensor, *more: Tensor) -> Sequence[Tensor]:
            return method(t, Particles.unchecked(x.clone(), v.clone(), w.clone()), *more)

        def in_python(*args: Any) -> Sequence[Tensor]:
            if self.equations.backend == "torch":
                return on_copies(*args)
            return cast(Sequence[Tensor], compiler.without_pair_arrays(on_copies, args, owner))

        if not compiler.is_recording():
            return in_python(*args)
        return cast(Sequence[Tensor], compiler.part(name, owner, lambda: on_copies(*args), in_python, args, like))

    def _changes_at(self, v: Tensor) -> Sequence[Tensor]:
        return self._call("drift", self.equations.changes, v, like=[self.x, self.x, self.w])

    @cached_property
    def _changes(self) -> Sequence[Tensor]:
        return self._changes_at(self.v)

    def evaluate(self) -> Terms:
        self.motion(self.v)
        return self

    def motion(self, v: Tensor) -> Tensor:
        return (self._changes if v is self.v or not self.equations.second_order else self._changes_at(v))[0]

    def resistance(self, v: Tensor) -> Tensor:
        return -(self._changes if v is self.v else self._changes_at(v))[1]

    def acceleration(self, t: float) -> Tensor:
        return self._changes[1]

    def growth(self, t: float) -> Tensor:
        return self._changes[2]

    def diffusion(self, t: float, normal: Tensor) -> tuple[Tensor, Tensor]:
        to_x, to_v = self._call("noise", self.equations.diffusion, self.v, normal, like=[self.x, self.x])
        return to_x, to_v


def is_pair(found: object, x: Tensor) -> bool:
    """Whether a drift has given both x′ and v′. Two rows of a list are no pair."""
    return isinstance(found, tuple) or (isinstance(found, list) and all(np.ndim(part) == x.ndim for part in found))


def _fitted(
    name: str, function: Callable[..., Change], t: float, particles: Particles, *more: Tensor, second_order: bool
) -> tuple[Tensor, Tensor]:
    """What the function gives for x and for v, each checked."""
    x, found = particles.x, checks.call(f"The {name}", function, compiler.for_user(t), particles, *more)
    parts = list(found) if is_pair(found, x) else [found]  # type: ignore[call-overload]
    changes = [checks.tensor(f"The {name}", part).to(x) for part in parts]
    changes = [change.expand_as(x) if change.ndim == 0 and len(parts) == 2 else change for change in changes]
    if len(changes) != 1 + second_order or any(change.shape != x.shape for change in changes):
        form = "a pair, for x and for v, each of" if second_order else "one array, or a pair of them, of"
        raise ArgumentError(
            f"The {name} at t = {t:g} has shape {' and '.join(str(tuple(change.shape)) for change in changes)}. "
            f"For these {len(x):,} particles it must be {form} shape {tuple(x.shape)}, in the same form at every call."
        )
    for change in changes:
        if not arrays.within(change):
            particle, value = arrays.first_outside(change)
            raise EvaluationError(f"The {name} of particle {particle} is {value} at t = {t:g}.")
    return changes[0], changes[1] if second_order else torch.zeros_like(x)
