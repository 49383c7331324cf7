"""A posterior's draws in ArviZ's groups."""

import functools
import warnings
from typing import Any

from torch import Tensor

from shifr.checks import Findings
from shifr.errors import ShifrWarning, import_extra
from shifr.targets.model import Model
from shifr.targets.programs import Values

_NOTE = "Resampled draws, not a Markov chain: R-hat and ESS mean nothing. See effective_draws."


def to_arviz(draws: Values, sampled: Values, model: Model | None, diagnostics: Findings, seed: int) -> Any:
    """A posterior's draws in ArviZ's form. `sampled` is the part of the `draws` that the model can be replayed from."""
    arviz = import_extra("arviz", "bayes")
    draws, groups = dict(draws), {}
    if "log_likelihood" in draws.keys() - sampled.keys():
        groups["log_likelihood"] = {"data": draws.pop("log_likelihood")}
    first = {name: values[:1] for name, values in sampled.items()}
    data = {} if model is None else _observations(model, first, "data", seed)
    if model is not None and data:
        groups.setdefault("log_likelihood", _observations(model, sampled, "log likelihood", seed))
        try:
            groups["posterior_predictive"] = _observations(model, sampled, "replicates", seed)
        except NotImplementedError:
            warnings.warn("A likelihood cannot be sampled, so there is no predictive.", ShifrWarning, stacklevel=3)

    names = _arviz_names(draws | data | groups.get("log_likelihood", {}) | draws)
    for name, new in names.items():
        if new != name:
            warnings.warn(f"ArviZ cannot hold the name {name!r}, so it is {new!r}.", ShifrWarning, stacklevel=3)
    contents = {
        group: {names[name]: values.numpy()[None] for name, values in variables.items()}
        for group, variables in ({"posterior": draws} | groups).items()
    }
    if data:
        contents["observed_data"] = {names[name]: values.numpy()[0] for name, values in data.items()}
    if arviz.__version__.startswith("0."):
        result = arviz.from_dict(**contents)
    else:
        result = arviz.from_dict(contents, sample_dims=["chain", "draw"])
    result.posterior.attrs.update(
        note=_NOTE, source=diagnostics["source"], effective_draws=diagnostics["effective_draws"]
    )
    return result


def _observations(model: Model, draws: Values, what: str, seed: int) -> Values:
    return model.replay(functools.partial(model.program.observations, what=what), draws, seed)


def _arviz_names(draws: dict[str, Tensor]) -> dict[str, str]:
    """A variable cannot share its name with a dimension, and in a tree or a netCDF file "/" separates groups."""
    names: dict[str, str] = {}
    taken = {"chain", "draw"}
    for name in sorted(draws, key=len):  # a variable comes before any that is named like its dimensions
        new = name.replace("/", "_")
        while new in taken or (new != name and new in draws):
            new += "_"
        names[name] = new
        taken |= {new, *(f"{new}_dim_{k}" for k in range(draws[name].ndim - 1))}
    return names
