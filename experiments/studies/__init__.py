"""Studies of discretisation and of the mean-field limit, for any flow. Each returns a `Study`."""

from shifr.experiments.animation import animate
from shifr.experiments.studies.common import Study
from shifr.experiments.studies.convergence import order
from shifr.experiments.studies.cost import race, work
from shifr.experiments.studies.dissipation import energy
from shifr.experiments.studies.firing import jumps
from shifr.experiments.studies.large_systems import mean_field
from shifr.experiments.studies.limits import gaussian_limit
from shifr.experiments.studies.step_limits import stability

__all__ = ["Study", "animate", "energy", "gaussian_limit", "jumps", "mean_field", "order", "race", "stability", "work"]
