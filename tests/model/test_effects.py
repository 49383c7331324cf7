"""An argument or an overridden method has an effect or is refused. It is never ignored."""

import numpy as np
import pytest
import torch
from torch.nn import Linear, utils

import shifr
from shifr import metrics
from shifr.solvers import Euler
from shifr.solvers.fitting.log_density import LogDensity
from shifr.targets import Annealed, Gaussian, InverseProblem, Minibatched, TorchModule
from tests.support import GAUSSIAN, gap, normal

OBJECTIVE = shifr.Functional(lambda x, w: w @ x.square().sum(1))
DATA = torch.ones(12, 4), torch.ones(12, 1)


class SlowStein(shifr.Stein):
    def velocity(self, cloud, v):
        return super().velocity(cloud, v) / 2


class SlowEnsemble(shifr.KalmanWasserstein):
    def velocity(self, cloud, v):
        return super().velocity(cloud, v) / 2


class SlowFlow(shifr.Flow):
    def __call__(self, t, y):
        return super().__call__(t, y) / 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shifr.Flow(shifr.Interaction(torch.exp), backend="neighbours"), "neighbours"),
        (lambda: shifr.Flow(GAUSSIAN, smoothing=shifr.Langevin(), backend="grid"), "grid"),
        (lambda: shifr.Flow(GAUSSIAN, smoothing=OBJECTIVE, backend="grid"), "grid"),
        (lambda: shifr.Flow(Annealed(GAUSSIAN, lambda t: t), smoothing=OBJECTIVE), "annealing"),
        (lambda: shifr.Flow(Minibatched(lambda x, rows: x[:, 0], 2, 9, 3), smoothing=OBJECTIVE), "minibatches"),
        (lambda: shifr.Flow(GAUSSIAN, SlowStein(), None), "velocity"),
        (lambda: shifr.Flow(GAUSSIAN, shifr.Stein(printed=True), None), "printed"),
        (lambda: shifr.Flow(GAUSSIAN, SlowEnsemble(), shifr.Langevin()), "Override root"),
        (lambda: SlowFlow(GAUSSIAN), "__call__"),
    ],
)
def test_what_would_be_ignored_is_refused(make, words):
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.solve(make(), normal(5, 2), 0.1, Euler(0.1))


@pytest.mark.parametrize("steps", [3, 50])
def test_an_overridden_log_prob_is_the_density(steps):
    class Shifted(Gaussian):
        def log_prob(self, x):
            return super().log_prob(x - 3)

    found, expected = (
        shifr.solve(shifr.Flow(target), normal(5, 1), 0.1 * steps, Euler(0.1)).final
        for target in (Shifted([0.0], [[1.0]]), Gaussian([3.0], [[1.0]]))
    )
    assert gap(found, expected) < 1e-10


def test_an_overridden_score_brings_a_warning():
    with pytest.warns(shifr.ShifrWarning, match="never calls Mine.score"):
        type("Mine", (shifr.Target,), {"score": lambda self, x: -x})


@pytest.mark.parametrize("target", [GAUSSIAN, InverseProblem(lambda x: 2 * x, [1.0, 1.0], 0.1, GAUSSIAN)])
def test_an_ensemble_with_no_spread_and_no_ridge_is_refused(target):
    start = np.full((8, 2), 3.0)
    with pytest.raises(shifr.ShifrError, match="identical"):
        shifr.solve(shifr.Flow(target, shifr.KalmanWasserstein(0), shifr.Langevin()), start, 0.1, Euler(0.01))
    parted = shifr.solve(shifr.Flow(target, shifr.KalmanWasserstein(), shifr.Langevin()), start, 0.1, Euler(0.01))
    assert parted.final.x.std(0).min() > 0.01


@pytest.mark.parametrize("ridge", [0.0, 1e-12, 0.3])
def test_the_root_of_a_covariance_in_many_dimensions(ridge, monkeypatch):
    monkeypatch.setattr(metrics, "_BLOCK", 4)
    rows, identity = normal(5, 23) - normal(5, 23).mean(0), torch.eye(23, dtype=torch.float64)
    root = metrics._times_root(identity, rows, ridge)
    torch.testing.assert_close(root.T @ root, rows.T @ rows + ridge * identity, rtol=0, atol=1e-13)
    torch.testing.assert_close(root, metrics._triangle(rows, ridge, 23), rtol=0, atol=1e-9)


def test_a_layer_with_normalised_weights_is_drawn_anew():
    target = TorchModule(utils.parametrizations.weight_norm(Linear(4, 1)), DATA, lambda f, y: -((f - y) ** 2))
    assert target.initial(8).std(0).min() > 0.01


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [utils.parametrizations.spectral_norm, utils.spectral_norm, utils.weight_norm])
def test_other_normalisations_are_refused(wrap):
    with pytest.raises(shifr.ShifrError, match="norm"):
        TorchModule(wrap(Linear(4, 1)), DATA, lambda f, y: -((f - y) ** 2))


def test_a_solve_that_diverges_within_a_density_gives_that_point_none():
    def log_prob(x):
        systems = (shifr.System(lambda t, p, rate=rate: -rate * p.x) for rate in x[:, 0])
        return torch.stack([-shifr.solve(each, [[1.0]], 1.0, Euler(0.1)).final.x.sum() for each in systems])

    found = LogDensity(shifr.Target(log_prob, 1))(np.array([[1.0], [1e40], [2.0]]))
    np.testing.assert_allclose(found.log_prob, [-(0.9**10), -np.inf, -(0.8**10)])
