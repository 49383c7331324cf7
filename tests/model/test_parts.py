"""A researcher's own parts, against autograd of their definitions and against closed forms."""

import math

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, ImplicitEuler, SemiImplicitEuler, Strang, Torchdiffeq
from shifr.targets import Annealed, Gaussian
from tests.support import GAUSSIAN, QUARTIC, Matern, first_variation, flow_of, gap, moving, normal, quartic

STANDARD = Gaussian([0.0], [[1.0]])


def rates(flow, particles, t=0.0):
    return flow.unpack(flow(t, flow.pack(particles)))


def potentials(smoothing, particles):
    """U − Ū and ∇U, as the first-order flow shows them."""
    found = rates(shifr.Flow(QUARTIC, smoothing=smoothing, reaction=shifr.Reweight()), particles)
    return -found.w / particles.w, -found.x


def matern_by_hand(a, b):
    """With its Taylor series at coincident points, where autograd cannot take the root."""
    q = (a - b).square().sum(-1) / 1.3
    return torch.where(q > 0, Matern().profile(q + (q == 0)), 1 - 5 * q / 6)


@pytest.mark.parametrize("name", ["GFSD", "Blob", "KSDD"])
def test_a_kernel_is_its_profile(name):
    p = moving()
    potential = first_variation(name, quartic, matern_by_hand, p.x, p.w)
    expected = torch.vmap(potential)(p.x)
    excess, gradient = potentials(getattr(shifr, name)(1.3, Matern()), p)
    torch.testing.assert_close(excess, expected - p.w @ expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(gradient, torch.vmap(torch.func.grad(potential))(p.x), rtol=0, atol=1e-9)


class Overridden(shifr.RBF):
    def profile(self, q):
        return (1 + q) ** -0.5


def test_an_overridden_profile_takes_effect_and_the_path_is_recorded():
    own, built_in = (
        shifr.solve(flow_of(metric=shifr.Stein(), smoothing=shifr.KSDD(kernel=kernel)), moving(), 0.1, Euler(0.02))
        for kernel in (Overridden(), shifr.IMQ())
    )
    assert gap(own.final, built_in.final) < 1e-10
    assert own.settings["backend"] == built_in.settings["backend"] == "compiled"
    assert shifr.ksd(moving(), GAUSSIAN, kernel=Overridden()) == pytest.approx(shifr.ksd(moving(), GAUSSIAN))


def test_a_kernel_with_a_kink_serves_blob_and_is_refused_by_ksdd():
    class Laplace:
        def profile(self, q):
            return torch.exp(-q.sqrt())

    twins = torch.cat([normal(5, 2), normal(1, 2)])
    assert shifr.solve(flow_of(smoothing=shifr.Blob(1.0, Laplace())), twins, 0.1).final.x.isfinite().all()
    with pytest.raises(shifr.ShifrError, match="unbounded at q = 0"):
        shifr.ksd(twins, GAUSSIAN, kernel=Laplace())


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_bandwidth_rules(backend):
    p = moving(9)
    silverman = 2 * np.cov(p.x.T, aweights=p.w, ddof=0).trace() / 2 * (1 / 9) ** (1 / 3)
    for rule, h in [("silverman", silverman), (lambda cloud: cloud.t + cloud.bandwidth("silverman"), 2 + silverman)]:
        flows = [flow_of(metric=shifr.Stein(), smoothing=shifr.Blob(b), backend=backend) for b in (rule, h)]
        assert gap(*(rates(flow, p, 2.0) for flow in flows)) < 1e-12


@pytest.mark.parametrize(
    ("rule", "words"),
    [(lambda cloud: -1.0, "positive"), (lambda cloud: cloud.gram().h, "itself"), (lambda cloud: cloud.w, "number")],
)
def test_a_bad_bandwidth_rule_is_refused(rule, words):
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.solve(flow_of(smoothing=shifr.Blob(rule)), moving(), 1.0)


class Scaled:
    def __init__(self, scale):
        self._scale = scale

    def profile(self, q):
        return Matern().profile(self._scale * q)


TUNED = {
    "bandwidth": lambda g: {"smoothing": shifr.Blob(g)},
    "rule": lambda g: {"smoothing": shifr.GFSD(lambda cloud: g + cloud.t)},
    "stein": lambda g: {"metric": shifr.Stein(g)},
    "inertia": lambda g: {"inertia": g},
    "kernel": lambda g: {"smoothing": shifr.KSDD(2.0, Scaled(g))},
    "objective": lambda g: {"smoothing": shifr.Functional(lambda x, w: w @ (g * x).sin().sum(1))},
    "beta": lambda g: {"target": Annealed(QUARTIC, lambda t: g * t, GAUSSIAN)},
}


@pytest.mark.parametrize("name", TUNED)
@pytest.mark.parametrize("solver", [Strang(0.05), Torchdiffeq("rk4", 0.05, adjoint=True)], ids=["strang", "adjoint"])
def test_gradients_reach_every_part(name, solver):
    def loss(g):
        return shifr.solve(flow_of(**TUNED[name](g)), moving(), 0.1, solver).final.x.square().sum()

    found = torch.autograd.functional.jacobian(loss, torch.tensor(1.2, dtype=torch.float64))
    assert found.item() == pytest.approx((loss(1.2001) - loss(1.1999)).item() / 0.0002, rel=2e-3)


def test_a_reaction_of_ones_own():
    class Towards:
        rate = 2.0

        def growth(self, cloud, potential):
            return cloud.x[:, 0]

    p, still = moving(), shifr.Functional(lambda x, w: 0 * x.sum())
    flow = shifr.Flow(GAUSSIAN, smoothing=still, reaction=Towards())
    final = shifr.solve(flow, p, 0.5, Torchdiffeq("dopri5", rtol=1e-9, atol=1e-11)).final
    torch.testing.assert_close(final.w, torch.softmax(p.w.log() + p.x[:, 0], 0))


def test_the_functional_of_blob_is_blob():
    def objective(x, w):
        return w @ (((-(x[:, None] - x).square().sum(2) / 1.5).exp() @ w).log() - quartic(x))

    torch.testing.assert_close(*(potentials(s, moving()) for s in (shifr.Functional(objective), shifr.Blob(1.5))))


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(Euler(1e-3), 2e-3), (ImplicitEuler(0.01), 2e-2), (Torchdiffeq("rk4", 0.05), 1e-6), ("dopri5", 1e-4)],
    ids=str,
)
def test_annealing_moves_the_mean_as_it_must(solver, tolerance):
    """With β = t between N(0, 1) and N(3, 1), the mean has m′ = 3t − m."""
    flow = shifr.Flow(Annealed(Gaussian([3.0], [[1.0]]), lambda t: t, STANDARD), smoothing=shifr.Blob(0.5))
    solution = shifr.solve(flow, [-1.0, -0.2, 0.2, 1.0], 1.0, solver, save_at=[0.333])
    for t, state in zip(solution.times, solution.states, strict=True):
        assert state.x.mean().item() == pytest.approx(3 * (t - 1 + math.exp(-t)), abs=tolerance)


def test_a_checkpoint_knows_the_schedule_and_the_kernel(tmp_path):
    def run(power, scale):
        flow = flow_of(Annealed(GAUSSIAN, lambda t: t**power), smoothing=shifr.Blob(1.0, Scaled(scale)))
        return shifr.solve(flow, moving(), 1.0, Euler(0.1), checkpoint=tmp_path / "c.npz")

    run(1, 1.0)
    for changed in ((2, 1.0), (1, 2.0)):
        with pytest.raises(shifr.ShifrError, match="another run"):
            run(*changed)


@pytest.mark.parametrize(
    ("parts", "solver", "variances"),
    [
        ({}, Euler(0.5), (1 / (1 - 0.5 / 2), 0)),
        ({"damping": 1.0, "inertia": 2.0}, Strang(0.25), (1, 2)),
        ({"damping": 1.0}, SemiImplicitEuler(0.02), (1, 1)),
        ({"metric": shifr.KalmanWasserstein(0.5)}, Euler(0.02), (1, 0)),
    ],
    ids=["ula", "strang", "underdamped", "aldi"],
)
def test_the_stationary_variances_of_langevin(parts, solver, variances):
    flow = shifr.Flow(STANDARD, smoothing=shifr.Langevin(), **parts)
    final = shifr.solve(flow, 3 + normal(20_000, 1), 12.0, solver).final
    assert (final.x.var().item(), final.v.var().item()) == pytest.approx(variances, rel=0.045)


def test_aldi_is_exact_with_few_particles():
    flow = shifr.Flow(GAUSSIAN, shifr.KalmanWasserstein(0.0), shifr.Langevin())
    path = shifr.solve(flow, normal(5, 2), 200.0, Euler(0.03), record={"x": lambda t, p: p.x}).records["x"]
    torch.testing.assert_close(path.reshape(-1, 2).T.cov(), GAUSSIAN.cov, rtol=0, atol=0.17)


def test_birth_and_death_move_mass_between_modes():
    target = shifr.targets.GaussianMixture(means=[[-6.0], [6.0]], weights=[1, 3])
    start = normal(400, 1) + torch.where(torch.arange(400) < 300, -6.0, 6.0)[:, None]
    final = shifr.gad_pvi("BDLS", target, start, 150, eta_pos=0.05, bandwidth=0.5).final
    assert (final.x > 0).double().mean().item() == pytest.approx(0.75, abs=0.07)


@pytest.mark.parametrize("solver", [Euler(0.1), Strang(0.1)], ids=repr)
def test_the_seed_alone_fixes_the_noise(solver, tmp_path):
    flow, x0 = flow_of(smoothing=shifr.Langevin(), reaction=None), torch.zeros(6, 2, dtype=torch.float64)
    whole = shifr.solve(flow, x0, 1.0, solver, seed=3).final
    options = {"seed": 3, "save_at": [0.25], "checkpoint": tmp_path / "c.npz", "dense": True}
    half = shifr.solve(flow, x0, 1.0, solver, callback=lambda t, p: t > 0.45, **options)
    assert gap(shifr.solve(flow, x0, 1.0, solver, **options).final, whole) == 0
    assert gap(shifr.solve(flow, half.final, 1.0, solver, t0=0.5, seed=3).final, whole) < 1e-12
    assert gap(shifr.solve(flow, x0, 1.0, solver, seed=4).final, whole) > 0.1


@pytest.mark.parametrize(
    "attempt",
    [
        lambda noise: shifr.Flow(GAUSSIAN, shifr.Stein(), noise),
        lambda noise: shifr.Flow(GAUSSIAN, shifr.KalmanWasserstein(), noise, damping=1.0),
        lambda noise: shifr.Flow(GAUSSIAN, shifr.KalmanWasserstein(), noise, reaction=shifr.Reweight()),
        lambda noise: shifr.solve(shifr.Flow(GAUSSIAN, shifr.KalmanWasserstein(), noise), moving(), 1, Euler(0.1)),
        lambda noise: shifr.solve(flow_of(smoothing=noise), moving(), 1),
        lambda noise: shifr.solve(flow_of(smoothing=noise), moving(), 1, Euler(0.1), steady=0.1),
        lambda noise: rates(flow_of(smoothing=noise), moving()),
    ],
)
def test_what_noise_makes_meaningless_is_refused(attempt):
    with pytest.raises(shifr.ShifrError, match=r"Langevin|ALDI|noise"):
        attempt(shifr.Langevin())
