"""Noise is one Brownian path, whatever cuts the steps."""

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, SemiImplicitEuler, Strang, Torchdiffeq
from tests.support import flow_of, gap, normal

FLAT = shifr.Flow(shifr.Target(lambda x: 0 * x[:, 0], 1), smoothing=shifr.Langevin())
UNIT = shifr.targets.Gaussian([0.0], [[1.0]])
MANY = torch.zeros(20_000, 1, dtype=torch.float64)


def test_a_step_that_is_not_cut_has_the_noise_of_the_releases():
    found = shifr.solve(FLAT, MANY[:5], 1.25, Euler(0.5), seed=3).final.x[:, 0]
    draws = [np.random.default_rng([7, 2**21 * k, 3]).standard_normal(5) for k in range(3)]
    np.testing.assert_allclose(found, draws[0] + draws[1] + draws[2] / 2**0.5, rtol=1e-13)


@pytest.mark.parametrize("dense", [False, True])
def test_states_within_a_step_have_independent_increments(dense, tmp_path):
    times = [0.1, 0.37, 0.9, 1.0]
    shifr.solve(FLAT, MANY, 1.0, Euler(1.0), save_at=() if dense else times, dense=dense).save(tmp_path / "s.npz")
    path = torch.cat([MANY, *(state.x for state in shifr.load(tmp_path / "s.npz")(times))], 1)
    scaled = path.diff(dim=1) / torch.tensor(2 * np.diff([0, *times])).sqrt()
    np.testing.assert_allclose(scaled.T.cov(), np.eye(4), atol=0.04)


def test_dense_output_is_the_saved_state_under_a_metric():
    flow = flow_of(smoothing=shifr.Langevin(), metric=shifr.KalmanWasserstein(), damping=None, reaction=None)
    saved, dense = (
        shifr.solve(flow, normal(9, 2), 1.0, Euler(0.25), **how) for how in ({"save_at": [0.3]}, {"dense": True})
    )
    assert gap(saved(0.3), dense(0.3)) < 1e-12


def test_an_idle_event_leaves_the_path_as_it_is():
    idle = shifr.Event(lambda t, p: p.x[:, 0] - 0.1, lambda t, p: p)
    watched, plain = (shifr.solve(FLAT, MANY[:6], 3.0, Euler(0.5), events=events) for events in (idle, None))
    assert len(watched.events) > 3 and gap(watched.final, plain.final) < 1e-6


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("solver", "damping"), [(Euler, None), (Strang, 1.0)])
def test_runs_on_one_path_converge_strongly_at_order_one(solver, damping, backend):
    flow = shifr.Flow(UNIT, smoothing=shifr.Langevin(), damping=damping, backend=backend)
    *coarse, fine = (
        shifr.solve(flow, normal(400, 1), 1.0, solver(dt), brownian_step=1 / 256).final.x
        for dt in (1 / 8, 1 / 16, 1 / 256)
    )
    errors = [(x - fine).square().mean().sqrt() for x in coarse]
    assert errors[0] < 0.1 and 1.7 < errors[0] / errors[1] < 4.5


def test_a_brownian_step_must_have_an_effect_and_divide_the_step():
    for flow, step, words in ((shifr.Flow(UNIT), 0.1, "no effect"), (FLAT, 0.03, "multiple")):
        with pytest.raises(shifr.ShifrError, match=words):
            shifr.solve(flow, normal(4, 1), 1.0, Euler(0.1), brownian_step=step)


SOLVERS = [
    "euler",
    "semi-implicit-euler",
    "strang",
    "midpoint",
    "heun2",
    "heun3",
    "rk4",
    "classical-rk4",
    "implicit-euler",
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_stationary_law_of_the_named_methods_at_their_default_steps(solver):
    """Euler's own variance is 1.04 for ULD at these steps, and the standard error is 0.02."""
    start = UNIT.sample(5000)
    for method, steps in (("ULD", 80), ("ULA", 150))[: 1 if solver == "strang" else 2]:
        assert shifr.gad_pvi(method, UNIT, start, steps, solver=solver).final.x.var() == pytest.approx(1, abs=0.1)


def test_aldi_does_not_depend_on_units_and_one_particle_is_a_chain():
    def aldi(scale):
        target = shifr.targets.Gaussian([0.0, 0.0], np.diag([1.0, 2.0]) * scale**2)
        return shifr.gad_pvi("ALDI", target, scale * normal(30, 2), 50).final.x / scale

    torch.testing.assert_close(aldi(1 / 64), aldi(1.0))
    flow = shifr.Flow(UNIT, smoothing=shifr.Langevin())
    chain = shifr.solve(flow, [[0.0]], 4000.0, Euler(0.1), record={"x": lambda t, p: p.x[0, 0]}).records["x"]
    assert chain.var() == pytest.approx(1 / 0.95, abs=0.1)


RANDOM = {
    "noise": (flow_of(smoothing=shifr.Langevin(), reaction=None), Strang(0.05)),
    "step clock": (flow_of(reaction=shifr.DuplicateKill(2.0)), SemiImplicitEuler(0.05)),
    "exact clock": (flow_of(reaction=shifr.DuplicateKill(2.0, clock="exact")), Torchdiffeq("explicit_adams", 0.05)),
    "minibatches": (
        flow_of(shifr.targets.Minibatched(lambda x, rows: -(x - rows[0] / 9).square().sum(1), 2, 9, 3)),
        Euler(0.05),
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_run_goes_on_from_a_solution_as_if_it_had_never_stopped(name, tmp_path):
    (flow, solver), record = RANDOM[name], {"mean": lambda t, p: p.w @ p.x}
    whole = shifr.solve(flow, normal(9, 2), 1.5, solver, seed=4, save_at=[0.22, 0.5, 1.2], record=record)
    first = shifr.solve(flow, normal(9, 2), 0.5, solver, seed=4, save_at=[0.22, 0.5], record=record)
    first.save(tmp_path / "first.npz")
    for earlier, how in ((first, None), (shifr.load(tmp_path / "first.npz"), solver)):
        rest = shifr.solve(flow, earlier, 1.5, how, save_at=[1.2], record=record)
        assert rest.times == whole.times and [jump[1:] for jump in rest.jumps] == [jump[1:] for jump in whole.jumps]
        assert max(map(gap, rest.states, whole.states)) < 1e-7 and rest.stats.steps == whole.stats.steps
        torch.testing.assert_close(rest.records, whole.records)


@pytest.mark.parametrize("name", RANDOM)
def test_by_hand_a_later_start_draws_anew_and_the_same_start_warns(name):
    flow, solver = RANDOM[name]
    first = shifr.solve(flow, normal(9, 2), 0.5, solver).final
    with pytest.warns(shifr.ShifrWarning, match="same seed"):
        again = shifr.solve(flow, first, 0.5, solver).final
    later = shifr.solve(flow, first, 1.0, solver, t0=0.5).final
    assert gap(again, later) > 1e-3
    if name != "exact clock":
        assert gap(later, shifr.solve(flow, normal(9, 2), 1.0, solver).final) < 1e-10


def test_going_on_off_the_grid_or_with_another_step_draws_fresh_noise():
    first = shifr.solve(FLAT, MANY, 1.3, Euler(0.25))
    for solver in (None, Euler(1.3)):
        rest = shifr.solve(FLAT, first, 2.6, solver).final.x - first.final.x
        np.testing.assert_allclose(torch.cat([first.final.x, rest], 1).T.cov() / 2.6, np.eye(2), atol=0.04)
    with pytest.raises(shifr.ShifrError, match="t0"):
        shifr.solve(FLAT, first, 2.6, t0=1.0)


def test_a_noisy_run_that_diverges_is_not_told_to_use_error_control():
    with pytest.raises(shifr.DivergenceError, match=r"eta_pos\)\.$"):
        shifr.solve(shifr.Flow(UNIT, smoothing=shifr.Langevin()), normal(4, 1), 900.0, Euler(5.0))
