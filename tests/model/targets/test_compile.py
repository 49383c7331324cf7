"""compile=True against eager autograd."""

import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.distributions as D
import torch.nn.functional as F
from scipy import special

import shifr
from shifr import Param
from shifr.solvers import Euler
from shifr.targets.annealed import compiled
from tests import posteriors
from tests.support import flow_of, gap, normal, quartic

A, Y = normal(20, 4, seed=1), normal(20, seed=2)
GROUPS, COUNTS = torch.arange(20) % 3, (3 * Y).abs().round()
COV = A.T @ A / 20


def in_place(x):
    y = torch.zeros(len(x), 5, dtype=x.dtype)
    y[:, 1:] = x
    y[:, 0] += x[:, 2].sin()
    y *= 2
    return -y.square().sum(1)


DENSITIES = {
    "banana": lambda x: -(x[:, 0] ** 2) / 8 - (x[:, 1] - x[:, 0] ** 2 / 4) ** 2 - x[:, 2:].abs().pow(3).sum(-1),
    "mixture": lambda x: torch.logsumexp(-0.5 * ((x[:, None, :] - A) ** 2).sum(-1) + Y, dim=1),
    "ring": lambda x: -((x.norm(dim=1) - 2) ** 2) + torch.atan2(x[:, 0], x[:, 1]).cos(),
    "einsum": lambda x: -torch.einsum("ni,ij,nj->n", x, COV, x) + x @ A[0],
    "logistic": lambda x: F.logsigmoid(Y.sign() * (x @ A.T)).sum(1) - F.softplus(x).mean(1),
    "bernoulli": lambda x: D.Bernoulli(logits=F.linear(x, A, Y)).log_prob((Y > 0).double()).sum(1),
    "poisson": lambda x: D.Poisson(x[:, GROUPS].exp()).log_prob(COUNTS).sum(1),
    "negative binomial": lambda x: D.NegativeBinomial(x[:, :1].exp(), logits=x[:, 1:2]).log_prob(COUNTS).sum(1),
    "student": lambda x: D.StudentT(1 + x[:, :1].exp(), x[:, 1:2], x[:, 2:3].exp()).log_prob(Y).sum(1),
    "gamma and beta": lambda x: (
        D.Gamma(x[:, 0].exp(), 2.0).log_prob(x[:, 1].exp()) + D.Beta(2.0, 3.0).log_prob(x[:, 2].sigmoid())
    ),
    "categorical": lambda x: D.Categorical(logits=x[:, None, :] * A).log_prob(GROUPS).sum(1),
    "multivariate": lambda x: D.MultivariateNormal(A[0], COV).log_prob(x),
    "same family": D.MixtureSameFamily(D.Categorical(Y.abs()), D.Independent(D.Normal(A, 0.7), 1)).log_prob,
    "network": lambda x: -(torch.tanh(x @ A.T).relu() @ Y - 1).square() + x.softmax(1)[:, 0] + x.log_softmax(1)[:, 1],
    "where": lambda x: (
        torch.where(x > 0, -x, -x * x).sum(1) - x.clamp(-1, 0.5).sum(1) + torch.maximum(x[:, 0], x[:, 1])
    ),
    "moves": lambda x: (
        -(torch.cat([x.flip(1), x.roll(1, 1).diff(dim=1)], 1).cumsum(1) * torch.stack(x.unbind(1), 1)[:, :1])
        .square()
        .sum(1)
    ),
    "special": lambda x: (
        torch.special.ndtr(x).log() + x.expm1().square().neg() - x.square().log1p() + torch.logaddexp(x, -x)
    ).sum(1),
    "statistics": lambda x: -x.var(1) - x.std(1) - x.amax(1) + x.min(1).values + x.prod(1) - torch.cdist(x, A).mean(1),
    "in place": in_place,
    "single precision": lambda x: -(x.float() @ A.float().T).square().sum(1),
}


def assert_compiled(target, eager, x, rtol):
    with warnings.catch_warnings():
        warnings.simplefilter("error", shifr.ShifrWarning)
        (trace,) = target.traces(x.numpy(), False)
    for found, expected in zip(target.compiled.run(trace, x.numpy()), (eager.log_prob(x), eager.score(x)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_and_its_score(name):
    target = shifr.Target(DENSITIES[name], 4, compile=True)
    for x in (normal(11, 4), 2 * normal(37, 4, seed=5)):
        assert_compiled(target, shifr.Target(DENSITIES[name], 4), x, 1e-4 if "single" in name else 1e-10)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 2e-15), (torch.float32, 1e-6)])
@pytest.mark.parametrize("name", ["exp", "log", "log1p", "expm1", "tanh", "sigmoid"])
def test_elementary_functions_over_their_range(name, dtype, rtol):
    largest = np.log(torch.finfo(dtype).max) - 1
    x = torch.cat([torch.linspace(-largest, largest, 999), normal(999) * 1e-3, normal(999)]).to(dtype)[:, None]
    x = x.exp() if name.startswith("log") else x
    target = shifr.Target(lambda x: getattr(x, name)()[:, 0], 1, score=lambda x: 0 * x, compile=True)
    (trace,) = target.traces(x.numpy(), False)
    found = target.compiled.run(trace, x.numpy())[0]
    reference = special.expit if name == "sigmoid" else getattr(np, name)
    np.testing.assert_allclose(found, reference(x.double().numpy())[:, 0], rtol=rtol, atol=torch.finfo(dtype).tiny)


def test_a_model_with_every_kind_of_support():
    def log_density(p):
        cov = p["scale"] * torch.exp(-((A[:5, :1] - A[:5, 0]) ** 2) / p["share"]) + 0.1 * torch.eye(5)
        process = D.MultivariateNormal(torch.zeros(5).double(), cov).log_prob(Y[:5])
        correlated = D.MultivariateNormal(p["mix"], scale_tril=p["root"]).log_prob(A[:, :3]).sum()
        priors = D.Dirichlet(2 * torch.ones(3).double()).log_prob(p["mix"]) + D.HalfCauchy(2.0).log_prob(p["scale"])
        return process + correlated + priors + D.LKJCholesky(3, 2.0).log_prob(p["root"])

    c = D.constraints
    params = {
        "scale": Param((), c.positive),
        "share": Param((), c.unit_interval),
        "mix": Param(3, c.simplex),
        "root": Param((3, 3), c.corr_cholesky),
    }
    assert_compiled(
        shifr.Model(log_density, params, compile=True), shifr.Model(log_density, params), normal(9, 7), 1e-5
    )


@pytest.mark.parametrize("name", ["eight", "kidiq", "arK", "gp"])
def test_the_reference_posteriors(data_folder, name):
    """The first coordinate is the process's length scale, at which its covariance is close to singular."""
    log_density, params, *_ = posteriors.load(data_folder, name)
    model = shifr.Model(log_density, params, compile=True)
    x = 0.2 * normal(20, model.dim) + 1.7 * (torch.arange(model.dim) == 0)
    assert_compiled(model, shifr.Model(log_density, params), x, 1e-4)


def test_a_pyro_model():
    pyro = pytest.importorskip("pyro")

    def model():
        tau, gate = (
            pyro.sample("tau", pyro.distributions.HalfCauchy(1.0)),
            pyro.sample("gate", pyro.distributions.Beta(2.0, 2.0)),
        )
        with pyro.plate("groups", 3):
            level = pyro.sample("level", pyro.distributions.Normal(0.0, tau))
        with pyro.plate("rows", 20), pyro.poutine.mask(mask=Y > -1):
            pyro.sample("y", pyro.distributions.ZeroInflatedPoisson(level[GROUPS].exp(), gate=gate), obs=COUNTS)

    eager = shifr.Model.from_pyro(model)
    assert_compiled(compiled(eager), eager, normal(9, 5), 1e-5)


def test_supports_are_still_checked():
    model = shifr.Model(lambda p: D.Exponential(1.0).log_prob(Y.abs() - p["t"]).sum(), {"t": Param()}, compile=True)
    assert model.log_prob([[-1.0], [-2.0]]).isfinite().all()
    assert model.log_prob([[-1.0], [5.0]]).isfinite().tolist() == [True, False]
    with pytest.raises(shifr.ShifrError, match="outside the support"):
        shifr.solve(shifr.Flow(model), [-1.0, -2.0], 1.0, Euler(0.01))


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (lambda x: quartic(x) if x[0, 0] > -50 else x.sum(1), "branch"),
        (lambda x: quartic(x - x.mean(0) / 2), "mixed particles"),
        (lambda x: quartic(x) / len(x), "mixed particles"),
        (lambda x: quartic(x) / x.detach().abs().max().clamp(min=20), "mixed particles"),
        (lambda x: quartic(x) + torch.special.i0(x[:, 0] / 9), "i0"),
        (lambda x: quartic(x) + 0 * torch.rand(()), "random"),
        (lambda x: quartic(x) * (1 + (x.detach().numpy().max() > 50)), "numpy"),
    ],
)
def test_what_cannot_be_compiled_runs_eagerly_with_one_warning(density, words):
    with pytest.warns(shifr.ShifrWarning, match=words) as caught:
        found = [
            shifr.solve(flow_of(shifr.Target(density, 2, compile=flag)), normal(9, 2), 0.5) for flag in (True, False)
        ]
    assert len(caught) == 1 and gap(found[0].final, found[1].final) == 0


@pytest.mark.parametrize("change", ["tensor", "data", "numpy", "number"])
def test_a_change_in_mid_run_is_noticed(change):
    def run(flag):
        array = np.zeros(2)
        centre, settings = torch.from_numpy(array), {"scale": 1.0}
        target = shifr.Target(lambda x: quartic(settings["scale"] * (x - centre)), 2, compile=flag)
        changes = {
            "tensor": lambda: centre.add_(0.1),
            "data": lambda: centre.data.add_(0.1),
            "numpy": lambda: array.fill(array[0] + 0.1),
            "number": lambda: settings.update(scale=settings["scale"] + 0.1),
        }
        return shifr.solve(flow_of(target), normal(9, 2), 0.2, Euler(0.05), callback=lambda t, p: changes[change]())

    assert gap(run(True).final, run(False).final) < 1e-13


class Hidden:
    scale = 1.0


def test_a_change_that_cannot_be_seen_is_caught_by_autograd(monkeypatch):
    def density(x):
        return quartic(Hidden.scale * x)

    target, eager = shifr.Target(density, 2, compile=True), shifr.Target(density, 2)
    for scale in (1.0, 2.0):
        monkeypatch.setattr(Hidden, "scale", scale)
        assert gap(*(shifr.solve(flow_of(t), normal(9, 2), 0.1, Euler(0.02)).final for t in (target, eager))) < 1e-13
    run, other = (shifr.Integrator(flow_of(t), normal(9, 2), 0.1, Euler(0.02)) for t in (target, eager))
    monkeypatch.setattr(Hidden, "scale", 0.5)
    with pytest.warns(shifr.ShifrWarning, match="changed in mid-run"):
        run.step(10.0)
    other.step(10.0)
    assert gap(run.particles, other.particles) < 1e-13


def test_gradients_and_pickles():
    centre = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    flows = [flow_of(shifr.Target(lambda x: quartic(x - centre), 2, compile=flag)) for flag in (True, False)]
    slopes = [torch.autograd.grad(shifr.solve(f, normal(5, 2), 0.3, Euler(0.1)).final.x.sum(), centre) for f in flows]
    torch.testing.assert_close(*slopes)
    target = shifr.Target(quartic, 2, compile=True)
    assert torch.equal(target.score(normal(3, 2)), pickle.loads(pickle.dumps(target)).score(normal(3, 2)))
