"""A target that is compiled gives what the same target gives with compile=False."""

import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
import torch
import torch.distributions as D

import shifr
from shifr import Param
from shifr.solvers import Euler
from shifr.targets.annealed import compiled
from tests import posteriors
from tests.compiler.corpus import COUNTS, GROUPS, A, Y
from tests.compiler.support import machine_code
from tests.support import flow_of, gap, normal, quartic


def assert_compiled(target, x, rtol):
    def density(x):
        return target.evaluate(x)[:2]

    for found, expected in zip(machine_code(density, 0.9 * x).run([x]), density(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)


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
    assert_compiled(shifr.Model(log_density, params), normal(9, 7), 1e-5)


@pytest.mark.parametrize("name", ["eight", "kidiq", "arK", "gp"])
def test_the_reference_posteriors(data_folder, name):
    """The first coordinate is the process's length scale, at which its covariance is close to singular."""
    model = shifr.Model(*posteriors.load(data_folder, name)[:2])
    assert_compiled(model, 0.2 * normal(20, model.dim) + 1.7 * (torch.arange(model.dim) == 0), 1e-4)


def test_a_pyro_model():
    pyro = pytest.importorskip("pyro")

    def model():
        tau = pyro.sample("tau", pyro.distributions.HalfCauchy(1.0))
        gate = pyro.sample("gate", pyro.distributions.Beta(2.0, 2.0))
        with pyro.plate("groups", 3):
            level = pyro.sample("level", pyro.distributions.Normal(0.0, tau))
        with pyro.plate("rows", 20), pyro.poutine.mask(mask=Y > -1):
            pyro.sample("y", pyro.distributions.ZeroInflatedPoisson(level[GROUPS].exp(), gate=gate), obs=COUNTS)

    target = shifr.Model.from_pyro(model, compile=True)
    assert target.compiled and shifr.explain(shifr.Flow(target), normal(9, 5)).causes["target"] is None
    assert_compiled(target, normal(9, 5), 1e-5)


def test_supports_are_still_checked():
    model = shifr.Model(lambda p: D.Exponential(1.0).log_prob(Y.abs() - p["t"]).sum(), {"t": Param()}, compile=True)
    with pytest.raises(shifr.ShifrError, match="outside the support"):
        shifr.solve(shifr.Flow(model), [-1.0, -2.0], 1.0, Euler(0.01))


def test_an_index_that_leaves_its_range_in_mid_run_is_an_error():
    target = shifr.Target(lambda x: x[:, 0] + 0 * Y[x[:, 0].detach().long()], 1, compile=True)
    with pytest.raises(shifr.ShifrError, match="out of bounds") as caught:
        shifr.solve(shifr.Flow(target), [0.0, 1.0], 30.0, Euler(0.1))
    assert caught.value.partial.settings["loop"] == "compiled" and caught.value.partial.final.x.max() > 20


@pytest.mark.parametrize(
    "density",
    [
        lambda x: quartic(x - x.mean(0) / 2),
        lambda x: quartic(x) / len(x),
        lambda x: quartic(x) / x.detach().abs().max().item(),
        lambda x: quartic(x) - (x[:, None] - x).square().sum(2).neg().exp().mean(1),
        lambda x: torch.stack([quartic(row) for row in x]),
    ],
)
def test_a_density_may_mix_its_rows(density):
    flows = [flow_of(shifr.Target(density, 2, compile=flag)) for flag in (True, False)]
    assert shifr.explain(flows[0], normal(9, 2)).causes["target"] is None
    assert gap(*(shifr.solve(flow, normal(9, 2), 0.5).final for flow in flows)) < 1e-12


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (lambda x: quartic(x) if x[0, 0] > -50 else x.sum(1), "branch"),
        (lambda x: quartic(x) + torch.fft.rfft(x).abs()[:, 0], "fft"),
        (lambda x: quartic(x) + 0 * torch.rand(()), "random"),
        (lambda x: quartic(x) * (1 + (x.detach().numpy().max() > 50)), "NumPy"),
        (lambda x: quartic(x) + torch.tensor([x[0, 0].detach(), 1.0]).sum(), "torch.tensor"),
        (lambda x: quartic(x) + x[x > 0].mean(), "mask"),
        (lambda x: quartic(x) / len(x[x > 0]), "mask"),
        (lambda x: quartic(x) / x[x > 0].exp().shape[0], "mask"),
    ],
)
def test_what_cannot_be_compiled_runs_eagerly_and_warns_only_if_asked(density, words):
    def run(flag):
        return shifr.solve(flow_of(shifr.Target(density, 2, compile=flag)), normal(9, 2), 0.5, Euler(0.01)).final

    with pytest.warns(
        shifr.ShifrWarning, match=rf"{words}.*test_compile.py:{density.__code__.co_firstlineno}"
    ) as caught:
        found = run(True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", shifr.ShifrWarning)
        assert len(caught) == 1 and gap(found, run(None)) == gap(found, run(False)) == 0


def test_a_minibatch_is_an_argument_of_the_machine_code():
    target = shifr.targets.Minibatched(lambda x, rows: -(x @ A[rows, :2].T - Y[rows]).square().mean(1), 2, 20, 5)
    assert shifr.explain(flow_of(target), normal(9, 2), Euler(0.01)).causes["target"] is None
    runs = (shifr.solve(flow_of(each), normal(9, 2), 0.5, Euler(0.01)) for each in (target, compiled(target, False)))
    assert gap(*(run.final for run in runs)) < 1e-12


def test_gradients_and_pickles():
    centre = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    flows = [flow_of(shifr.Target(lambda x: quartic(x - centre), 2, compile=flag)) for flag in (True, False)]
    slopes = [torch.autograd.grad(shifr.solve(f, normal(5, 2), 0.3, Euler(0.1)).final.x.sum(), centre) for f in flows]
    torch.testing.assert_close(*slopes)
    for target in (shifr.Target(quartic, 2, compile=True), shifr.targets.GaussianMixture(2)):
        first = shifr.solve(flow_of(target), normal(5, 2), 0.3).final
        assert gap(first, shifr.solve(flow_of(pickle.loads(pickle.dumps(target))), normal(5, 2), 0.3).final) == 0


def test_a_finished_run_keeps_no_data_alive():
    def run():
        data, scale = normal(50, 2), normal(2).exp()
        target = shifr.Target(lambda x: -(x[:, None] - data).square().mean((1, 2)), 2)
        flow = flow_of(shifr.targets.Annealed(target, 0.5, shifr.targets.Gaussian([0, 0], np.eye(2))))
        shifr.solve(flow, normal(9, 2), 0.5, Euler(0.01), record={"scaled": lambda t, p: p.x[0] * scale})
        return [weakref.ref(each) for each in (data, scale, flow.target.base)]

    references = run()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
