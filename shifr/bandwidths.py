"""Rules for the bandwidth h. A rule is any function of the cloud; h is then held still in every gradient."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from shifr import checks
from shifr.arrays import Scalar, row_dot
from shifr.pairwise import Pairs
from shifr.schedules import check_coefficient


class Spread(Protocol):
    """What our own rules read of a cloud."""

    x: Tensor
    w: Tensor

    @property
    def centred(self) -> Tensor: ...

    @property
    def pairs(self) -> Pairs: ...


#: A function of a `Cloud`, which cannot be named here, since a cloud applies the rules.
Rule = Callable[[Any], Scalar]
#: The name of a rule, a rule, or h itself.
Bandwidth = str | Rule | float | Tensor


def nearest(cloud: Spread) -> Scalar:
    """The mean over i of min_{j≠i} |x_i − x_j|²."""
    return cloud.pairs.nearest()


def median(cloud: Spread) -> Scalar:
    """The median over i < j of |x_i − x_j|², divided by log M."""
    return cloud.pairs.median() / math.log(len(cloud.x))


def silverman(cloud: Spread) -> Scalar:
    """2 σ² (4/((d + 2) M))^(2/(d + 4)), where σ² is the mean of the coordinates' weighted variances."""
    count, dim = cloud.x.shape
    w = cloud.w / cloud.w.sum()
    deviations = cloud.centred - w @ cloud.centred
    return (w * row_dot(deviations, deviations)).sum() * (silverman_factor(count, dim) / dim)


def silverman_factor(count: int, dim: int) -> float:
    """Silverman's h at unit variance."""
    return float(2 * (4 / ((dim + 2) * count)) ** (2 / (dim + 4)))


RULES: dict[str, Rule] = {"nearest": nearest, "median": median, "silverman": silverman}


def check_bandwidth(bandwidth: Bandwidth) -> Bandwidth:
    if isinstance(bandwidth, str):
        return checks.choice("bandwidth rule", bandwidth, RULES)
    return bandwidth if callable(bandwidth) else check_coefficient("bandwidth", bandwidth, positive=True)
