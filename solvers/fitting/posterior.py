"""What a fit returns."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from shifr import checks
from shifr.checks import Findings
from shifr.errors import ArgumentError, ShifrWarning, import_extra
from shifr.particles import Particles
from shifr.solvers.fitting.importance import resample
from shifr.solvers.storage import archive

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_PAIR_LIMIT = 12


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `fit`.

    Attributes
    ----------
    particles : Particles
        The flow's weighted particles, in unconstrained coordinates. They are too narrow: use `draws`.
    values : dict of (M, *shape)
        The named parameters at those particles.
    diagnostics : dict
        `settled`, `pareto_k`, `effective_draws`, `source`, `modes`, `evaluations`, `seconds` and the settings.
    warnings : list of str
        Every reason to doubt the result.
    """

    particles: Particles
    values: dict[str, Tensor]
    diagnostics: Findings
    warnings: list[str]
    _pool: dict[str, Tensor]
    _weights: np.ndarray

    @property
    def settled(self) -> bool:
        return bool(self.diagnostics["settled"])

    def draws(self, n: int = 4000, seed: int = 0) -> dict[str, Tensor]:
        """n equally weighted draws of each parameter, (n, *shape).

        They are resampled from a fixed pool, so many more than `diagnostics["effective_draws"]` add nothing.
        """
        rng = np.random.default_rng(checks.integer("seed", seed, 0))
        n, width = checks.integer("n", n), sum(values[0].numel() for values in self._pool.values())
        checks.memory(f"{n:,} draws", n * width, "Take fewer.")
        index = torch.from_numpy(resample(self._weights, n, rng))
        return {name: values[index] for name, values in self._pool.items()}

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            f"{name}[{', '.join(map(str, index))}]" if index else name: values.double().numpy()[:, *index]
            for name, values in self._pool.items()
            for index in np.ndindex(*values.shape[1:])
        }

    def summary(self) -> "pandas.DataFrame":
        """The mean, the deviation and three quantiles of each entry."""
        import pandas

        rows, w = {}, self._weights
        for name, column in self._columns().items():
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
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=30)
        return "\n".join([title, table, *(f"Warning: {text}" for text in self.warnings)])

    def plot(self, names: list[str] | None = None) -> "Figure":
        """A pair plot, as a matplotlib figure, of parameters or entries by name; by default the first six."""
        from shifr.solvers.fitting.pair_plot import pair_plot

        columns = self._columns()
        wanted = [names] if isinstance(names, str) else names or list(columns)[:6]
        checks.keys("parameter", wanted, [*self._pool, *columns])
        shown = [key for name in wanted for key in columns if key == name or key.startswith(f"{name}[")]
        if len(shown) > _PAIR_LIMIT:
            raise ArgumentError(f"A pair plot shows up to {_PAIR_LIMIT} entries, not {len(shown)}. Name fewer.")
        index = resample(self._weights, 3000, np.random.default_rng(0))
        return pair_plot({name: columns[name][index] for name in shown})

    def to_arviz(self, n: int = 4000, seed: int = 0) -> Any:
        """`draws` as one chain for ArviZ: an `InferenceData` before its version 1, and a `DataTree` since.

        R-hat and ESS mean nothing for resampled draws. A name that ArviZ cannot hold is changed, with a warning.
        """
        arviz, draws = import_extra("arviz", "bayes"), self.draws(n, seed)
        names = _arviz_names(draws)
        for name, new in names.items():
            if new != name:
                warnings.warn(f"ArviZ cannot hold the name {name!r}, so it is {new!r}.", ShifrWarning, stacklevel=2)
        group = {names[name]: values.numpy()[None] for name, values in draws.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=group)
        return arviz.from_dict({"posterior": group}, sample_dims=["chain", "draw"])

    def save(self, path: archive.PathLike) -> None:
        """Write one .npz file, which `shifr.load` reads without the model."""
        contents = {"x": self.particles.x.numpy(), "w": self.particles.w.numpy(), "weights": self._weights}
        for k, name in enumerate(self._pool):
            contents |= {f"value{k}": self.values[name].numpy(), f"pool{k}": self._pool[name].numpy()}
        header = {"names": list(self._pool), "diagnostics": self.diagnostics, "warnings": self.warnings}
        archive.write(path, "posterior", header, contents)

    @classmethod
    def from_contents(cls, header: archive.Header, arrays: dict[str, np.ndarray]) -> "Posterior":
        x, w = torch.from_numpy(arrays["x"]), torch.from_numpy(arrays["w"])
        values, pool = (
            {name: torch.from_numpy(arrays[f"{kind}{k}"]) for k, name in enumerate(header["names"])}
            for kind in ("value", "pool")
        )
        particles = Particles.unchecked(x, torch.zeros_like(x), w)
        return cls(particles, values, header["diagnostics"], header["warnings"], pool, arrays["weights"])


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
