import numpy as np
import ot
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import shifr
from shifr import transport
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


def in_a_plane(x):
    return np.asarray(x) * [0.6, 0.8]


def sorted_cost(a, b):
    return np.mean((np.sort(a, 0) - np.sort(b, 0)) ** 2)


@pytest.mark.parametrize("embed", [np.asarray, in_a_plane])
@pytest.mark.parametrize("far", [1e4, 1e8, 1e15, 1e100])
def test_w2_with_a_far_point(embed, far):
    a, b = np.asarray(normal(60, 1)), np.asarray(normal(60, 1, seed=1)) + 0.3
    with_a, with_b = (embed(np.vstack([side, [[-far]]])) for side in (a, b))
    assert shifr.w2(with_a, with_b) ** 2 == pytest.approx(sorted_cost(a, b) * 60 / 61, rel=1e-6)
    assert shifr.w2(np.repeat(with_a, 3, 0), with_b) ** 2 == pytest.approx(sorted_cost(a, b) * 60 / 61, rel=1e-6)
    for share in (1e-20, 1.0):  # of W2² that the light point adds
        light = shifr.Particles(with_a, w=np.r_[np.full(60, 1 / 60), share / far**2])
        for pair in ((light, embed(b)), (embed(b), light)):
            assert shifr.w2(*pair) ** 2 == pytest.approx(sorted_cost(a, b) + share, rel=1e-3 if far < 1e5 else 1e-6)


def test_the_sort_and_the_simplex_agree_on_wild_weights():
    rng = np.random.default_rng(0)
    for _ in range(40):
        sides = [(rng.standard_cauchy((n, 1)) ** 3, np.exp(rng.normal(0, 8, n))) for n in rng.integers(1, 80, 2)]
        line, plane = ([shifr.Particles(embed(x), w=w) for x, w in sides] for embed in (np.asarray, in_a_plane))
        assert shifr.w2(*plane) == pytest.approx(shifr.w2(*line), rel=1e-6)


def test_a_plan_that_is_only_called_optimal_is_refused(monkeypatch):
    emd = ot.emd
    monkeypatch.setattr(ot, "emd", lambda a, b, *rest, **named: (np.outer(a, b), emd(a, b, *rest, **named)[1]))
    with pytest.raises(shifr.ShifrError, match="could only be placed between"):
        shifr.w2(normal(20, 2), normal(20, 2, seed=1))


def test_an_unfinished_simplex_is_an_error(monkeypatch):
    monkeypatch.setattr(transport, "_SIMPLEX_ITERATIONS", 5)
    with pytest.raises(shifr.ShifrError, match="not solved"):
        shifr.w2(normal(50, 2), normal(60, 2, seed=1))


def test_a_problem_past_pots_default_iterations_is_solved():
    a, b = normal(1500, 1), normal(4000, 1, seed=1) + 1
    assert shifr.w2(in_a_plane(a), in_a_plane(b)) ** 2 == pytest.approx(
        float(ot.wasserstein_1d(a[:, 0], b[:, 0], p=2)), rel=1e-8
    )


def test_a_huge_problem_is_refused_and_can_be_subsampled():
    a, b = normal(50_000, 1), normal(50_000, 1, seed=1) + 2
    assert shifr.w2(a, b) == pytest.approx(2, abs=0.03)  # one dimension has no limit
    a, b = in_a_plane(a), in_a_plane(b)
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
