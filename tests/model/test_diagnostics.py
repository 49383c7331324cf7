import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import shifr
from shifr import diagnostics
from tests import support
from tests.support import QUARTIC, flow_of, moving, normal


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_w2_is_the_root_of_the_assignment_cost(scale):
    a, b = scale * normal(40, 3), scale * normal(40, 3, seed=1)
    cost = cdist(a, b, "sqeuclidean")
    assert shifr.w2(a, b) == pytest.approx(np.sqrt(cost[linear_sum_assignment(cost)].mean()), rel=1e-9)


def test_w2_uses_the_weights_and_takes_float32():
    particles = shifr.Particles(torch.tensor([[0.0], [2.0]]), w=[1, 2])
    assert shifr.w2(particles, [[0.0]]) == pytest.approx(np.sqrt(8 / 3))


@pytest.mark.parametrize(("index", "value"), [(0, np.nan), (-1, -0.1)])
def test_a_diverged_state_does_not_look_perfect(index, value):
    flow = flow_of()
    y = flow.pack(moving())
    y[index] = value
    with pytest.raises(shifr.ShifrError):
        shifr.w2(flow.unpack(y), normal(9, 2))


def test_an_unfinished_simplex_is_an_error(monkeypatch):
    monkeypatch.setattr(diagnostics, "_SIMPLEX_ITERATIONS", 5)
    with pytest.raises(shifr.ShifrError, match="not solved"):
        shifr.w2(normal(50, 2), normal(60, 2, seed=1))


def test_a_problem_past_pots_default_iterations_is_solved():
    a, b = normal(1500, 1), normal(4000, 1, seed=1) + 1
    assert shifr.w2(a, b) ** 2 == pytest.approx(float(ot.wasserstein_1d(a[:, 0], b[:, 0], p=2)), rel=1e-8)


def test_a_huge_problem_is_refused_and_can_be_subsampled():
    a, b = normal(50_000, 1), normal(50_000, 1, seed=1) + 2
    with pytest.raises(shifr.ShifrError, match="subsample"):
        shifr.w2(a, b)
    assert shifr.w2(a, b, subsample=300) == shifr.w2(a, b, subsample=300) == pytest.approx(2, abs=0.3)


def test_ksd_agrees_with_autograd_of_the_stein_kernel():
    p = moving()
    potential = support.first_variation("KSDD", support.quartic, support.kernel_of(1.0, imq=True), p.x, p.w)
    assert shifr.ksd(p, QUARTIC) ** 2 == pytest.approx(float(p.w @ torch.func.vmap(potential)(p.x)))


def test_ess_and_moments():
    assert shifr.ess(shifr.Particles([0.0, 1.0, 2.0], w=[1, 1, 0])) == pytest.approx(2)
    p = moving()
    mean, cov = shifr.moments(p)
    np.testing.assert_allclose(mean, np.average(p.x.numpy(), 0, p.w.numpy()))
    np.testing.assert_allclose(cov, np.cov(p.x.numpy().T, aweights=p.w.numpy(), ddof=0))
