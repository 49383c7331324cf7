"""What a model's author writes: named, constrained parameters, and a log density for one point."""

from __future__ import annotations

import contextlib
import math
import operator
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from shifr import checks
from shifr.compiler.internals import tree_leaves, tree_map
from shifr.errors import ArgumentError
from shifr.graphs import Operands
from shifr.targets.supports import Guard

Values = dict[str, Tensor]
_CHUNK = 1024  # draws at once


@dataclass(frozen=True)
class Param:
    """A parameter's shape, and its support: any constraint that `torch.distributions.biject_to` knows.

    Examples
    --------
    >>> shifr.Param(shape=(3,), support=torch.distributions.constraints.simplex).size
    2
    """

    shape: tuple[int, ...] = ()
    support: constraints.Constraint = constraints.real

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, tuple | list) else [self.shape]
        checks.settle(self, shape=tuple(checks.integer("shape", size) for size in sizes))
        try:
            size = self.size
        except (NotImplementedError, ValueError) as error:
            raise ArgumentError(
                f"No smooth map leads from the real line onto support={self.support!r} with shape={self.shape}"
                f" ({error}). Sum a discrete parameter out, and give a covariance as scales and corr_cholesky."
            ) from error
        if size == 0 or len(self.shape) < self.support.event_dim:
            raise ArgumentError(f"shape={self.shape} is too small for support={self.support!r}.")

    @property
    def size(self) -> int:
        """The number of unconstrained coordinates."""
        return math.prod(self.free_shape)

    @property
    def free_shape(self) -> tuple[int, ...]:
        return tuple(biject_to(self.support).inverse_shape(self.shape))


class Program:
    """A function of a dict of tensors. The `pieces` are each parameter's unconstrained coordinates."""

    def __init__(self, function: Callable[..., object], params: dict[str, Param]) -> None:
        self.function, self.params = function, params

    def values(self, pieces: Values, dtype: torch.dtype) -> Values:
        return {name: biject_to(self.params[name].support)(piece) for name, piece in pieces.items()}

    def log_density(self, pieces: Values, dtype: torch.dtype, guard: Guard) -> Tensor:
        """The log density, with the Jacobians, and short of `guard.total`."""
        values = self.values(pieces, dtype)
        jacobian = sum(
            biject_to(self.params[name].support).log_abs_det_jacobian(piece, values[name]).sum()
            for name, piece in pieces.items()
        )
        result = self.function({name: value.to(dtype) for name, value in values.items()})
        if not isinstance(result, Tensor):
            raise ArgumentError(
                f"log_density returned {type(result).__name__}, not a tensor, so it is not differentiable. "
                "Write it with torch operations, without .item(), float() or NumPy."
            )
        if result.numel() != 1:
            raise ArgumentError(
                f"log_density must return a scalar for one point, not shape {tuple(result.shape)}. Sum its terms."
            )
        return result.reshape(()) + jacobian

    def prior_draws(self, count: int, dtype: torch.dtype) -> list[Values]:
        """The `pieces` of each. A plain log density does not say which part of it is the prior."""
        return []

    def predict(self, values: Values, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Values:
        raise ArgumentError("predict is for a Pyro model. For a log density, compute what you need with derived=.")

    def observations(self, values: Values, what: str) -> Values:
        """Nor does it say which part is the data's."""
        return {}

    def doubts(self, guard: Guard, dtype: torch.dtype, device: torch.device | None) -> list[str]:
        return [
            f"Values of shape {tuple(value.shape)} meet a {type(distribution).__name__} of shape "
            f"{tuple(distribution.batch_shape)}, so each is scored under every member. If one each was meant, "
            "give both the same shape."
            for distribution, value in guard.crossed[:1]
        ]


def over_rows(function: Callable[[Any], Any], rows: Tensor | Values, vectorised: bool) -> Any:
    """A function of one row, for each. Rows and results are tensors, or dicts of them."""
    if vectorised:
        return torch.vmap(function)(rows)
    results = [function(tree_map(operator.itemgetter(k), rows)) for k in range(len(tree_leaves(rows)[0]))]
    return tree_map(lambda *parts: torch.stack(parts), *results)


def over_draws(function: Callable[[Values], Values], draws: Values) -> Values:
    """Vectorised if that works, and otherwise in a loop, which then meets any real error."""
    with contextlib.suppress(Exception):
        return dict(torch.vmap(function, randomness="different", chunk_size=_CHUNK)(draws))
    return dict(over_rows(function, draws, False))


_SEEDING = threading.RLock()


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """torch's generators are seeded within it, and as they were after it. Threads take turns."""
    with _SEEDING, contextlib.ExitStack() as stack:
        # torch.manual_seed would also seed the devices that have not started, and those could not be put back.
        for generator in (torch.default_generator, *torch.cuda.default_generators):
            stack.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed % 2**64)
        if torch.backends.mps.is_available():
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed % 2**64)
        yield


def device_used_by(function: Callable[[], object]) -> torch.device | None:
    """The first device other than the CPU whose tensors the function touches before it returns or fails."""
    with Operands() as seen, contextlib.suppress(Exception):  # the next call meets any failure again, and reports it
        function()
    return next((tensor.device for tensor in seen.tensors if tensor.device.type != "cpu"), None)
