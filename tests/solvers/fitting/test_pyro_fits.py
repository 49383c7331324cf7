"""Pyro models as people write them, against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats
from torchdiffeq import odeint

import shifr

pyro = pytest.importorskip("pyro")
dist = pyro.distributions
pytestmark = pytest.mark.filterwarnings("error::shifr.ShifrWarning")


def assert_moments(draws, mean, deviation):
    assert abs(draws.mean() - mean) < 0.1 * deviation and abs(draws.std() / deviation - 1) < 0.08


def by_quadrature(grid, log_density):
    weights = log_density.softmax(0)
    return (mean := weights @ grid), (weights @ (grid - mean) ** 2).sqrt()


@pytest.mark.parametrize("imputed", [False, True])
def test_missing_rows(imputed):
    y = torch.tensor([1.0, torch.nan, 2.0, 1.5, torch.nan, 0.5])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6), pyro.poutine.mask(mask=imputed or ~y.isnan()):
            seen = ~y.isnan() if imputed else None
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y.nan_to_num() if imputed else y, obs_mask=seen)

    posterior = shifr.fit(model)
    assert_moments(posterior.draws()["mu"], 1, 5**-0.5)
    if imputed:
        assert_moments(posterior.draws()["y"][:, 1], 1, 1.2**0.5)
    pytest.importorskip("arviz")
    (terms,) = posterior.to_arviz(50).log_likelihood.data_vars.values()
    assert terms.shape == (1, 50, 4) and np.isfinite(terms).all()


def test_an_ode_in_the_likelihood():
    t = torch.linspace(0, 4, 6, dtype=torch.float64)
    y = 1 / (1 + 9 * torch.exp(-1.1 * t)) + 0.02 * torch.sin(5 * t)

    def model():
        r = pyro.sample("r", dist.LogNormal(0.0, 0.5))
        u = odeint(lambda _, u: r * u * (1 - u), t.new_tensor(0.1), t, rtol=1e-4, atol=1e-6)
        pyro.sample("y", dist.Normal(u, 0.05).to_event(1), obs=y)

    r = torch.linspace(0.5, 2, 2000, dtype=torch.float64)
    exact = dist.Normal(1 / (1 + 9 * torch.exp(-r[:, None] * t)), 0.05).log_prob(y).sum(1)
    assert_moments(shifr.fit(model).draws()["r"], *by_quadrature(r, exact + dist.LogNormal(0.0, 0.5).log_prob(r)))


def test_a_reparametrised_site_keeps_its_name():
    from pyro.infer.reparam import LocScaleReparam

    @pyro.poutine.reparam(config={"theta": LocScaleReparam(0.0)})
    def model():
        theta = pyro.sample("theta", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 0.6)), 0.8))
        pyro.sample("y", dist.Normal(theta, 1.0), obs=torch.tensor(1.0))

    assert_moments(shifr.fit(model).draws()["theta"], 0.5, 0.5**0.5)


@pytest.mark.parametrize(
    ("prior", "likelihood", "ends"),
    [
        (dist.LogNormal(1.0, 1.0), lambda top: dist.Uniform(0.0, top), (3.1001, 30)),
        (dist.VonMises(0.0, 1.0), lambda angle: dist.VonMises(angle, 4.0), (-torch.pi, torch.pi)),
    ],
)
def test_a_moving_support_and_an_angle(prior, likelihood, ends):
    y = torch.tensor([1.2, 3.1, 0.4, 2.7, 1.9, 2.2, 0.8, 2.9])

    def model():
        pyro.sample("y", likelihood(pyro.sample("a", prior)).expand([8]).to_event(1), obs=y)

    grid = torch.linspace(*ends, 20_000, dtype=torch.float64)
    exact = by_quadrature(grid, prior.log_prob(grid) + likelihood(grid[:, None]).log_prob(y).sum(1))
    assert_moments(shifr.fit(model).draws()["a"], *exact)


def test_evidence_predictions_and_loo_of_a_regression():
    x = torch.linspace(-1, 1, 20, dtype=torch.float64)
    y = 2 * x + 0.3 * torch.sin(9 * x)

    def model(x, y=None):
        line = pyro.deterministic("line", pyro.sample("slope", dist.Normal(0.0, 5.0)) * x)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(line, 0.3), obs=y)

    def evidence(rows):
        return stats.multivariate_normal(cov=25 * np.outer(x[rows], x[rows]) + 0.09 * np.eye(len(rows))).logpdf(y[rows])

    posterior, whole = shifr.fit(model, args=(x, y)), evidence(np.arange(20))
    assert abs(posterior.log_evidence.value - whole) < 4 * posterior.log_evidence.error < 0.05

    variance, new = 1 / (1 / 25 + x @ x / 0.09), torch.full((3,), 10.0)
    exact = 10 * variance * (x @ y) / 0.09, (100 * variance + 0.09).sqrt()
    assert_moments(posterior.predict(new)["y"], *exact)
    assert_moments(pyro.infer.Predictive(model, posterior.draws(500, derived=False))(new)["y"], *exact)

    arviz, data = pytest.importorskip("arviz"), posterior.to_arviz()
    assert (data.observed_data["y"] == y.numpy()).all() and data.posterior_predictive["y"].shape == (1, 4000, 20)
    left_out = sum(whole - evidence(np.delete(np.arange(20), row)) for row in range(20))
    loo = arviz.loo(data)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(left_out, abs=0.1)
