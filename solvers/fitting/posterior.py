"""What a fit returns."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from shifr import checks
from shifr.checks import Findings
from shifr.errors import ArgumentError
from shifr.particles import Particles
from shifr.solvers.fitting.importance import Evidence, resample
from shifr.solvers.storage import archive
from shifr.targets.model import Model

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_PAIR_LIMIT, _PREDICTED = 12, 2000


def columns(draws: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """The draws as columns, each entry under a name such as beta[0]."""
    return {
        f"{name}[{', '.join(map(str, index))}]" if index else name: values.double().numpy()[:, *index]
        for name, values in draws.items()
        for index in np.ndindex(*values.shape[1:])
    }


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `fit`: draws from a posterior, with their diagnostics.

    Attributes
    ----------
    particles : Particles
        The flow's weighted particles, in unconstrained coordinates. They are too narrow: use `draws`.
    values : dict of tensors
        The named parameters at those particles, each (M, *shape).
    diagnostics : dict
        `settled`, `pareto_k`, `effective_draws`, `source`, `modes`, `log_evidence`, `log_evidence_error`,
        `evaluations`, `seconds` and the settings.
    warnings : list of str
        Every reason to doubt the result.

    Examples
    --------
    >>> normal = lambda p: -((p["mu"] - 3) ** 2) / 2
    >>> posterior = shifr.fit(normal, {"mu": shifr.Param()}, particles=8)
    >>> posterior.draws(500)["mu"].shape
    torch.Size([500])
    """

    particles: Particles
    values: dict[str, Tensor]
    diagnostics: Findings
    warnings: list[str]
    _pool: dict[str, Tensor]
    _weights: np.ndarray
    _derived: tuple[str, ...] = ()
    _model: Model | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the model out, as a saved file does. It may well be a lambda."""
        return vars(self) | {"_model": None}

    @property
    def settled(self) -> bool:
        """Whether the means and the deviations of the flow's particles came to rest."""
        return bool(self.diagnostics["settled"])

    @property
    def log_evidence(self) -> Evidence:
        """The logarithm of the density's integral, as (value, error). NaN in a file from before it was computed."""
        return Evidence(*(self.diagnostics.get(name, math.nan) for name in ("log_evidence", "log_evidence_error")))

    def draws(self, n: int = 4000, seed: int = 0, derived: bool = True) -> dict[str, Tensor]:
        """n equally weighted draws of each parameter, (n, *shape), and with `derived` of what is computed from them.

        They are resampled from a fixed pool, so many more than `diagnostics["effective_draws"]` add nothing.
        """
        rng = np.random.default_rng(checks.integer("seed", seed, 0))
        n, width = checks.integer("n", n), sum(values[0].numel() for values in self._pool.values())
        checks.memory(f"{n:,} draws", n * width, "Take fewer.")
        index = torch.from_numpy(resample(self._weights, n, rng))
        return {name: values[index] for name, values in self._pool.items() if derived or name not in self._derived}

    def predict(self, /, *args: object, **kwargs: object) -> dict[str, Tensor]:
        """The sites of a Pyro model that is called with these arguments, for each of 2,000 draws.

        Deterministic sites are computed again, and observed ones are drawn, whether or not they are given data.
        """
        if self._model is None:
            raise ArgumentError(
                "predict needs the Pyro model, which a Target or a loaded posterior does not have. Use "
                "pyro.infer.Predictive(model, posterior.draws(derived=False))."
            )
        function = functools.partial(self._model.program.predict, args=args, kwargs=kwargs)
        return self._model.replay(function, self.draws(_PREDICTED, derived=False), self.diagnostics["seed"])

    def summary(self) -> pandas.DataFrame:
        """The mean, the deviation and three quantiles of each entry."""
        import pandas

        rows, w = {}, self._weights
        for name, column in columns(self._pool).items():
            mean = w @ column
            order = column.argsort()
            quantiles = column[order[w[order].cumsum().searchsorted(np.array([0.05, 0.5, 0.95]) * w.sum())]]
            rows[name] = [mean, np.sqrt(w @ (column - mean) ** 2), *quantiles]
        return pandas.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "q05", "q50", "q95"])

    def __repr__(self) -> str:
        found = self.diagnostics
        title = (
            f"Posterior from {len(self.particles)} particles, {'settled' if self.settled else 'NOT settled'}: "
            f"{found['effective_draws']:,.0f} effective draws from {found['source']}, Pareto k {found['pareto_k']:.2f}"
        )
        if math.isfinite(self.log_evidence.value):
            title += "\n{} mode(s), log evidence {:.3f} ± {:.2g}".format(found["modes"], *self.log_evidence)
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=30)
        return "\n".join([title, table, *(f"Warning: {text}" for text in self.warnings)])

    def plot(self, names: list[str] | None = None) -> Figure:
        """A pair plot, as a matplotlib figure, of parameters or entries by name; by default the first six."""
        from shifr.solvers.fitting.pair_plot import pair_plot

        entries = columns(self._pool)
        wanted = [names] if isinstance(names, str) else names or list(entries)[:6]
        checks.keys("parameter", wanted, [*self._pool, *entries])
        shown = [key for name in wanted for key in entries if key == name or key.startswith(f"{name}[")]
        if len(shown) > _PAIR_LIMIT:
            raise ArgumentError(f"A pair plot shows up to {_PAIR_LIMIT} entries, not {len(shown)}. Name fewer.")
        index = resample(self._weights, 3000, np.random.default_rng(0))
        return pair_plot({name: entries[name][index] for name in shown})

    def to_arviz(self, n: int = 4000, seed: int = 0) -> Any:
        """`draws` as one chain for ArviZ: an `InferenceData` before its version 1, and a `DataTree` since.

        For a Pyro model it has the observed data, the pointwise log likelihood and the posterior predictive too. For
        any other, a derived quantity named "log_likelihood" goes to that group. R-hat and ESS mean nothing for
        resampled draws. A name that ArviZ cannot hold is changed, with a warning.
        """
        from shifr.solvers.fitting.arviz_export import to_arviz

        return to_arviz(self.draws(n, seed), self.draws(n, seed, False), self._model, self.diagnostics, seed)

    def save(self, path: archive.PathLike) -> None:
        """Write one .npz file, which `shifr.load` reads without the model."""
        contents = {"x": self.particles.x.numpy(), "w": self.particles.w.numpy(), "weights": self._weights}
        for k, name in enumerate(self._pool):
            contents |= {f"value{k}": self.values[name].numpy(), f"pool{k}": self._pool[name].numpy()}
        header = {"names": list(self._pool), "diagnostics": self.diagnostics, "warnings": self.warnings}
        header["derived"] = self._derived
        archive.write(path, "posterior", header, contents)

    @classmethod
    def from_contents(cls, header: archive.Header, arrays: dict[str, np.ndarray]) -> Posterior:
        x, w = torch.from_numpy(arrays["x"]), torch.from_numpy(arrays["w"])
        values, pool = (
            {name: torch.from_numpy(arrays[f"{kind}{k}"]) for k, name in enumerate(header["names"])}
            for kind in ("value", "pool")
        )
        particles = Particles.unchecked(x, torch.zeros_like(x), w)
        derived = tuple(header.get("derived", ()))
        return cls(particles, values, header["diagnostics"], header["warnings"], pool, arrays["weights"], derived)
