"""Any particle system, against SciPy and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import shifr
from shifr import Particles, System, solve
from shifr.errors import ArgumentError
from shifr.solvers import BAOAB, Euler, SemiImplicitEuler, Strang, Torchdiffeq
from tests.support import GAUSSIAN, gap, moving, normal


def alignment(x, v):
    strength = (1 + ((x[:, None] - x) ** 2).sum(-1)) ** -0.4
    return (strength[:, :, None] * (v - v[:, None])).mean(1)


FLOCK = System(lambda t, p: (p.v, alignment(p.x, p.v)))


@pytest.mark.parametrize(
    ("solver", "error"),
    [(Torchdiffeq("dopri5", rtol=1e-9, atol=1e-11), 1e-8), (Strang(0.02), 1e-4), (SemiImplicitEuler(0.02), 0.03)],
)
def test_a_flock_agrees_with_scipy(solver, error):
    start = moving(9)

    def rates(t, y):
        x, v = y.reshape(2, 9, 2)
        return np.concatenate([v, alignment(x, v)], None)

    x, v = (
        solve_ivp(rates, (0, 2), torch.cat([start.x, start.v]).ravel(), rtol=1e-11, atol=1e-12)
        .y[:, -1]
        .reshape(2, 9, 2)
    )
    solution = solve(FLOCK, start, 2.0, solver)
    assert gap(solution.final, Particles(x, v, start.w)) < error
    assert solver.dt is None or solution.settings["loop"] == "compiled"
    np.testing.assert_allclose(FLOCK(0.0, FLOCK.pack(start))[:36], rates(0, np.append(start.x, start.v)))


def test_one_stiff_particle_agrees_with_scipy():
    def robertson(t, y):
        return np.array(
            [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]
        )

    system = System(lambda t, p: robertson(t, p.x[0].numpy())[None])
    solution = solve(system, [[1.0, 0.0, 0.0]], 40.0, shifr.solvers.TRBDF2(1e-5, 1e-7))
    exact = solve_ivp(robertson, (0, 40), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(solution.final.x[0], exact, rtol=1e-3)
    assert solution.stats.evaluations < 5000


def test_the_relative_tolerance_holds_for_one_particle():
    solution = solve(System(lambda t, p: p.x), [1.0], 10.0, Torchdiffeq("dopri5", rtol=1e-6, atol=1e-9))
    assert solution.final.x.item() == pytest.approx(math.exp(10), rel=1e-5) and solution.stats.steps < 60


def test_noise_that_depends_on_the_state_is_itos():
    growth = System(lambda t, p: 0.3 * p.x, lambda t, p, dw: 0.8 * p.x * dw)
    path = solve(System(lambda t, p: 0 * p.x, lambda t, p, dw: dw), np.zeros(500), 1.0, Euler(0.001)).final.x
    solution = solve(growth, np.ones(500), 1.0, Euler(0.001))
    assert solution.settings["loop"] == "compiled"
    assert (solution.final.x.log() - (0.3 - 0.32 + 0.8 * path)).abs().mean() < 0.02


def test_events_records_checkpoints_gradients_and_plots_together(tmp_path):
    def run(gravity, **options):
        ball = System(lambda t, p: (p.v, -gravity + 0 * p.x))
        bounce = shifr.Event(lambda t, p: p.x[0, 0], lambda t, p: Particles(p.x, -p.v), direction=-1)
        return solve(ball, [[1.0]], 2.0, Strang(0.02), events=bounce, record={"v": lambda t, p: p.v[0, 0]}, **options)

    gravity = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    solution, after = run(gravity), 2 - (2 / gravity).sqrt()
    exact = (2 * gravity).sqrt() * after - gravity * after**2 / 2
    assert solution.final.x.item() == pytest.approx(exact.item(), abs=1e-9)
    assert abs(torch.autograd.grad(solution.final.x - exact, gravity)[0]) < 1e-3
    run(1.5, checkpoint=tmp_path / "c.npz", callback=lambda t, _: t > 0.5)
    resumed = run(1.5, checkpoint=tmp_path / "c.npz")
    assert gap(resumed.final, run(1.5).final) < 1e-14 and len(shifr.load(tmp_path / "c.npz").events) == 1
    assert len(resumed.plot().axes) == 2


def test_a_drift_that_changes_its_particles_or_leaves_torch_does_no_harm():
    def careless(t, p):
        p.x.mul_(-math.cos(t))
        return p.x

    final = solve(System(careless), [1.0, 2.0], 1.0, Torchdiffeq("rk4", 0.02)).final
    np.testing.assert_allclose(final.x[:, 0], np.array([1, 2]) * math.exp(-math.sin(1)), rtol=1e-7)
    causes = shifr.explain(System(careless), [1.0, 2.0], Euler(0.1)).causes
    assert list(causes) == ["drift", "solver"] and "test_system.py" in causes["drift"]


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (System(lambda t, p: p.x[:, 0]), r"drift at t = 0 has shape \(4,\).* 4 particles.*\(4, 2\)"),
        (System(lambda t, p: (p.v, p.x.T)), r"shape \(4, 2\) and \(2, 4\)"),
        (System(lambda t, p: (p.v, p.x), lambda t, p, dw: dw), "noise .* must be a pair"),
        (System(lambda t, p: (3 - p.x).log() * 0 + 9), r"t = 0\.\d+.*drift of particle \d is nan"),
        (System(lambda t, p: p.y), "drift failed.*AttributeError"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_the_run(system, words):
    with pytest.raises(shifr.ShifrError, match=words) as caught:
        solve(system, normal(4, 2), 1.0, Euler(0.01))
    assert len(caught.value.partial.final) == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "has noise"),
        ({"solver": BAOAB(0.1)}, "needs a Flow"),
        ({"solver": Strang(0.1)}, "Langevin flow's noise"),
        ({"solver": Euler(0.1), "dense": True}, "save_at"),
    ],
)
def test_what_makes_no_sense_is_refused(options, words):
    with pytest.raises(ArgumentError, match=words):
        solve(System(lambda t, p: (p.v, -p.x), lambda t, p, dw: (0 * dw, dw)), normal(4, 2), 1.0, **options)


def test_baoab_has_the_exact_variance_at_a_large_step_with_one_score_a_step():
    flow = shifr.Flow(shifr.targets.Gaussian([0.0], [[0.5]]), smoothing=shifr.Langevin(), damping=1.0, inertia=2.0)
    solution = solve(flow, normal(2000, 1), 450.0, BAOAB(1.5), record={"square": lambda t, p: p.x.square().mean()})
    assert isinstance(flow, System) and solution.settings["loop"] == "compiled"
    assert solution.records["square"][20:].mean() == pytest.approx(0.5, rel=0.01)
    assert solution.stats.evaluations == 301


def test_baoab_has_order_two_with_reweighting_and_a_damping_that_changes():
    flow = shifr.Flow(GAUSSIAN, smoothing=shifr.Blob(1.5), damping=lambda t: 1 + t, reaction=shifr.Reweight(0.5))
    exact = solve(flow, moving(), 1.0, Torchdiffeq("rk4", 0.04)).final
    coarse, fine = (gap(solve(flow, moving(), 1.0, BAOAB(dt)).final, exact) for dt in (0.1, 0.05))
    assert coarse / fine == pytest.approx(4, rel=0.1)
