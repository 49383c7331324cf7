"""Studies of discretisation and of the mean-field limit, for any flow or system. Each returns a `Study`."""

from shifr.experiments.output.animation import animate
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.convergence_order import order
from shifr.experiments.studies.dissipation import energy
from shifr.experiments.studies.jump_bias import jumps
from shifr.experiments.studies.limits import gaussian_limit
from shifr.experiments.studies.mean_field_rate import mean_field
from shifr.experiments.studies.modification import modified
from shifr.experiments.studies.pde import pde_limit
from shifr.experiments.studies.stability_map import stability
from shifr.experiments.studies.work_precision import race, work

__all__ = [
    "Study",
    "animate",
    "energy",
    "gaussian_limit",
    "jumps",
    "mean_field",
    "modified",
    "order",
    "pde_limit",
    "race",
    "stability",
    "work",
]
