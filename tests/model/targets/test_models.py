import pickle
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D
from torch.distributions import constraints

import shifr
from shifr import Model, Param

Y = torch.tensor([2.2, 3.1, 2.4, 2.7, 5.9, 2.05, 4.8, 2.9], dtype=torch.float64)
GRID = np.array([-1.0, 0.5, 1.5, 2.0, 2.1, 3.0, 6.5])
SIGNED = torch.tensor([-1.0, 0.5, 2.0], dtype=torch.float64)
y = Y.numpy()


@pytest.fixture
def pyro():
    module = pytest.importorskip("pyro")
    module.clear_param_store()
    return module


def of_one_number(terms):
    return Model(lambda p: terms(p["t"]).sum(), {"t": Param()})


def two_uniforms(t):
    parts = D.Uniform(torch.stack([t * 0, t * 0 + 3]), torch.stack([t.abs(), t * 0 + 6]))
    return D.MixtureSameFamily(D.Categorical(torch.ones(2).double()), parts).log_prob(Y)


DENSITIES = {
    "pareto": (lambda t: D.Pareto(t.abs(), 2.0).log_prob(Y), lambda t: stats.pareto.logpdf(y, 2, scale=abs(t))),
    "shift": (lambda t: D.Exponential(1.0).log_prob(Y - t), lambda t: stats.expon.logpdf(y - t)),
    "unvalidated": (
        lambda t: D.Gamma(1.0, 1.0, validate_args=False).log_prob(Y - t),
        lambda t: stats.expon.logpdf(y - t),
    ),
    "independent": (
        lambda t: D.Independent(D.Exponential(torch.ones_like(Y)), 1).log_prob(Y - t),
        lambda t: stats.expon.logpdf(y - t),
    ),
    "mixture": (two_uniforms, lambda t: np.log(stats.uniform.pdf(y, 0, abs(t)) / 2 + stats.uniform.pdf(y, 3, 3) / 2)),
    "own mixture": (
        lambda t: torch.logaddexp(D.Gamma(2.0, t.exp()).log_prob(SIGNED), D.Normal(t, 1.0).log_prob(SIGNED)),
        lambda t: np.logaddexp(stats.gamma.logpdf(SIGNED, 2, scale=np.exp(-t)), stats.norm.logpdf(SIGNED, t)),
    ),
    "masked by a product": (
        lambda t: D.LogNormal(t, 1.0).log_prob(SIGNED) * (SIGNED > 0),
        lambda t: stats.lognorm.logpdf([0.5, 2.0], 1, scale=np.exp(t)),
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_density_is_zero_outside_a_support_and_nowhere_else(name):
    terms, reference = DENSITIES[name]
    model = of_one_number(terms)
    with np.errstate(divide="ignore"):
        expected = np.array([reference(t).sum() for t in GRID])
    assert model.vectorised
    np.testing.assert_allclose(model.log_prob(GRID[:, None]), expected, rtol=1e-6)
    inside = GRID[np.isfinite(expected)][-1]
    slope = (reference(inside + 1e-5).sum() - reference(inside - 1e-5).sum()) / 2e-5
    assert model.evaluate(np.c_[GRID], checked=False).score[inside == GRID].item() == pytest.approx(slope, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The log density could not be vectorised")  # torch's Multinomial cannot be
def test_counts_need_no_total():
    counts = torch.tensor([3.0, 2.0]).double()
    model = of_one_number(lambda t: D.Multinomial(logits=torch.stack([t, t * 0])).log_prob(counts))
    np.testing.assert_allclose(model.log_prob(GRID[:, None]), stats.binom.logpmf(3, 5, special.expit(GRID)))


def test_a_parameter_outside_its_range_has_no_density():
    model = of_one_number(lambda t: D.Bernoulli(probs=t).log_prob(torch.ones(3).double()))
    assert model.log_prob([[0.5], [1.5], [-0.5]]).isnan().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (lambda t: D.Bernoulli(logits=t).log_prob(SIGNED), r"-1 at index \[0\] .* Bernoulli"),
        (lambda t: D.Poisson(t.exp()).log_prob(Y), "2.2 at index .* Poisson"),
        (lambda t: D.Categorical(logits=t * SIGNED).log_prob(torch.tensor([1, 2, 3])), r"3 at index \[2\]"),
        (lambda t: D.Binomial(5, logits=t).log_prob(Y.round()), r"6 at index \[4\]"),
        (lambda t: D.Normal(t, 1.0).log_prob(SIGNED.log()), "nan at index"),
        (lambda t: D.Dirichlet(t.exp() * Y).log_prob(Y), r"\[2.2, .* Dirichlet"),
        (lambda t: D.Uniform(0.0, t.exp()).log_prob(SIGNED), r"-1 at index \[0\] .* Uniform"),
    ],
)
def test_impossible_data_are_named(terms, words):
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.fit(of_one_number(terms))


def test_a_solver_names_the_value_that_its_start_cannot_explain():
    with pytest.raises(shifr.ShifrError, match=r"particle 1.* 2.05 at index \[5\] .* Pareto"):
        shifr.solve(shifr.Flow(of_one_number(DENSITIES["pareto"][0])), [1.0, 2.1], 1.0)


def test_a_column_against_a_row_is_doubted():
    with pytest.warns(shifr.ShifrWarning, match=r"shape \(8, 1\)"):
        of_one_number(lambda t: D.Normal(t * Y, 1.0).log_prob(Y[:, None]))


def observing(pyro, likelihood, data, size=None):
    def model():
        t = pyro.sample("t", pyro.distributions.LogNormal(0.0, 0.5))
        with pyro.plate("rows", size or len(data)):
            pyro.sample("y", likelihood(t), obs=data)

    return model


def test_a_pareto_scale_stays_below_the_data(pyro):
    t = shifr.fit(observing(pyro, lambda t: pyro.distributions.Pareto(t, 2.0), Y)).draws()["t"]
    grid = np.linspace(0.5, 2.05, 10_000)
    mean = np.average(grid, weights=stats.lognorm.pdf(grid, 0.5) * grid ** (2 * len(Y)))
    assert t.max() <= 2.05 and t.mean().item() == pytest.approx(mean, abs=0.02)


def test_pyro_sites_are_named_and_masks_respected(pyro):
    bernoulli, data = pyro.distributions.Bernoulli, torch.tensor([1.0, 0.0, -1.0])
    with pytest.raises(shifr.ShifrError, match=r"-1 at index \[2\] of the site 'y'"):
        Model.from_pyro(observing(pyro, lambda t: bernoulli(logits=t), data))
    masked = Model.from_pyro(observing(pyro, lambda t: bernoulli(logits=t).mask(data >= 0), data))
    short = Model.from_pyro(observing(pyro, lambda t: bernoulli(logits=t), data[:2]))
    assert masked.log_prob([[0.3]]).item() == pytest.approx(short.log_prob([[0.3]]).item())


@pytest.mark.parametrize(("slopes", "data"), [(Y, Y[:, None]), (Y[:, None], Y), (1.0, Y[:, None])])
def test_pyro_observations_do_not_broadcast(pyro, slopes, data):
    with pytest.raises(shifr.ShifrError, match=r"site 'y' has terms of shape \(8, 8\)"):
        Model.from_pyro(observing(pyro, lambda t: pyro.distributions.Normal(t * slopes, 1.0), data))


def test_what_pyro_would_doubt_is_said(pyro):
    def normal(t):
        return pyro.distributions.Normal(t, 1.0)

    with pytest.warns(shifr.ShifrWarning, match=r"shape \(2, 4\), but its plates declare \(4,\)"):
        Model.from_pyro(observing(pyro, normal, Y.reshape(2, 4), 4))
    with pytest.warns(shifr.ShifrWarning, match="'shift' stays"):
        posterior = shifr.fit(observing(pyro, lambda t: normal(t + pyro.param("shift", torch.ones(()))), Y))
    assert "'shift'" in posterior.warnings[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Model.from_pyro(lambda: pyro.sample("y", normal(pyro.sample("t", normal(0.0))), obs=Y))


@pytest.mark.parametrize("args", [Y, y, [1.0, 2.0], 3.0])
def test_args_without_a_comma(pyro, args):
    with pytest.raises(shifr.ShifrError, match=r"args=\(y,\)"):
        shifr.fit(lambda y: pyro.sample("t", pyro.distributions.Normal(0.0, 1.0)), args=args)


@pytest.mark.parametrize("validating", [True, False])
def test_threads_share_models_and_keep_their_own_validation(pyro, validating, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", validating)

    def slow(t):
        time.sleep(0.001)
        return pyro.distributions.Uniform(0.0, t)

    models = [Model.from_pyro(observing(pyro, slow, Y)), of_one_number(lambda t: slow(t.exp()).log_prob(Y))]
    results = []

    def work(model):
        results.extend(model.log_prob([[0.0], [2.0]]).isfinite().tolist() for _ in range(20))

    threads = [threading.Thread(target=work, args=(model,)) for model in models * 2]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        assert D.Normal(0.0, 1.0)._validate_args is validating
    assert results == [[False, True]] * 80
    assert D.Distribution._validate_args is validating and "__getattribute__" not in vars(D.Distribution)


def wide_normal(p):
    return D.Normal(1000.0, 200.0).log_prob(p["a"]) + D.Exponential(1.0).log_prob(p["b"])


def pyro_normal(scale):
    import pyro

    pyro.sample("a", pyro.distributions.Normal(0.0, scale))


def test_models_pickle(pyro):
    model = pickle.loads(pickle.dumps(Model(wide_normal, {"a": Param(), "b": Param((), constraints.positive)})))
    assert shifr.fit(model).draws()["a"].mean().item() == pytest.approx(1000, abs=20)
    model = pickle.loads(pickle.dumps(Model.from_pyro(pyro_normal, 2.0)))
    assert model.log_prob([[1.0]]).item() == pytest.approx(stats.norm.logpdf(1, 0, 2))


def test_a_model_runs_where_its_data_are(pyro):
    """The meta device stands in for a GPU: it refuses to mix with the CPU in the same way."""
    data = torch.ones(5, 3, device="meta")

    def regression():
        b = pyro.sample("b", pyro.distributions.Normal(data[0] * 0, 1.0).to_event(1))
        pyro.sample("y", pyro.distributions.Normal(data * b, 1.0).to_event(2), obs=data)

    plain = Model(lambda p: D.Normal(data * p["b"], 1.0).log_prob(data).sum(), {"b": Param((3,))})
    for model in (plain, Model.from_pyro(regression)):
        values = model.log_prob(torch.zeros(4, 3, device="meta"))
        assert model.vectorised and values.is_meta and values.shape == (4,)


def test_arviz_loses_no_variable():
    pytest.importorskip("arviz")
    means = {"draw": 1.0, "draw_": 2.0, "chain": 3.0, "b": 4.0, "b_dim_0": 5.0, "home/away": 6.0}
    params = {name: Param((2,) if name == "b" else ()) for name in means}
    posterior = shifr.fit(lambda p: -sum((p[name] - mean).square().sum() for name, mean in means.items()), params)
    with pytest.warns(shifr.ShifrWarning, match="cannot hold the name"):
        group = posterior.to_arviz().posterior
    found = {name: round(float(group[name].mean())) for name in group.data_vars}
    assert found == {"draw__": 1, "draw_": 2, "chain_": 3, "b": 4, "b_dim_0_": 5, "home_away": 6}
