"""A Bayesian model with named, constrained parameters, as a target on the real line."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from shifr import checks
from shifr.errors import ArgumentError, ShifrError, ShifrWarning
from shifr.targets.base import Target

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Param:
    """A parameter's shape, and its support: any constraint that `torch.distributions.biject_to` knows."""

    shape: tuple[int, ...] = ()
    support: constraints.Constraint = constraints.real

    def __post_init__(self) -> None:
        sizes = self.shape if isinstance(self.shape, tuple | list) else [self.shape]
        checks.settle(self, shape=tuple(checks.integer("shape", size) for size in sizes))
        try:
            size = math.prod(self._free_shape)
        except (NotImplementedError, ValueError) as error:
            raise ArgumentError(
                f"No smooth map leads from the real line onto support={self.support!r} with shape={self.shape}"
                f" ({error}). Sum a discrete parameter out, and give a covariance as scales and corr_cholesky."
            ) from error
        if size == 0 or len(self.shape) < self.support.event_dim:
            raise ArgumentError(f"shape={self.shape} is too small for support={self.support!r}.")

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return tuple(biject_to(self.support).inverse_shape(self.shape))


class Model(Target):
    """The target over the unconstrained coordinates of the parameters, with the Jacobians included.

    Parameters
    ----------
    log_density : dict of tensors -> scalar tensor
        Written for one point. It is vectorised with `torch.vmap`, or else called in a loop, with a notice.
    params : dict of Param

    Attributes
    ----------
    names : list of str
        The parameter that each coordinate belongs to.
    vectorised : bool
    """

    def __init__(self, log_density: Callable[[Values], Any], params: Mapping[str, Param]) -> None:
        if not callable(log_density):
            raise ArgumentError(f"log_density must be a function of a dict of tensors, not {log_density!r}.")
        entries = params.items() if isinstance(params, Mapping) else []
        if not entries or not all(isinstance(name, str) and isinstance(p, Param) for name, p in entries):
            raise ArgumentError(f'params must be a dict such as {{"mu": shifr.Param()}}, not {params!r}.')
        self.params, self._log_density = dict(params), log_density
        self.names = [name for name, param in entries for _ in range(math.prod(param._free_shape))]
        self._dtype, self.vectorised = torch.float64, True
        super().__init__(lambda z: self._over_rows(lambda row: self._point(row)[0], z), len(self.names))
        with torch.inference_mode(False), torch.enable_grad(), _unvalidated():
            self._try_out()

    @staticmethod
    def from_pyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> "Model":
        """The posterior of a Pyro model called with these arguments. Needs the `bayes` extra."""
        from shifr.targets.pyro_model import PyroModel

        return PyroModel(model, args, kwargs)

    def constrain(self, x: Any) -> Values:
        """The named parameters, each (M, *shape), for unconstrained rows x (M, dim)."""
        values: Values = self._over_rows(self._values, self.check_dimension(checks.tensor("x", x)))
        return values

    def _pieces(self, z: Tensor) -> Values:
        shapes = {name: param._free_shape for name, param in self.params.items()}
        pieces = z.split([math.prod(shape) for shape in shapes.values()])
        return {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}

    def _values(self, z: Tensor) -> Values:
        return {name: biject_to(self.params[name].support)(piece) for name, piece in self._pieces(z).items()}

    def _point(self, z: Tensor) -> tuple[Tensor, Values]:
        """log π and the parameters at one point."""
        values = self._values(z)
        jacobian = sum(
            biject_to(self.params[name].support).log_abs_det_jacobian(piece, values[name]).sum()
            for name, piece in self._pieces(z).items()
        )
        result = self._log_density({name: value.to(self._dtype) for name, value in values.items()})
        if not torch.is_tensor(result):
            raise ArgumentError(
                f"log_density returned {type(result).__name__}, not a tensor, so it is not differentiable. "
                "Write it with torch operations, without .item(), float() or NumPy."
            )
        if result.numel() != 1:
            raise ArgumentError(
                f"log_density must return a scalar for one point, not shape {tuple(result.shape)}. Sum its terms."
            )
        return result.reshape(()) + jacobian, values

    def _over_rows(self, function: Callable[[Tensor], Any], z: Tensor) -> Any:
        with _unvalidated():
            if self.vectorised:
                return torch.vmap(function)(z)
            rows = [function(row) for row in z]
        if isinstance(rows[0], dict):
            return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
        return torch.stack(rows)

    def _try_out(self) -> None:
        """Find the dtype that the model takes, and whether it vectorises."""
        z = torch.linspace(0.1, 0.9, 2 * self.dim, dtype=torch.float64).reshape(2, -1).requires_grad_()
        try:
            try:
                self._point(z[0])
            except RuntimeError:
                self._dtype = torch.float32  # matrix products refuse to mix float32 data with float64
                self._point(z[0])
        except ShifrError:
            raise
        except Exception as error:
            cause = "is not differentiable" if "requires grad" in str(error) else "failed"
            raise ArgumentError(
                f"The log density {cause}: {type(error).__name__}: {error} (it is given tensors named "
                f"{', '.join(self.params)})."
            ) from error
        try:
            self._log_prob(z)
        except Exception as error:
            self.vectorised = False
            warnings.warn(
                "The log density could not be vectorised, so it is called in a loop, which is much slower. "
                f"Use torch.where in place of an `if` on a parameter. ({str(error).split('. ')[0]}.)",
                ShifrWarning,
                stacklevel=3,
            )


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """torch.distributions would refuse a whole batch for one bad point, where NaN marks that point alone."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
