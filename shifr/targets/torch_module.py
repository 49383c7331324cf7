"""The posterior over the weights of any `torch.nn.Module`."""

from __future__ import annotations

import copy
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from shifr import checks
from shifr.arrays import ArrayLike
from shifr.compiler.internals import tree_map
from shifr.errors import ArgumentError, ShifrError
from shifr.particles import Particles
from shifr.targets import loaders
from shifr.targets.base import Minibatched
from shifr.targets.programs import seeded

_ROWS, _PARTICLES = 256, 32  # that are predicted at once
_calling = threading.RLock()  # `functional_call` swaps the weights within the module


class TorchModule(Minibatched):
    """The posterior of the weights θ of a torch module f, under a Gaussian prior.

        log π(θ) = Σ_n log_likelihood(f_θ(x_n), y_n) − |θ|²/(2 prior_std²)

    A particle holds the parameters that require a gradient, flattened, in the order of `module.parameters()`. Frozen
    ones keep their values, and tied ones appear once. The module is copied, and the copy is used in evaluation mode:
    dropout is off, and batch normalisation uses the statistics that it has stored.

    Parameters
    ----------
    module : torch.nn.Module
    data : a Dataset or a DataLoader of (input, output), or a pair of arrays
        It is read once, and kept in memory.
    log_likelihood : (module(inputs), outputs) -> (rows,) tensor
    prior_std : float
    batch_size : int, optional
        By default a DataLoader's own, and otherwise all rows. `solve` draws the minibatches from its seed.

    Examples
    --------
    >>> x = torch.linspace(0, 5, 20)[:, None]
    >>> target = shifr.targets.TorchModule(torch.nn.Linear(1, 1), (x, 2 * x), lambda f, y: -((f - y) ** 2) / 2)
    >>> target.predict(target.initial(8), x).shape
    torch.Size([8, 20, 1])
    """

    _graph_checked = True

    def __init__(
        self,
        module: nn.Module,
        data: loaders.Data,
        log_likelihood: Callable[[Any, Tensor], Tensor],
        prior_std: float = 1.0,
        batch_size: int | None = None,
    ) -> None:
        if not isinstance(module, nn.Module) or not callable(log_likelihood):
            raise ArgumentError(
                f"TorchModule takes a torch.nn.Module, data and a function, not {module!r:.60} and {log_likelihood!r}."
            )
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise ArgumentError("The module has lazy layers, whose sizes are not known. Call it on some inputs first.")
        self._shapes = {name: value.shape for name, value in module.named_parameters() if value.requires_grad}
        if not self._shapes:
            raise ArgumentError("The module has no parameter that requires a gradient, so there is nothing to infer.")
        _refuse_normalisation(module)
        self._module, self._log_likelihood = copy.deepcopy(module).eval().requires_grad_(False), log_likelihood
        self.prior_std = checks.number("prior_std", prior_std, above=0)
        self._inputs, self._outputs, usual = loaders.read(data)
        dim, size = sum(shape.numel() for shape in self._shapes.values()), len(self._inputs)
        super().__init__(self._definition, dim, size, usual or size if batch_size is None else batch_size)
        self._try_out()

    def _try_out(self) -> None:
        """Raise for a mistake now, and find whether `vmap` takes the module."""
        theta, rows = self._flattened(self._module), torch.arange(min(3, self.size), device="cpu")
        with torch.no_grad():
            self._likelihood(theta, *self._batch_of(rows, theta))
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", "There is a performance drop")  # as vmap would loop too
                    self._on(rows).score(theta.expand(2, -1))
            except (ShifrError, RuntimeError, UserWarning):
                self.vectorised = False

    def _flattened(self, module: nn.Module) -> Tensor:
        return torch.cat([module.get_parameter(name).detach().ravel() for name in self._shapes])

    def _batch_of(self, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        inputs, outputs = (
            data if len(rows) == self.size else data[rows.cpu()] for data in (self._inputs, self._outputs)
        )
        return _like(inputs, like), _like(outputs, like)

    def _forward(self, theta: Tensor, inputs: Tensor) -> Any:
        """The module's output for one particle."""
        pieces = theta.split([shape.numel() for shape in self._shapes.values()])
        with _calling:
            held = (*self._module.named_parameters(), *self._module.named_buffers())
            weights = {name: _like(value, theta) for name, value in held if name not in self._shapes}
            weights |= {
                name: piece.view(shape) for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
            }
            return checks.call(
                "The module", lambda given: torch.func.functional_call(self._module, weights, (given,)), inputs
            )

    def _likelihood(self, theta: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
        values = checks.result("log_likelihood", self._log_likelihood, self._forward(theta, inputs), outputs)
        if values.shape not in [(len(inputs),), (len(inputs), 1)]:
            raise ArgumentError(
                f"log_likelihood gave shape {tuple(values.shape)} for {len(inputs)} rows, whose outputs have shape "
                f'{tuple(outputs.shape)}. It must give one number a row: use reduction="none", and sum over other axes.'
            )
        return values.sum()

    def _for_each(self, function: Callable[[Tensor], Any], theta: Tensor) -> Any:
        if self.vectorised:
            return torch.vmap(function)(theta)
        return tree_map(lambda *parts: torch.stack(parts), *map(function, theta))

    def _definition(self, theta: Tensor, rows: Tensor) -> Tensor:
        inputs, outputs = self._batch_of(rows, theta)
        likelihood: Tensor = self._for_each(lambda one: self._likelihood(one, inputs, outputs), theta)
        return likelihood * (self.size / len(rows)) - theta.square().sum(1) / (2 * self.prior_std**2)

    def initial(self, count: int, seed: int = 0) -> Tensor:
        """Starting positions (count, dim), each drawn by the `reset_parameters` of the module's layers.

        A parameter that no such method sets keeps its present value in every particle.
        """
        module, found = copy.deepcopy(self._module), []
        with seeded(checks.integer("seed", seed, 0)), torch.no_grad():
            for _ in range(checks.integer("count", count)):
                found.append(self._flattened(module.apply(_reset)))
        return torch.stack(found)

    def predict(self, x: Particles | ArrayLike, inputs: ArrayLike) -> Any:
        """What each particle's module gives, (M, rows, …). It works on a block of particles and rows at a time."""
        theta = self.check_dimension(x.x if isinstance(x, Particles) else checks.tensor("x", x))
        blocks = _like(loaders.as_tensor("inputs", inputs), theta).split(_ROWS)

        def on_all_rows(few: Tensor) -> Any:
            found = (self._for_each(lambda one, rows=rows: self._forward(one, rows), few) for rows in blocks)  # type: ignore[misc]
            return tree_map(lambda *parts: torch.cat(parts, 1), *found)

        return tree_map(lambda *parts: torch.cat(parts), *map(on_all_rows, theta.split(_PARTICLES)))


def _like(values: Tensor, model: Tensor) -> Tensor:
    """Labels and indices stay whole numbers."""
    return values.to(model.device, model.dtype if values.is_floating_point() else values.dtype)


def _refuse_normalisation(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        own = {key for key, _ in layer.named_parameters(recurse=False)}
        if "SpectralNorm" in type(layer).__name__ or ("weight_orig" in own and hasattr(layer, "weight_u")):
            raise ArgumentError(
                f"The layer {name!r} has spectral normalisation, whose stored vectors fit just one set of weights. "
                "Remove it, or write the normalisation in the layer's forward."
            )
        if {"weight_g", "weight_v"} <= own:
            raise ArgumentError(
                f"The layer {name!r} uses torch.nn.utils.weight_norm, which keeps it from being copied. Use "
                "torch.nn.utils.parametrizations.weight_norm."
            )


def _reset(layer: nn.Module) -> None:
    """Draw a layer's parameters anew. One that is computed from others is drawn as itself, and then assigned."""
    reset = getattr(layer, "reset_parameters", None) or getattr(layer, "_reset_parameters", None)
    if reset is not None:
        chains = getattr(layer, "parametrizations", {})
        with parametrize.cached():
            reset()
            drawn = {name: getattr(layer, name) for name in chains}
        for name, value in drawn.items():
            if all(hasattr(step, "right_inverse") for step in chains[name]):
                setattr(layer, name, value)
            else:
                chains[name].original.copy_(value)
