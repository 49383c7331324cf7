"""A Pyro model as the program of a `Model`."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to

from shifr import checks
from shifr.errors import ArgumentError, ShifrError, import_extra
from shifr.targets.programs import Param, Program, Values, device_used_by
from shifr.targets.supports import Guard

pyro = import_extra("pyro", "bayes")
Site = dict[str, Any]
#: Pyro has one stack of handlers for all threads.
_ONE_AT_A_TIME = threading.RLock()


class _Supply(pyro.poutine.messenger.Messenger):  # type: ignore[name-defined]
    """Gives each latent site its value, mapped onto a support that may depend on earlier sites."""

    def __init__(self, pieces: Values | None, dtype: torch.dtype, device: torch.device | None = None) -> None:
        super().__init__()
        self.pieces, self.dtype, self.device, self.jacobian = pieces, dtype, device, 0.0
        self.params: dict[str, Param] = {}

    def _pyro_sample(self, site: Site) -> None:
        name, prior = site["name"], site["fn"]
        if pyro.poutine.util.site_is_subsample(site):
            if prior.subsample_size not in (None, prior.size):
                raise ArgumentError(f"The plate {name!r} subsamples, which makes the density random. Use all rows.")
            return
        if site["is_observed"]:
            return
        if self.pieces is None:
            self.params[name] = Param(tuple(prior.shape()), prior.support)
            checks.memory(f"The site {name!r}", self.params[name].size, "Check its shape.")
            piece = torch.zeros(self.params[name].free_shape, dtype=self.dtype, device=self.device)
        elif name in self.pieces:
            piece = self.pieces[name].to(self.dtype)
        else:
            raise ArgumentError(f"The site {name!r} appears for some values only. The sites must be fixed.")
        transform = biject_to(prior.support)
        site["value"], site["done"] = transform(piece), True
        self.jacobian = self.jacobian + transform.log_abs_det_jacobian(piece, site["value"]).sum()


class PyroProgram(Program):
    """The parameters are the latent sites. `values` also gives the deterministic ones."""

    def __init__(self, model: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        super().__init__(model, self._find_latent_sites())

    def _find_latent_sites(self) -> dict[str, Param]:
        device = device_used_by(lambda: self._log_probs(_Supply(None, torch.float64), Guard()))
        for dtype in (torch.float64, torch.float32):
            supply, failure = _Supply(None, dtype, device), None
            try:
                self._run(supply)
                break
            except ShifrError:
                raise
            except Exception as error:
                failure = error
        if failure is not None or not supply.params:
            raise ArgumentError(
                "Without params, the model must be a Pyro model, with a tuple of its arguments such as args=(y,). "
                + (f"Calling it failed: {failure}" if failure else "It has no latent sites.")
            ) from failure
        return supply.params

    def _run(self, supply: _Supply) -> dict[str, Site]:
        """The sample and param sites."""
        with _ONE_AT_A_TIME, pyro.poutine.trace() as tracer, supply:
            self._model(*self._args, **self._kwargs)
        nodes = tracer.trace.nodes.items()
        return {name: site for name, site in nodes if not pyro.poutine.util.site_is_subsample(site)}

    def _log_probs(self, supply: _Supply, guard: Guard) -> list[tuple[Site, Tensor]]:
        """Each site that has a density, with its terms."""
        found = []
        for guard.site, site in self._run(supply).items():
            if site["type"] == "sample" and not _is_deterministic(site):
                found.append((site, site["fn"].log_prob(site["value"])))
        return found

    def values(self, pieces: Values, dtype: torch.dtype) -> Values:
        sites = self._run(_Supply(pieces, dtype))
        return {name: site["value"] for name, site in sites.items() if name in self.params or _is_deterministic(site)}

    def log_density(self, pieces: Values, dtype: torch.dtype, guard: Guard) -> Tensor:
        supply = _Supply(pieces, dtype)
        scored = self._log_probs(supply, guard)
        total = supply.jacobian
        for site, terms in scored:
            total = total + pyro.distributions.util.scale_and_mask(terms, site["scale"], site["mask"]).sum()
        return torch.as_tensor(total)

    def doubts(self, guard: Guard, dtype: torch.dtype, device: torch.device | None) -> list[str]:
        supply = _Supply(None, dtype, device)
        doubts = [doubt for site, terms in self._log_probs(supply, guard) for doubt in _check_shape(site, terms.shape)]
        frozen = [repr(name) for name, site in self._run(supply).items() if site["type"] == "param"]
        if frozen:
            doubts.append(
                f"A pyro.param is not fitted, so {', '.join(frozen)} stays at its initial or stored value. To infer "
                "it, give it a prior with pyro.sample."
            )
        return doubts


def _is_deterministic(site: Site) -> bool:
    return site["type"] == "sample" and bool(site["infer"].get("_deterministic"))


def _check_shape(site: Site, shape: torch.Size) -> list[str]:
    """Hold the `shape` of a site's terms against its plates.

    Where Pyro's own inference would refuse it, that is an error if observations are counted more than once, and a
    doubt if the site is within a plate. A plain vector without a plate is right as it is.
    """
    plates = {frame.dim: frame.size for frame in site["cond_indep_stack"] if frame.dim is not None}
    if all(size == plates.get(dim, 1) for dim, size in enumerate(shape, -len(shape))):
        return []
    given = torch.as_tensor(site["value"]).shape
    given = given[: len(given) - site["fn"].event_dim]
    expected = tuple(plates.get(dim, 1) for dim in range(min(plates, default=0), 0))
    words = (
        f"The site {site['name']!r} has terms of shape {tuple(shape)}, but its plates declare {expected}: its value "
        f"has batch shape {tuple(given)}, and its distribution {tuple(site['fn'].batch_shape)}."
    )
    remedy = "Look for a column (n, 1) in place of a vector (n,), or add a plate or .to_event()."
    if given.numel() < shape.numel() and (plates or site["fn"].batch_shape.numel() < shape.numel()):
        raise ArgumentError(f"{words} Each observation would count many times. {remedy}")
    return [f"{words} {remedy}"] if plates else []
