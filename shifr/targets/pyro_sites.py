"""What kind of site of a Pyro model something is."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises, constraints

from shifr.compiler import internals
from shifr.errors import ArgumentError, import_extra

pyro = import_extra("pyro", "bayes")
Site = dict[str, Any]
_CIRCLE = constraints.interval(-math.pi, math.pi)
_CIRCULAR = (VonMises, pyro.distributions.SineBivariateVonMises, pyro.distributions.SineSkewed)


def _core(distribution: Distribution) -> Distribution:
    """The distribution without what only masks or reshapes it."""
    wrappers = (torch.distributions.Independent, pyro.distributions.MaskedDistribution)
    while isinstance(distribution, (*wrappers, pyro.distributions.torch_distribution.ExpandedDistribution)):
        distribution = distribution.base_dist
    return distribution


def support_of(prior: Distribution) -> constraints.Constraint:
    """A periodic density claims the whole line, on which it is improper."""
    core = _core(prior)
    core = _core(core.component_distribution) if isinstance(core, torch.distributions.MixtureSameFamily) else core
    assert prior.support is not None
    return constraints.independent(_CIRCLE, len(prior.event_shape)) if isinstance(core, _CIRCULAR) else prior.support


def is_deterministic(site: Site) -> bool:
    return site["type"] == "sample" and bool(site["infer"].get("_deterministic"))


def is_derived(site: Site) -> bool:
    """A deterministic site, or one that a reparametrisation computes from others."""
    if site["type"] != "sample" or not site["is_observed"]:
        return False
    core = _core(site["fn"])
    return is_deterministic(site) or (isinstance(core, pyro.distributions.Delta) and core.v is site["value"])


def is_data(site: Site) -> bool:
    """An observation, and no `pyro.factor`."""
    observed = site["type"] == "sample" and site["is_observed"] and not is_derived(site)
    return observed and not isinstance(_core(site["fn"]), pyro.distributions.Unit)


def missing_entries(site: Site) -> Tensor | None:
    """The members of a batch that stand for missing data, in the latent site that `obs_mask` makes."""
    if not (site["name"].endswith("_unobserved") and torch.is_tensor(site["mask"])):
        return None
    if site["fn"].support.is_discrete:
        raise ArgumentError(
            f"obs_mask makes the missing data of {site['name'].removesuffix('_unobserved')!r} discrete parameters, "
            "which cannot be fitted. Leave them out with pyro.poutine.mask."
        )
    mask: Tensor = site["mask"]
    return mask.expand(torch.broadcast_shapes(mask.shape, site["fn"].batch_shape))


def counted_entries(site: Site, shape: torch.Size) -> Tensor | None:
    """Which of an observation's terms are not masked; None for all."""
    masks = [mask for mask in (site["mask"], getattr(site["fn"], "_mask", None)) if mask is not None]
    counted = torch.ones(shape, dtype=torch.bool)
    for mask in masks:
        counted = counted & torch.as_tensor(mask).cpu()
    return None if internals.is_all_true(counted) else counted
