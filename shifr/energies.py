"""Energies F of weighted particles. A flow descends one as it descends the KL divergence to a target."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from shifr import arrays, checks, compiler
from shifr.arrays import Scalar
from shifr.cloud import Cloud
from shifr.errors import ArgumentError, EvaluationError
from shifr.kernels import RBF, Kernel, check_kernel, derivative
from shifr.particles import Particles, Start, as_particles
from shifr.schedules import check_coefficient
from shifr.variation import first_variation

_MEASURED = 1000  # draws, for a median distance


class Energy:
    """Energies can be added, and multiplied by numbers. `energy(particles)` is the value, and is differentiable.

    `dim` is the dimension, if the energy fixes one. `stochastic` says whether it has random batches. A `costly` one
    is evaluated only where the solver asks, and never to record it or to try it out.
    """

    name = "energy"
    costly = False

    @property
    def dim(self) -> int | None:
        return None

    @property
    def stochastic(self) -> bool:
        return False

    @property
    def terms(self) -> list[Energy]:
        """The energies that it is a sum of."""
        return [self]

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        """F, up to a `constant`. Random batches are cut from the particles in that `order`."""
        raise NotImplementedError

    def constant(self) -> Scalar:
        return 0.0

    def without_batches(self) -> Energy:
        return self

    def __call__(self, particles: Start) -> Tensor:
        given = as_particles(particles)
        self.check_dimension(given.x)
        found = compiler.without_pair_arrays(lambda x, w: [self.value(x, w)], [given.x, given.w], self)[0]
        return torch.as_tensor(found, dtype=given.x.dtype) + self.constant()

    def check_dimension(self, x: Tensor) -> None:
        if self.dim not in (None, x.shape[1]):
            raise ArgumentError(f"The draws have dimension {self.dim}, but the particles have {x.shape[1]}.")

    def variation(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        """U_i = ∂F/∂w_i and ∇U_i = (∂F/∂x_i)/w_i."""
        found = self._variation(cloud)
        if all(map(arrays.within, found)):
            return found
        for term in self.terms:
            for values in term._variation(cloud):
                if not arrays.within(values):
                    cause = term._fault(cloud.x.detach(), arrays.first_outside(values)[0])
                    raise EvaluationError(f"The energy or its gradient is not finite at t = {cloud.t:g}: {cause}")
        raise EvaluationError(f"The sum of the energies is not finite at t = {cloud.t:g}.")

    def _variation(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        def of(x: Tensor, w: Tensor, order: Tensor | None = None) -> tuple[Tensor, Tensor]:
            return first_variation(functools.partial(self.value, order=order), x, w)

        order = cloud.order() if self.stochastic else None
        potential, gradient = cloud.tiled(self, of, cloud.x, cloud.w, *([] if order is None else [order]))
        return potential, gradient

    def _fault(self, x: Tensor, particle: int) -> str:
        return f"see the {type(self).__name__} of particle {particle}, at x = {arrays.in_words(x[particle])}."

    def pull(self, distances: Tensor) -> Tensor:
        """W′, summed over its interactions."""
        return torch.zeros_like(distances)

    def collapses(self, like: Tensor | None = None) -> bool:
        """Whether two particles attract each other without bound as they meet. W is given distances `like` these."""
        like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
        near, far = self.pull(like.new_tensor([1e-9, 1e-8])).tolist()
        return bool(near > 1.1 * far > 0)

    def __add__(self, other: Energy | float) -> Energy:
        if isinstance(other, Energy):
            return Sum(((1.0, self), (1.0, other)))
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` begins

    def __mul__(self, factor: Scalar) -> Energy:
        tracked = isinstance(factor, Tensor) and factor.requires_grad and factor.numel() == 1
        return Sum(((factor if tracked else checks.number("The factor of an energy", factor), self),))

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None

    def __neg__(self) -> Energy:
        return self * -1.0

    def __sub__(self, other: Energy) -> Energy:
        return self + -other

    def __truediv__(self, divisor: Scalar) -> Energy:
        return self * (1 / divisor)


@dataclass(frozen=True, eq=False)
class Sum(Energy):
    """Σ_k factor_k F_k."""

    parts: tuple[tuple[Scalar, Energy], ...]

    def __post_init__(self) -> None:
        if len(dims := {term.dim for _, term in self.parts} - {None}) > 1:
            raise ArgumentError(f"Energies in the dimensions {sorted(dims)} cannot be added.")  # type: ignore[type-var]

    @property
    def terms(self) -> list[Energy]:
        return [term for _, part in self.parts for term in part.terms]

    @property
    def dim(self) -> int | None:
        return next(filter(None, (term.dim for _, term in self.parts)), None)

    @property
    def stochastic(self) -> bool:
        return any(term.stochastic for _, term in self.parts)

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        first, *rest = (term.value(x, w, order) * factor for factor, term in self.parts)
        return sum(rest, first).reshape(())

    def constant(self) -> Scalar:
        return sum(factor * term.constant() for factor, term in self.parts)

    def without_batches(self) -> Energy:
        return Sum(tuple((factor, term.without_batches()) for factor, term in self.parts))

    def pull(self, distances: Tensor) -> Tensor:
        return sum((factor * term.pull(distances) for factor, term in self.parts), torch.zeros_like(distances))


@dataclass(frozen=True, eq=False)
class Objective(Energy):
    """The function F(x, w) of a `Functional` that stands in a target's place."""

    function: Callable[[Tensor, Tensor], Tensor]

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        return self.function(x, w)


@dataclass(frozen=True, eq=False)
class Potential(Energy):
    """F = Σ_i w_i V(x_i).

    Parameters
    ----------
    function : (M, d) tensor -> (M,) tensor
        V of each row, in torch.

    Examples
    --------
    >>> shifr.Potential(lambda x: x[:, 0] ** 2)([1.0, 3.0]).item()
    5.0
    """

    function: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        _check_function(self, "the positions")

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        return w @ _called(self, x, (len(x),))


@dataclass(frozen=True, eq=False)
class Interaction(Energy):
    """F = ½ Σ_{i≠j} w_i w_j W(|x_i − x_j|). There is no term for i = j, so W may be singular at zero.

    Parameters
    ----------
    function : tensor -> tensor
        W of each distance, entry by entry, in torch.
    batch : int, optional
        The random batch method of Jin, Li and Liu (2020). At each step of `solve` the particles are dealt into groups
        of so many, and each feels its own group alone, scaled so that the force is unbiased. The cost is linear in M.

    Examples
    --------
    >>> shifr.Interaction(lambda r: r**2)([0.0, 2.0]).item()
    1.0
    """

    function: Callable[[Tensor], Tensor]
    batch: int | None = None

    def __post_init__(self) -> None:
        _check_function(self, "the distance")
        checks.settle(self, batch=None if self.batch is None else checks.integer("batch", self.batch, 2))

    @property
    def stochastic(self) -> bool:
        return self.batch is not None

    def without_batches(self) -> Energy:
        return dataclasses.replace(self, batch=None)

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        count, size = len(x), self.batch or len(x)
        if order is None or size + 1 >= count:
            return self._within_groups(x, w)
        rest = count % size + size * (count % size == 1)  # a particle that is left alone joins the last group
        dealt = [order[: count - rest].view(-1, size), *[order[count - rest :][None]] * bool(rest)]
        first, *last = (self._within_groups(x[rows], w[rows]) * ((count - 1) / (rows.shape[1] - 1)) for rows in dealt)
        return sum(last, first)

    def _within_groups(self, x: Tensor, w: Tensor) -> Tensor:
        """The energy of each group of particles, for x (…, n, d).

        The root has no derivative where two particles coincide, and their force is then zero.
        """
        squares, itself = _squared_distances(x, x), torch.eye(w.shape[-1], dtype=torch.bool, device=x.device)
        coincide = squares == 0
        distances = torch.where(coincide, itself.to(x), squares.masked_fill(coincide, 1.0).sqrt())
        values = _called(self, distances, tuple(distances.shape)).masked_fill(itself, 0.0)
        return (values * (w[..., :, None] * w[..., None, :])).sum() / 2

    def _fault(self, x: Tensor, particle: int) -> str:
        distances = (x - x[particle]).norm(dim=1)
        distances[particle] = math.inf
        faulty = ~self.pull(distances).isfinite() | ~_called(self, distances, (len(x),)).isfinite()
        other = int(distances.masked_fill(~faulty & faulty[distances < math.inf].any(), math.inf).argmin())
        if distances[other] <= 1e-8 * x.abs().max():
            return f"particles {particle} and {other} have met, and the Interaction is singular there."
        return f"see the Interaction of particles {particle} and {other}, at the distance {distances[other]:.4g}."

    def pull(self, distances: Tensor) -> Tensor:
        with torch.enable_grad():
            points = distances.clone().requires_grad_()
            values = _called(self, points, tuple(points.shape))
            return torch.autograd.grad(values.sum(), points)[0] if values.requires_grad else 0 * distances


@dataclass(frozen=True, eq=False)
class Internal(Energy):
    """F = Σ_i w_i f(ρ_i)/ρ_i, with ρ_i = Σ_j w_j (π h)^(−d/2) exp(−|x_i − x_j|²/h).

    This is the blob method of Carrillo, Craig and Patacchini (2019). f = ρ log ρ gives the heat equation, and
    f = ρ^m/(m − 1) the porous medium equation.

    Parameters
    ----------
    function : (M,) tensor -> (M,) tensor
        f of each density, in torch.
    bandwidth : float
        h.

    Examples
    --------
    >>> porous = shifr.Internal(lambda rho: rho**2, bandwidth=1 / np.pi)
    >>> round(porous([0.0, 9.0]).item(), 6)  # each particle alone has the density ½
    0.5
    """

    function: Callable[[Tensor], Tensor]
    bandwidth: Scalar

    def __post_init__(self) -> None:
        _check_function(self, "the density")
        checks.settle(self, bandwidth=check_coefficient("bandwidth", self.bandwidth, positive=True))

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        h = self.bandwidth
        rho = torch.exp(_squared_distances(x, x) * (-1 / h)) @ w * (math.pi * h) ** (-x.shape[1] / 2)
        return w @ (_called(self, rho, (len(x),)) / rho)


@dataclass(frozen=True, eq=False)
class Discrepancy(Energy):
    """F = ½ MMD² = ½ Σ_ij w_i w_j K(x_i, x_j) − Σ_ik w_i u_k K(x_i, y_k) + ½ Σ_kl u_k u_l K(y_k, y_l).

    Parameters
    ----------
    draws : (N, d), or Particles
        The points y, with the weights u.
    bandwidth : float, optional
        h. By default the median of the squared distances between the draws.
    kernel : RBF(), IMQ(), or any object with a method `profile(q)`

    Examples
    --------
    >>> mmd = shifr.Discrepancy([0.0, 9.0], bandwidth=1.0)
    >>> round(mmd([0.0, 0.0]).item(), 6)
    0.25
    """

    draws: Start
    bandwidth: Scalar | None = None
    kernel: Kernel = field(default_factory=RBF)

    def __post_init__(self) -> None:
        draws = self.draws if isinstance(self.draws, Particles) else Particles(checks.finite("draws", self.draws))
        few = draws.x.detach()[:: -(-len(draws) // _MEASURED)]
        h = torch.pdist(few).square().median() if self.bandwidth is None and len(few) > 1 else self.bandwidth
        checks.settle(self, draws=draws, kernel=check_kernel(self.kernel))
        checks.settle(self, bandwidth=check_coefficient("bandwidth", h, positive=True))  # type: ignore[arg-type]

    @property
    def dim(self) -> int:
        return int(as_particles(self.draws).x.shape[1])

    def _mean_kernel(self, x: Tensor, w: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return w @ (derivative(self.kernel, _squared_distances(x, y) / cast(Scalar, self.bandwidth), 0) @ u)

    def value(self, x: Tensor, w: Tensor, order: Tensor | None = None) -> Tensor:
        draws = as_particles(self.draws)
        return self._mean_kernel(x, w, x, w) / 2 - self._mean_kernel(x, w, draws.x.to(x), draws.w.to(x))

    def constant(self) -> Scalar:
        draws = as_particles(self.draws)
        among = compiler.without_pair_arrays(lambda y, u: [self._mean_kernel(y, u, y, u)], [draws.x, draws.w], self)
        return among[0] / 2


def _squared_distances(x: Tensor, y: Tensor) -> Tensor:
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def _check_function(energy: Potential | Interaction | Internal, argument: str) -> None:
    if not callable(energy.function):
        raise ArgumentError(f"{type(energy).__name__} takes a function of {argument}, not {energy.function!r}.")


def _called(energy: Potential | Interaction | Internal, argument: Tensor, shape: tuple[int, ...]) -> Tensor:
    name = f"The function of the {type(energy).__name__}"
    values = checks.result(name, energy.function, argument, shape=shape)
    if argument.requires_grad and torch.is_grad_enabled() and not values.requires_grad and values.min() < values.max():
        raise ArgumentError(f"{name} is not differentiable by autograd. Write it with torch operations.")
    return values.to(argument)
