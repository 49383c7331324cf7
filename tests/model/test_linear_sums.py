"""The grid and the neighbour lists against direct sums."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

import shifr
from shifr.pairwise import Gram, Workspace, linear
from shifr.solvers import Euler
from tests.support import flow_of, gap, normal


def cloud(kind, dim, count=600):
    rng = np.random.default_rng(dim)
    x, w = rng.standard_normal((count, dim)), np.exp(rng.normal(0, 1, count))
    if kind == "skewed":
        x = np.exp(x)
    elif kind == "outlier":
        x[0] = 1e9
    elif kind == "clusters":
        x[::2] += 3e3
    elif kind == "light tails":
        w = np.exp(-40 * (x**2).sum(1))
    return x, w / w.sum()


@pytest.mark.parametrize("method", ["grid", "neighbours"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kind", ["skewed", "outlier", "clusters", "light tails"])
def test_every_particle_has_its_density_and_its_slope(kind, dim, method):
    (x, w), h, workspace = cloud(kind, dim), 0.1 if dim < 3 else 0.3, Workspace(method)
    kernel = np.exp(-cdist(x, x, "sqeuclidean") / h) * w
    gram = Gram(linear.LinearPairs(torch.tensor(x), workspace), shifr.RBF(), h)
    rho, slope = map(np.asarray, gram.sums(torch.tensor(w), torch.tensor(w)))
    expected = -2 / h * (kernel[..., None] * (x[:, None] - x)).sum(1)
    np.testing.assert_allclose(rho, kernel.sum(1), rtol=1e-8)
    assert (abs(slope - expected).max(1) * h**0.5 <= 3e-8 * rho).all() and workspace.used == {method}


@pytest.mark.parametrize("method", ["grid", "neighbours"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize(
    "parts",
    [
        {"smoothing": shifr.Blob()},
        {"smoothing": shifr.GFSD("silverman"), "metric": shifr.Stein()},
        {"smoothing": None, "metric": shifr.Stein(), "damping": None, "reaction": None},
    ],
)
def test_moves_agree_with_direct_sums(parts, dtype, tolerance, method):
    x, w = cloud("skewed", 2)
    flow, start = flow_of(**parts, backend=method), shifr.Particles(torch.tensor(x, dtype=dtype), normal(600, 2), w)
    found, direct = (f.unpack(f(0, f.pack(start))) for f in (flow, dataclasses.replace(flow, backend="torch")))
    assert gap(found, direct) < tolerance and found.x.dtype == dtype


def test_the_choice_is_recorded_and_threads_change_nothing():
    flow, x0 = flow_of(shifr.targets.GaussianMixture(1), smoothing=shifr.Blob("silverman")), normal(20_000, 1)
    alone = shifr.solve(flow, x0, 0.1, Euler(0.1))
    torch.set_num_threads(2)
    try:
        assert gap(shifr.solve(flow, x0, 0.1, Euler(0.1)).final, alone.final) == 0
    finally:
        torch.set_num_threads(1)
    assert alone.settings["sums"] == ["grid"] and shifr.solve(flow, x0[:99], 0.1).settings["sums"] == ["direct"]


def test_the_sampled_median(monkeypatch):
    monkeypatch.setattr(linear, "EXACT_MEDIAN", 10)
    x = np.sort(cloud("skewed", 2, 3000)[0], 0)
    assert linear.LinearPairs(torch.tensor(x), Workspace("auto")).median() == pytest.approx(
        np.median(pdist(x, "sqeuclidean")), rel=0.01
    )


def test_a_run_of_hours_says_so_and_an_impossible_choice_is_refused():
    flow = flow_of(shifr.targets.GaussianMixture(4))
    with pytest.warns(shifr.ShifrWarning, match="hours"):
        shifr.Integrator(flow, normal(100_000, 4), 1000.0, Euler(0.1))
    with pytest.raises(shifr.ShifrError, match="three dimensions"):
        shifr.solve(dataclasses.replace(flow, backend="grid"), normal(9, 4), 1.0)
