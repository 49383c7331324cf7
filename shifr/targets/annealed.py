"""A target that changes with time."""

import copy
from collections.abc import Callable

import numpy as np
from torch import Tensor

from shifr import checks
from shifr.arrays import Array, Scalar
from shifr.errors import ArgumentError
from shifr.schedules import Schedule, check_schedule, value_at
from shifr.targets.base import Density, Target
from shifr.targets.compiling import CompiledDensity


class Annealed(Target):
    """β(t) log π + (1 − β(t)) log base.

    Where there is no time, as in `log_prob`, `ksd` and `fit`, it is π itself.

    Parameters
    ----------
    target : Target
        π.
    beta : function of t, or a number
    base : Target or a batched log density, optional
        Flat by default.
    """

    def __init__(self, target: Target, beta: Schedule, base: Target | Callable[[Tensor], Tensor] | None = None) -> None:
        checks.provides("target", target, ["evaluate", "batch"], "shifr.Target(log_prob, dim)")
        self.target, self.beta = target, check_schedule("beta", beta)
        self.base = base if base is None or isinstance(base, Target) else Target(base, target.dim)
        if self.base is not None and self.base.dim != target.dim:
            raise ArgumentError(f"The base has dimension {self.base.dim}, but the target has {target.dim}.")
        self.stochastic = target.stochastic or (self.base is not None and self.base.stochastic)
        super().__init__(target.log_prob, target.dim)

    def evaluate(self, x: Array, curvature: bool = False, checked: bool = True) -> Density:
        return self.target.evaluate(x, curvature, checked)

    def batch(self, rng: np.random.Generator) -> Target:
        if not self.stochastic:
            return self
        return Annealed(self.target.batch(rng), self.beta, self.base and self.base.batch(rng))

    def at(self, t: float) -> Target:
        return _Blend(self.target.at(t), value_at("beta", self.beta, t), self.base and self.base.at(t))

    def coefficients(self, t: float) -> list[Scalar]:
        inner = [*self.target.coefficients(t), *(self.base.coefficients(t) if self.base else [])]
        return [value_at("beta", self.beta, t), *inner]


class _Blend(Target):
    def __init__(self, target: Target, beta: Scalar, base: Target | None) -> None:
        self._shares = [(target, beta), *([] if base is None else [(base, 1 - beta)])]
        super().__init__(lambda x: self.evaluate(x).log_prob, target.dim)

    def evaluate(self, x: Array, curvature: bool = False, checked: bool = True) -> Density:
        densities = [target.evaluate(x, curvature, checked) for target, _ in self._shares]

        def blend(part: Callable[[Density], Array]) -> Array:
            first, *rest = (part(density) * share for density, (_, share) in zip(densities, self._shares, strict=True))
            return sum(rest, first)

        return Density(
            blend(lambda density: density.log_prob),
            blend(lambda density: density.score),
            lambda u: blend(lambda density: density.hessian_product(u)),
        )


def compiled(target: Target) -> Target:
    """The target as if it had been made with `compile=True`; if annealed, its parts."""
    if isinstance(target, Annealed):
        return Annealed(compiled(target.target), target.beta, target.base and compiled(target.base))
    twin = copy.copy(target)
    twin.compiled = target.compiled or (None if target.stochastic else CompiledDensity())
    return twin
