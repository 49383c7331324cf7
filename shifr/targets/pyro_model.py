"""A Pyro model as a `Model`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to

from shifr.errors import ArgumentError, import_extra
from shifr.targets.model import Model, Param, Values

pyro = import_extra("pyro", "bayes")


class _Supply(pyro.poutine.messenger.Messenger):  # type: ignore[name-defined]
    """Gives each latent site its value, mapped onto a support that may depend on earlier sites."""

    def __init__(self, pieces: Values | None, dtype: torch.dtype) -> None:
        super().__init__()
        self.pieces, self.dtype, self.jacobian = pieces, dtype, 0.0
        self.params: dict[str, Param] = {}

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        name, prior = site["name"], site["fn"]
        if pyro.poutine.util.site_is_subsample(site):
            if prior.subsample_size not in (None, prior.size):
                raise ArgumentError(f"The plate {name!r} subsamples, which makes the density random. Use all rows.")
            return
        if site["is_observed"]:
            return
        if self.pieces is None:
            self.params[name] = Param(tuple(prior.shape()), prior.support)
            piece = torch.zeros(self.params[name]._free_shape, dtype=self.dtype)
        elif name in self.pieces:
            piece = self.pieces[name].to(self.dtype)
        else:
            raise ArgumentError(f"The site {name!r} appears for some values only. The sites must be fixed.")
        transform = biject_to(prior.support)
        site["value"], site["done"] = transform(piece), True
        self.jacobian = self.jacobian + transform.log_abs_det_jacobian(piece, site["value"]).sum()


class PyroModel(Model):
    """The parameters are the latent sites. `constrain` also gives the deterministic ones."""

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._call = lambda: model(*args, **kwargs)
        for dtype in (torch.float64, torch.float32):
            supply, failure = _Supply(None, dtype), None
            try:
                self._trace(supply)
                break
            except (RuntimeError, TypeError) as error:
                failure = error
        if failure is not None or not supply.params:
            raise ArgumentError(
                "Without params, the model must be a Pyro model, with its arguments in args=. "
                + (f"Calling it failed: {failure}" if failure else "It has no latent sites.")
            ) from failure
        super().__init__(model, supply.params)

    def _trace(self, supply: _Supply) -> Any:
        with pyro.validation_enabled(False), pyro.poutine.trace() as tracer, supply:
            self._call()
        return tracer.trace

    def _values(self, z: Tensor) -> Values:
        return self._point(z)[1]

    def _point(self, z: Tensor) -> tuple[Tensor, Values]:
        supply = _Supply(self._pieces(z), self._dtype)
        nodes = self._trace(supply).nodes.items()
        sites = {n: s for n, s in nodes if s["type"] == "sample" and not pyro.poutine.util.site_is_subsample(s)}
        total, values = supply.jacobian, {}
        for name, site in sites.items():
            if name in self.params or site["infer"].get("_deterministic"):
                values[name] = site["value"]
            if not site["infer"].get("_deterministic"):
                terms = site["fn"].log_prob(site["value"])
                total = total + pyro.distributions.util.scale_and_mask(terms, site["scale"], site["mask"]).sum()
        return torch.as_tensor(total), values
