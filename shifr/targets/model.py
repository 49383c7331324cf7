"""A Bayesian model with named, constrained parameters, as a target on the real line."""

from __future__ import annotations

import inspect
import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from shifr import checks
from shifr.arrays import ArrayLike
from shifr.devices import finest_dtype
from shifr.errors import RUN_FAILURES, ArgumentError, ShifrError, ShifrWarning
from shifr.targets import odes
from shifr.targets.base import Target
from shifr.targets.breaches import Culprit, culprits
from shifr.targets.programs import Param, Program, Values, device_used_by, over_draws, over_rows, seeded
from shifr.targets.supports import Guard

#: Data are impossible if they are so at these multiples of a probe. A `torch.where` may use them at some only.
_PROBE_SCALES = (1.0, -1.0, 6.0, -6.0, 60.0, -60.0, 1e4, -1e4)


class Model(Target):
    """The target over the unconstrained coordinates of the parameters, with the Jacobians included.

    Parameters
    ----------
    log_density : dict of tensors -> scalar tensor
        Written for one point. It is vectorised with `torch.vmap`, or else called in a loop, with a notice.
    params : dict of Param
    compile : bool, optional
        As in `Target`.

    Attributes
    ----------
    names : list of str
        The parameter that each coordinate belongs to.
    vectorised : bool
    doubts : list of str
        What was warned of that could make the model other than its author meant.

    Examples
    --------
    >>> params = {"scale": shifr.Param(support=torch.distributions.constraints.positive)}
    >>> model = shifr.Model(lambda p: -p["scale"], params)
    >>> model.constrain([[0.0]])["scale"].tolist()
    [1.0]
    """

    def __init__(
        self,
        log_density: Callable[[Values], Tensor] | Program,
        params: Mapping[str, Param],
        *,
        compile: bool | None = None,
    ) -> None:
        if not (callable(log_density) or isinstance(log_density, Program)):
            raise ArgumentError(f"log_density must be a function of a dict of tensors, not {log_density!r}.")
        entries = params.items() if isinstance(params, Mapping) else []
        if not entries or not all(isinstance(name, str) and isinstance(p, Param) for name, p in entries):
            raise ArgumentError(f'params must be a dict such as {{"mu": shifr.Param()}}, not {params!r}.')
        checks.memory("A point of the model", sum(param.size for _, param in entries), "Check the shapes.")
        self.params = dict(params)
        self.program = log_density if isinstance(log_density, Program) else Program(log_density, self.params)
        self.names = [name for name, param in entries for _ in range(param.size)]
        self._dtype, self.vectorised = torch.float64, True
        self._device: torch.device | None = None
        self.doubts: list[str] = []
        super().__init__(self._log_densities, len(self.names))
        with torch.inference_mode(False), torch.enable_grad():
            self._try_out()
        self.compiled = None if compile is None else bool(compile)

    @staticmethod
    def from_pyro(model: Callable[..., object], *args: object, **kwargs: object) -> Model:
        """The posterior of a Pyro model called with these arguments. Needs the `bayes` extra.

        `compile=` is as in `Target`, unless the model has an argument of that name.
        """
        from shifr.targets.pyro_model import PyroProgram

        own = "compile" in kwargs and "compile" in inspect.signature(getattr(model, "forward", model)).parameters
        compile = None if own else kwargs.pop("compile", None)
        with Guard(), odes.batched():
            program = PyroProgram(model, args, kwargs)
            return Model(program, program.params, compile=None if compile is None else bool(compile))

    def constrain(self, x: ArrayLike) -> Values:
        """The named parameters, each (M, *shape), for unconstrained rows x (M, dim)."""
        rows = self.check_dimension(checks.tensor("x", x))
        with Guard():
            values = self._over_rows(self._values, rows)
        return {name: value.to(rows.device) for name, value in values.items()}

    def prior_draws(self, count: int, seed: int) -> Tensor:
        """Unconstrained rows from the prior: `count` of them, or none where the prior is not known."""
        with seeded(seed), Guard(), odes.batched():
            draws = self.program.prior_draws(count, self._dtype)
        rows = [torch.cat([draw[name].ravel() for name in self.params]).cpu().double() for draw in draws]
        return torch.stack(rows) if rows else torch.zeros(0, self.dim, dtype=torch.float64)

    def replay(self, function: Callable[[Values], Values], draws: Values, seed: int = 0) -> Values:
        """A function of one draw of the parameters, for each draw. It may use torch's random numbers."""
        with seeded(seed), torch.no_grad(), Guard(), odes.batched():
            found = over_draws(function, {name: values.to(self._device, self._dtype) for name, values in draws.items()})
        return {name: values.cpu() for name, values in found.items()}

    def why_no_density(self, x: Tensor) -> str:
        found = Counter(culprit.words for row in x[:32] for culprit in self._culprits(row) or ())
        return f" In the model, {found.most_common(1)[0][0]}." if found else ""

    def _log_densities(self, z: Tensor) -> Tensor:
        with Guard() as guard:
            return guard.total(self._over_rows(lambda row: self._point(row, guard), z))

    def _pieces(self, z: Tensor) -> Values:
        shapes = {name: param.free_shape for name, param in self.params.items()}
        pieces = z.split([math.prod(shape) for shape in shapes.values()])
        return {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}

    def _values(self, z: Tensor) -> Values:
        return self.program.values(self._pieces(z), self._dtype)

    def _point(self, z: Tensor, guard: Guard) -> Tensor:
        return self.program.log_density(self._pieces(z), self._dtype, guard)

    def _on_device(self, z: Tensor) -> Tensor:
        return (z if finest_dtype(self._device) is torch.float64 else z.float()).to(self._device)

    def _over_rows(self, function: Callable[[Tensor], Any], z: Tensor) -> Any:
        with odes.batched():
            return over_rows(function, self._on_device(z), self.vectorised)

    def _traced(self, z: Tensor) -> tuple[Tensor, Guard]:
        with torch.inference_mode(False), torch.enable_grad(), Guard(tracing=True) as guard, odes.batched():
            return self._point(self._on_device(z.detach()).clone().requires_grad_(), guard), guard

    def _culprits(self, z: Tensor) -> list[Culprit] | None:
        try:
            log_density, guard = self._traced(z)
        except (ValueError, RuntimeError, *RUN_FAILURES):  # such as a factorisation that fails at this point
            return None
        return culprits(log_density, guard.breaches)

    def _try_out(self) -> None:
        """Find how the model wants to be called, and check it."""
        z = torch.linspace(0.1, 0.9, 2 * self.dim, dtype=torch.float64).reshape(2, -1).requires_grad_()
        try:
            guard = self._find_device_and_dtype(z[0])
        except ShifrError:
            raise
        except Exception as error:
            cause = "is not differentiable" if "requires grad" in str(error) else "failed"
            raise ArgumentError(
                f"The log density {cause}: {type(error).__name__}: {error} (it is given tensors named "
                f"{', '.join(self.params)})."
            ) from error
        if guard.breaches and not guard.breaches[0].terms.is_meta:
            self._require_possible_data(z[0])
        self.doubts = self.program.doubts(guard, self._dtype, self._device)
        for doubt in self.doubts:
            warnings.warn(doubt, ShifrWarning, stacklevel=3)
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

    def _find_device_and_dtype(self, z: Tensor) -> Guard:
        self._device = device_used_by(lambda: self._traced(z))
        self._dtype = finest_dtype(self._device)
        try:
            return self._traced(z)[1]
        except RuntimeError:
            self._dtype = torch.float32  # matrix products refuse to mix float32 data with float64
            return self._traced(z)[1]

    def _require_possible_data(self, z: Tensor) -> None:
        probes = [self._culprits(scale * z) for scale in _PROBE_SCALES]
        found = [[culprit for culprit in probe if culprit.fixed] for probe in probes if probe is not None]
        if found and all(found):
            raise ArgumentError(
                f"No parameter can explain the data: {found[0][0].words}. Recode or mask such values, or choose "
                "another distribution."
            )
