"""A Pyro model as the program of a `Model`."""

import contextlib
import threading
from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to

from shifr import checks
from shifr.devices import finest_dtype
from shifr.errors import ArgumentError, ShifrError
from shifr.targets import pyro_sites
from shifr.targets.programs import Param, Program, Values, device_used_by
from shifr.targets.pyro_sites import Site, is_data, is_derived, is_deterministic, pyro
from shifr.targets.supports import Guard

#: Pyro has one stack of handlers for all threads.
_ONE_AT_A_TIME = threading.RLock()


class _Latents(pyro.poutine.messenger.Messenger):  # type: ignore[name-defined]
    """A handler that gives each latent site the `value` that a subclass finds for it."""

    def _pyro_sample(self, site: Site) -> None:
        prior = site["fn"]
        if pyro.poutine.util.site_is_subsample(site):
            if prior.subsample_size not in (None, prior.size):
                raise ArgumentError(
                    f"The plate {site['name']!r} subsamples, which makes the density random. Use all rows."
                )
        elif not site["is_observed"]:
            site["value"], site["done"] = self.value(site), True


class _Supply(_Latents):
    """A handler that takes the values from unconstrained `pieces`, mapped onto a support that may depend on earlier
    sites.

    With None, from zeros.
    """

    def __init__(self, pieces: Values | None, dtype: torch.dtype, device: torch.device | None = None) -> None:
        super().__init__()
        self.pieces, self.dtype, self.device, self.jacobian = pieces, dtype, device, 0.0
        self.params: dict[str, Param] = {}

    def value(self, site: Site) -> Tensor:
        prior, missing = site["fn"], pyro_sites.missing_entries(site)
        support = pyro_sites.support_of(prior)
        transform = biject_to(support)
        if missing is None:
            piece = self.piece(site, tuple(prior.shape()), None)
            value: Tensor = transform(piece)
            self.jacobian = self.jacobian + transform.log_abs_det_jacobian(piece, value).sum()
            return value
        # Only what is missing has coordinates. The other entries would be free, and the posterior improper.
        shape = (int(missing.sum()), *prior.event_shape)
        piece = torch.zeros(1, *transform.inverse_shape(prior.event_shape), dtype=self.dtype, device=missing.device)
        piece = torch.cat([piece, self.piece(site, shape, missing)]) if shape[0] else piece
        piece = piece[missing.ravel().cumsum(0).reshape(missing.shape) * missing]
        value = transform(piece)
        terms = transform.log_abs_det_jacobian(piece, value).reshape(*missing.shape, -1).sum(-1)
        self.jacobian = self.jacobian + terms[missing].sum()
        return value

    def piece(self, site: Site, shape: tuple[int, ...], missing: Tensor | None) -> Tensor:
        name = site["name"]
        if self.pieces is None:
            self.params[name] = Param(shape, pyro_sites.support_of(site["fn"]))
            checks.memory(f"The site {name!r}", self.params[name].size, "Check its shape.")
            return torch.zeros(self.params[name].free_shape, dtype=self.dtype, device=self.device)
        if name not in self.pieces:
            raise ArgumentError(f"The site {name!r} appears for some values only. The sites must be fixed.")
        return self.pieces[name].to(self.dtype)


class _AllDrawnError(Exception):
    """Ends a model before its likelihood, which may be costly or fail."""


class _Prior(_Supply):
    """Draws the pieces of the sites with these `names`."""

    def __init__(self, names: Collection[str], dtype: torch.dtype) -> None:
        super().__init__({}, dtype)
        self.drawn: Values = {}
        self._names = names

    def piece(self, site: Site, shape: tuple[int, ...], missing: Tensor | None) -> Tensor:
        prior = site["fn"] if missing is None else site["fn"].expand(missing.shape)
        piece: Tensor = biject_to(pyro_sites.support_of(prior)).inv(prior.sample().to(self.dtype))
        self.drawn[site["name"]] = piece = piece if missing is None else piece[missing]
        if len(self.drawn) == len(self._names):
            raise _AllDrawnError
        return piece


class _Replay(_Latents):
    """A handler that takes the latent sites from the values of one draw.

    A site that is new, or is missing data at `other_inputs`, is drawn afresh.
    """

    def __init__(self, values: Values, other_inputs: bool) -> None:
        super().__init__()
        self._values, self._other_inputs = values, other_inputs

    def value(self, site: Site) -> Tensor:
        name, prior = site["name"], site["fn"]
        if name not in self._values or (self._other_inputs and name.endswith("_unobserved")):
            return torch.as_tensor(prior.sample())
        if self._other_inputs and self._values[name].shape != prior.shape():
            raise ArgumentError(
                f"The site {name!r} was fitted with shape {tuple(self._values[name].shape)}, but has "
                f"{tuple(prior.shape())} at these inputs. Give the new rows or groups a site of another name."
            )
        return self._values[name]


class PyroProgram(Program):
    """The parameters are the latent sites. `values` also gives the derived ones."""

    def __init__(self, model: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        super().__init__(model, self._find_latent_sites())

    def _find_latent_sites(self) -> dict[str, Param]:
        device = device_used_by(lambda: self._log_probs(_Supply(None, torch.float64), Guard()))
        for dtype in (finest_dtype(device), torch.float32):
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

    def _run(
        self, latents: _Latents, inputs: tuple[tuple[object, ...], Mapping[str, object]] | None = None
    ) -> dict[str, Site]:
        """The sample and param sites, by default at the arguments that the model was given."""
        args, kwargs = inputs or (self._args, self._kwargs)
        with _ONE_AT_A_TIME, pyro.poutine.trace() as tracer, latents:
            self._model(*args, **kwargs)
        nodes = tracer.trace.nodes.items()
        return {name: site for name, site in nodes if not pyro.poutine.util.site_is_subsample(site)}

    def _log_probs(self, supply: _Supply, guard: Guard) -> list[tuple[Site, Tensor]]:
        """Each site that has a density, with its terms."""
        found = []
        for guard.site, site in self._run(supply).items():
            if site["type"] == "sample" and not is_deterministic(site):
                found.append((site, site["fn"].log_prob(site["value"])))
        return found

    def values(self, pieces: Values, dtype: torch.dtype) -> Values:
        sites = self._run(_Supply(pieces, dtype))
        return {name: site["value"] for name, site in sites.items() if name in self.params or is_derived(site)}

    def log_density(self, pieces: Values, dtype: torch.dtype, guard: Guard) -> Tensor:
        supply = _Supply(pieces, dtype)
        scored = self._log_probs(supply, guard)
        total = supply.jacobian
        for site, terms in scored:
            total = total + pyro.distributions.util.scale_and_mask(terms, site["scale"], site["mask"]).sum()
        return torch.as_tensor(total)

    def prior_draws(self, count: int, dtype: torch.dtype) -> list[Values]:
        draws = []
        for _ in range(count):
            prior = _Prior(self.params, dtype)
            with contextlib.suppress(Exception):  # an improper prior cannot be drawn from, and a wild draw may fail
                self._run(prior)
            draws += [prior.drawn] if len(prior.drawn) == len(self.params) else []
        return draws

    def predict(self, values: Values, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Values:
        """Draw all sites at other inputs, for one draw of the parameters. Observations are drawn anew."""
        sites = self._run(_Replay(values, True), (args, kwargs)).items()
        found = {name: _replicate(site) for name, site in sites if is_data(site)}
        latent = {name for name, site in sites if site["type"] == "sample" and not site["is_observed"]}
        return {name: site["value"] for name, site in sites if name in latent or is_derived(site)} | found

    def observations(self, values: Values, what: str) -> Values:
        """The observed sites' "data", "log likelihood" or "replicates", for one draw. What is masked is left out."""
        found = {}
        for name, site in self._run(_Replay(values, False)).items():
            if is_data(site):
                value = torch.as_tensor(site["value"])
                terms = site["fn"].log_prob(value) * site["scale"]
                entries = terms if what == "log likelihood" else value.expand(terms.shape + site["fn"].event_shape)
                entries = _replicate(site) if what == "replicates" else entries
                counted = pyro_sites.counted_entries(site, terms.shape)
                if counted is None or counted.any():
                    found[name] = entries if counted is None else entries[counted]
        return found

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


def _replicate(site: Site) -> Tensor:
    """A new draw in place of an observation."""
    prior, shape = site["fn"], torch.as_tensor(site["value"]).shape
    batch = torch.broadcast_shapes(prior.batch_shape, shape[: len(shape) - prior.event_dim])
    return torch.as_tensor((prior if batch == prior.batch_shape else prior.expand(batch)).sample())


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
