import math

import numpy as np
import pytest
from scipy import stats

import shifr
from shifr.experiments import studies
from shifr.experiments.studies.limits import Moments
from shifr.solvers import Euler, Torchdiffeq
from shifr.targets import Gaussian, GaussianMixture

TARGET, START = Gaussian([1.0], [[1.5]]), Gaussian([-1.0], [[0.5]])
WELLS = GaussianMixture(means=[[-1.6], [1.6]], weights=[1, 2])


@pytest.mark.parametrize("h", [0.0, 0.5])
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"reaction": shifr.Reweight(0.5), "metric": shifr.KalmanWasserstein()},
        {"damping": 2.0, "reaction": shifr.Reweight(0.5)},
    ],
)
def test_it_finds_the_gaussian_limit(parts, h):
    flow = shifr.Flow(TARGET, smoothing=shifr.GFSD(0.5), **parts)
    found = studies.pde_limit(flow, START, 2.0, h)
    assert found.moments.gap(studies.gaussian_limit(flow, START, 2.0, h)) < 2e-4 and found.error < 1e-4


def test_a_skewed_start_follows_the_ornstein_uhlenbeck_process():
    flow, start = shifr.Flow(Gaussian([0.0], [[1.0]])), GaussianMixture(means=[[-2.0], [1.0]], weights=[1, 3])
    found, shrink = studies.pde_limit(flow, start, 0.5, h=0, tolerance=1e-3), math.exp(-0.5)
    exact = stats.norm.pdf(found.x, -2 * shrink) / 4 + 3 * stats.norm.pdf(found.x, shrink) / 4
    assert abs(found.density - exact).max() < 1e-3


@pytest.mark.parametrize(
    "flow", [shifr.Flow(WELLS, smoothing=shifr.Blob(0.3), damping=3.0), shifr.Flow(WELLS, shifr.Stein(1.0), None)]
)
def test_particles_approach_it_on_a_double_well(flow):
    start = stats.logistic(0, 0.4)
    limit = studies.pde_limit(flow, start, 1.0, tolerance=1e-3)
    final = shifr.solve(flow, start.ppf((np.arange(2000) + 0.5) / 2000), 1.0, Torchdiffeq("rk4", 0.05)).final
    assert limit.w2(final) < 0.02 and limit.moments.gap(Moments.of(final)) < 0.003


def test_langevin_has_the_unsmoothed_limit():
    flow = shifr.Flow(WELLS, smoothing=shifr.Langevin())
    final = shifr.solve(flow, START.sample(40_000), 1.0, Euler(0.01)).final
    assert studies.pde_limit(flow, START, 1.0, tolerance=1e-3).w2(final) < 0.03


@pytest.mark.parametrize("h", [0.0, 50.0])
def test_it_stops_where_the_velocity_has_two_values(h):
    """A wide kernel leaves free oscillators, which all meet after a quarter of a period."""
    target = Gaussian([0.0], [[0.01]]) if h else shifr.Target(lambda x: -(x[:, 0] ** 4), 1)
    with pytest.warns(shifr.ShifrWarning, match="single-valued"):
        found = studies.pde_limit(shifr.Flow(target, smoothing=shifr.GFSD(), damping=0.0), START, 3.0, h)
    assert found.t == pytest.approx(math.pi / 20, rel=0.01) if h else 0.02 < found.t < 1


def test_the_joint_limit_on_a_double_well():
    flow = shifr.Flow(WELLS, smoothing=shifr.Blob(2.0), damping=3.0, reaction=shifr.Reweight(0.5))
    study = studies.mean_field(flow, START, 1.0, [64, 1024], sampling="quantile", power=0.5)
    rows = study.table[study.table.source == "particles"]
    assert rows.h.tolist() == [0.25, 0.0625] and rows.w2.iloc[1] < rows.w2.iloc[0] / 3
    assert "h = 0" in study.findings["reference"] and study.plot().axes[-1].get_ylabel() == "density"


def test_the_joint_limit_is_doubted_where_the_stein_metric_shrinks_too():
    flow = shifr.Flow(TARGET, shifr.Stein(), shifr.Blob("silverman"))
    with pytest.warns(shifr.ShifrWarning, match="Stein metric"):
        studies.mean_field(flow, START, 0.2, counts=(16, 32), sampling="quantile")
