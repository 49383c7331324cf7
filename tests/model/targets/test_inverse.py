"""Inverse problems, against the posterior of a linear one."""

import numpy as np
import pytest
import torch

import shifr
from shifr import Flow, KalmanWasserstein, Langevin, solve
from shifr.errors import ArgumentError
from shifr.solvers import Euler, Torchdiffeq
from shifr.targets import Gaussian, InverseProblem
from tests.support import moving, normal

A, Y = normal(3, 2, seed=1).numpy(), np.array([1.0, -0.5, 0.3])
NOISE, PRIOR = np.array([[0.5, 0.1, 0], [0.1, 0.3, 0], [0, 0, 1.0]]), Gaussian([0.5, 0.0], [[2.0, 0.3], [0.3, 1.0]])
COV = np.linalg.inv(A.T @ np.linalg.solve(NOISE, A) + PRIOR.precision.numpy())
POSTERIOR = Gaussian(COV @ (A.T @ np.linalg.solve(NOISE, Y) + (PRIOR.precision @ PRIOR.mean).numpy()), COV)


class Simulator:
    def __init__(self):
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return (A @ x.astype(float).T).T


def rates(target, *parts, **more):
    flow = Flow(target, *parts, **more)
    return flow(0.0, flow.pack(moving()))


def test_a_linear_model_gives_the_flow_of_its_posterior():
    parts = {"damping": 1.0, "reaction": shifr.Reweight()}
    box, own = (InverseProblem(forward, Y, NOISE, PRIOR) for forward in (Simulator(), lambda x: x @ torch.tensor(A.T)))
    for problem, metric in ((box, KalmanWasserstein()), (own, KalmanWasserstein()), (own, shifr.Wasserstein())):
        np.testing.assert_allclose(rates(problem, metric, **parts), rates(POSTERIOR, metric, **parts), atol=1e-11)


def test_a_nonlinear_model_gives_the_ensemble_kalman_drift():
    p, prior = moving(), torch.distributions.Normal(torch.zeros(2), 2.0)
    found = rates(InverseProblem(lambda x: np.sin(x @ A.T), Y, 0.5, prior), KalmanWasserstein(0.0), shifr.GFSD(1.0))
    outputs, deviations = (p.x @ torch.tensor(A.T)).sin(), p.x - p.w @ p.x
    drift = -(outputs - torch.tensor(Y)) / 0.5 @ ((outputs - p.w @ outputs).T * p.w @ deviations)
    without = rates(Gaussian([0.0, 0.0], 4 * np.eye(2)), KalmanWasserstein(0.0), shifr.GFSD(1.0))
    np.testing.assert_allclose((found - without)[:14].view(7, 2), drift, atol=1e-12)


def test_aldi_samples_the_posterior_with_one_call_a_step(tmp_path):
    simulator = Simulator()
    problem, record = InverseProblem(simulator, Y, NOISE, PRIOR), {"x": lambda t, p: p.x}
    solution = shifr.gad_pvi(
        "ALDI", problem, PRIOR.sample(200), 800, eta_pos=0.04, record=record, checkpoint=tmp_path / "c"
    )
    draws = solution.records["x"][150:].flatten(0, 1)
    assert simulator.calls == solution.stats.evaluations == 800
    np.testing.assert_allclose(draws.mean(0), POSTERIOR.mean, atol=0.03)
    np.testing.assert_allclose(draws.T.cov(), COV, atol=0.06 * COV.max())


@pytest.mark.parametrize("solver", [None, Torchdiffeq("rk4", 0.02)])
def test_stats_counts_the_calls_under_any_solver(solver):
    simulator = Simulator()
    flow = Flow(InverseProblem(simulator, Y, NOISE, PRIOR), KalmanWasserstein(), reaction=shifr.Reweight())
    solution = solve(flow, normal(8, 2), 1.0, solver, save_at=[0.31], events=shifr.Event(lambda t, p: t - 0.9))
    solution.plot()
    assert simulator.calls == solution.stats.evaluations


def crashing(x):
    if (x[:, 0] < 2).any():
        raise RuntimeError("the mesh is broken")
    return x @ A.T


@pytest.mark.parametrize(
    ("forward", "words"),
    [
        (crashing, "failed for particle 3.*the mesh is broken"),
        (lambda x: np.where(x[:, :1] < 2, np.nan, x @ A.T), "NaN for particle 3"),
    ],
)
def test_a_failure_names_the_particle_and_keeps_the_run(forward, words):
    start = normal(6, 2) / 10 + torch.tensor([[9.0], [8], [7], [2.6], [8], [9]])
    with pytest.raises(shifr.DivergenceError, match=words) as caught:
        solve(Flow(InverseProblem(forward, Y, 10.0, PRIOR), KalmanWasserstein()), start, 5.0, Euler(0.001))
    assert caught.value.partial.stats.steps > 0


@pytest.mark.parametrize("forward", [Simulator(), lambda x: np.asarray(x) @ A.T, lambda x: x.detach().numpy() @ A.T])
def test_a_derivative_of_a_black_box_is_refused_with_the_remedy(forward):
    problem = InverseProblem(forward, Y, NOISE, PRIOR)
    assert problem.log_prob(normal(4, 2)).isfinite().all()
    with pytest.raises(ArgumentError, match="KalmanWasserstein"):
        solve(Flow(problem), normal(4, 2), 1.0)
    with pytest.raises(ArgumentError, match="no derivative"):
        solve(Flow(problem, KalmanWasserstein(), Langevin()), normal(4, 2).requires_grad_(), 1.0, Euler(0.1))
