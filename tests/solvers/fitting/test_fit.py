import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist
from torch.distributions import constraints

import shifr
from shifr import Param
from shifr.compiler.runtime import Executable
from shifr.experiments.bench import samplers
from shifr.experiments.bench.posteriors import PROBLEMS
from shifr.solvers.fitting.importance import pareto_k
from shifr.solvers.fitting.log_density import LogDensity
from tests import posteriors
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("error::shifr.ShifrWarning")
POSITIVE = Param(support=constraints.positive)


def assert_close(draws, mean, deviation):
    mean, deviation = np.asarray(mean), np.asarray(deviation)
    assert (abs(draws.numpy().mean(0) - mean) < 0.2 * deviation).all()
    assert (abs(draws.numpy().std(0) / deviation - 1) < 0.15).all()


def gamma_model(p):
    return dist.Gamma(3.0, 2.0).log_prob(p["rate"])


@pytest.mark.parametrize(("name", "seed"), [*itertools.product(["eight", "kidiq", "arK"], range(5)), ("gp", 0)])
def test_reference_posteriors(data_folder, name, seed):
    log_density, params, derived, references = posteriors.load(data_folder, name)
    draws = shifr.fit(log_density, params, derived=derived, seed=seed).draws(20_000)
    for entry, reference in references.items():
        key, _, index = entry.rstrip("]").partition("[")
        assert_close(draws[key][:, int(index) - 1] if index else draws[key], reference["mean"], reference["sd"])


def test_a_regression_with_extreme_correlation_and_scales():
    x = torch.stack([torch.ones(60).double(), 4000 + torch.arange(60), 1e-4 * normal(60)], 1)
    y = x @ torch.tensor([-60.0, 0.02, 3e4]).double() + normal(60, seed=1)
    posterior = shifr.fit(lambda p: -(y - x @ p["beta"]).square().sum() / 2, {"beta": Param(3)})
    inverse = torch.linalg.pinv(x)
    assert_close(posterior.draws()["beta"], inverse @ y, inverse.norm(dim=1))
    assert posterior.settled and posterior.diagnostics["source"] == "importance"


@pytest.mark.parametrize(
    ("low", "high", "width", "dim"), [(-4, 4, 1, 1), (-1.2, 1.2, 1, 10), (100, 115, 1, 2), (-3, 3, 0.1, 2)]
)
def test_two_modes_get_their_masses(low, high, width, dim):
    def log_density(p):
        first, second = (dist.Normal(*mode).log_prob(p["x"]).sum() for mode in ((low, 1.0), (high, width)))
        return torch.logaddexp(first, math.log(2) + second)

    draws = shifr.fit(log_density, {"x": Param(dim)}).draws()["x"]
    assert (draws.mean(1) > (low + high) / 2).double().mean() == pytest.approx(2 / 3, abs=0.05)


def test_a_simplex_matches_its_closed_form():
    counts = torch.tensor([2.0, 0.0, 11.0, 5.0])
    draws = shifr.fit(lambda p: (counts * p["p"].log()).sum(), {"p": Param(4, constraints.simplex)}).draws()["p"]
    exact = stats.dirichlet(counts.numpy() + 1)
    assert_close(draws, exact.mean(), exact.var() ** 0.5)


def test_a_factorisation_that_fails_at_some_points_only_rules_those_out():
    def log_density(p):
        """The determinant of a correlation matrix is 1 − r², and r is left unconstrained."""
        matrix = torch.eye(2) + p["r"] * (1 - torch.eye(2))
        return 8 * torch.linalg.cholesky(matrix).diagonal().log().sum()

    assert_close(shifr.fit(log_density, {"r": Param()}).draws()["r"], 0, 2 * stats.beta(5, 5).std())


def test_points_at_which_the_density_raises_do_not_keep_it_from_being_compiled(monkeypatch):
    served, run = [], Executable.run
    monkeypatch.setattr(Executable, "run", lambda self, args: served.append(run(self, args)) or served[-1])
    density = LogDensity(shifr.Target(lambda x: torch.linalg.cholesky(x[:, None]).log()[:, 0, 0], 1, compile=True))
    x = np.linspace(-0.5, 3.5, 8)[:, None]
    assert np.isnan(density.raw(x).log_prob).tolist() == [True] + [False] * 7
    density.raw(x + 1)
    served.clear()
    np.testing.assert_allclose(density.raw(x + 2).score, 0.5 / (x + 2))
    assert len(served) == 1 and served[0] is not None


def test_a_density_that_refuses_every_point_is_quoted():
    with pytest.raises(shifr.ShifrError, match=r"NaN at all.*positive-definite"):
        shifr.fit(shifr.Target(lambda x: torch.linalg.cholesky(-1 - x[:, None] ** 2).sum((1, 2)), 1))


def test_a_correlation_matrix_and_float32_data():
    data = normal(5, 3).float()

    def log_density(p):
        return dist.LKJCholesky(3, 2.0).log_prob(p["root"]) + 0 * (data @ p["root"]).sum()

    roots = shifr.fit(log_density, {"root": Param((3, 3), constraints.corr_cholesky)}).draws()["root"]
    assert_close((roots @ roots.mT)[:, [0, 0, 1], [1, 2, 2]], 0, 6**-0.5)


def test_a_pyro_model_with_a_support_that_depends_on_a_site():
    pyro = pytest.importorskip("pyro")

    def model(y):
        top = pyro.sample("top", pyro.distributions.Gamma(2.0, 1.0))
        pyro.deterministic("rest", top - pyro.sample("part", pyro.distributions.Uniform(0.0, top)))
        mu = pyro.sample("mu", pyro.distributions.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pyro.distributions.Normal(mu, 1.0), obs=y)

    state = torch.get_rng_state()
    draws = shifr.fit(model, args=(torch.tensor([1.0, 2.0, 3.0]),)).draws()
    assert_close(torch.stack([draws["part"], draws["rest"], draws["mu"]], 1), [1, 1, 1.5], [1, 1, 0.5])
    assert torch.equal(state, torch.get_rng_state())


def test_a_model_that_cannot_be_vectorised_runs_in_a_loop():
    with pytest.warns(shifr.ShifrWarning, match="in a loop"):
        model = shifr.Model(lambda p: -(p["a"] ** 2) / (2 if p["a"] > 0 else 2.0), {"a": Param()})
    assert_close(shifr.fit(model).draws()["a"], 0, 1)


@pytest.mark.parametrize(
    "options",
    [{"method": "SVGD"}, {"method": "KWGAD-DK-GFSD"}, {"method": "WNES-KSDD"}, {"solver": "strang", "particles": 17}],
)
def test_choices_can_be_overridden(options):
    posterior = shifr.fit(gamma_model, {"rate": POSITIVE}, **options)
    assert len(posterior.particles) == len(posterior.values["rate"]) == options.get("particles", 128)
    assert_close(posterior.draws()["rate"], 1.5, 3**0.5 / 2)


def test_the_posterior_object(tmp_path):
    posterior = shifr.fit(lambda p: gamma_model(p) - p["$b"].square().sum(), {"rate": POSITIVE, "$b": Param((2, 1))})
    summary = posterior.summary()
    assert list(summary.index) == ["rate", "$b[0, 0]", "$b[1, 0]"] and "settled" in repr(posterior)
    np.testing.assert_allclose(summary.loc["rate", "q05":], stats.gamma(3, scale=0.5).ppf([0.05, 0.5, 0.95]), rtol=0.05)
    posterior.save(tmp_path / "p.npz")
    loaded = shifr.load(tmp_path / "p.npz")
    assert torch.equal(loaded.draws(50)["$b"], posterior.draws(50)["$b"]) and repr(loaded) == repr(posterior)
    loaded.plot().savefig(tmp_path / "p.png")
    pytest.importorskip("arviz")
    assert loaded.to_arviz(100).posterior["$b"].shape == (1, 100, 2, 1)


@pytest.mark.parametrize(
    ("log_density", "words"),
    [
        (lambda p: p["a"] * math.nan, "NaN at all"),
        (lambda p: -(p["b"] ** 2), "improper.*'a'"),
        (lambda p: -((p["a"] + p["b"]) ** 2), "improper"),
        (lambda p: p["a"] ** 2 + p["b"] ** 2, "improper"),
        (lambda p: torch.stack([p["a"], p["b"]]), "scalar"),
        (lambda p: -(p["a"].item() ** 2), "not differentiable"),
        (lambda p: -(p["a"].round() ** 2) - p["b"] ** 2, "not differentiable by 'a'"),
        (lambda p: -p["a"].detach() * p["a"] - p["b"] ** 2, "gradient does not match"),
        (lambda p: p["c"], "KeyError"),
        (lambda p: -torch.log1p(p["a"] ** 2) - p["b"] ** 2, "heavy"),
        (
            lambda p: dist.Normal(0, 3).log_prob(p["a"]) + dist.Normal(0, p["a"].exp()).log_prob(p["b"]),
            "funnel|converge",
        ),
    ],
)
def test_what_cannot_be_trusted_says_so(log_density, words):
    with pytest.raises((shifr.ShifrError, shifr.ShifrWarning), match=words):
        shifr.fit(log_density, {"a": Param(), "b": Param()})


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_a_known_tail(shape):
    assert pareto_k(stats.genpareto(shape).rvs(40_000, random_state=0)) == pytest.approx(shape, abs=0.2)


def test_a_centred_hierarchy_warns_of_its_funnel():
    def log_prob(x):
        scale, effects = x[:, 0], x[:, 1:]
        return -(scale.exp() ** 2) / 2 - 3 * scale - (effects**2).sum(1) * ((-2 * scale).exp() + 0.3) / 2

    with pytest.warns(shifr.ShifrWarning) as caught:
        shifr.fit(shifr.Target(log_prob, 5))
    assert any("funnel" in str(warning.message) for warning in caught)


def test_a_curved_tail_is_followed():
    posterior = shifr.fit(shifr.Target(lambda x: -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2, 2))
    assert_close(posterior.draws(20_000)["x"], [0, 1], [1, 1.5])
    assert posterior.log_evidence.value == pytest.approx(math.log(math.pi), abs=4 * posterior.log_evidence.error)


def test_draws_that_press_on_nan_warn():
    with pytest.warns(shifr.ShifrWarning, match="'a' press on a boundary"):
        shifr.fit(lambda p: -(p["a"] ** 2) / 2 - p["b"] ** 2 + 0 * p["a"].sqrt(), {"a": Param(), "b": Param()})


def test_a_vague_gamma_prior_gives_no_impossible_draws():
    warnings.filterwarnings("ignore", "The tails of")  # as a mark, this would lose to the module's

    def log_density(p):
        counts = torch.tensor([7.0, 0.0])
        return (dist.Gamma(0.01, 0.01).log_prob(p["r"]) + dist.Poisson(10 * p["r"]).log_prob(counts)).sum()

    rates = shifr.fit(log_density, {"r": Param(2, constraints.positive)}).draws(20_000)["r"]
    assert rates[:, 1].max() < 5
    assert_close(
        rates.log(), special.digamma([7.01, 0.01]) - math.log(10.01), special.polygamma(1, [7.01, 0.01]) ** 0.5
    )


def test_derived_values_are_reported_saved_and_left_out_on_request(tmp_path):
    posterior = shifr.fit(gamma_model, {"rate": POSITIVE}, derived=lambda p: {"wait": 1 / p["rate"] ** 0.5})
    posterior.save(tmp_path / "p.npz")
    for found in (posterior, shifr.load(tmp_path / "p.npz")):
        assert torch.allclose(found.draws()["wait"], found.draws()["rate"] ** -0.5)
        assert list(found.draws(derived=False)) == ["rate"]
    with pytest.raises(shifr.ShifrError, match="has already"):
        shifr.fit(gamma_model, {"rate": POSITIVE}, derived=lambda p: p)


@pytest.mark.parametrize("name", ["regression, d = 7", "skewed, d = 20"])
def test_the_benchmarks_closed_forms(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    draws = samplers.ours(problem, 0)()
    assert problem.error(draws) < 0.1 < problem.error(draws + 0.2 * draws.std(0))
