import numpy as np
import pytest
import torch
from scipy import stats

import shifr
from shifr.solvers import Euler, Strang, Torchdiffeq
from shifr.solvers.steppers import names
from tests.support import GAUSSIAN, flow_of, gap, moving, normal

POTENTIAL = np.array([-3.0, -1.0, 0.5, 3.5])  # with mean 0, so the total rate is 8 λ


class Held:
    """U belongs to the index, so no jump changes a rate."""

    takes_numpy = True

    def variation(self, cloud):
        return POTENTIAL, 0 * cloud.x


def held(clock, t1, solver, rate=0.5, seed=0):
    flow = shifr.Flow(GAUSSIAN, smoothing=Held(), reaction=shifr.DuplicateKill(rate, 0.1, clock))
    return shifr.solve(flow, normal(4, 2), t1, solver, seed=seed).jumps


@pytest.mark.parametrize("solver", [Euler(0.7), None])
def test_waiting_times_and_counts_match_the_rates(solver):
    jumps = held("exact", 250, solver)
    assert stats.kstest(np.diff([0, *(jump.time for jump in jumps)]), "expon", (0, 1 / 4)).pvalue > 0.001
    # i overwrites j if i fires as the fitter or j as the less fit, and picks the other among three.
    rates = 0.5 * (np.maximum(-POTENTIAL, 0)[:, None] + np.maximum(POTENTIAL, 0)) / 3 * (1 - np.eye(4))
    counts = np.zeros((4, 4))
    np.add.at(counts, tuple(np.array([jump[1:] for jump in jumps]).T), 1)
    assert (abs(counts - 250 * rates) <= 4 * np.sqrt(250 * rates)).all()


def test_the_exact_clock_follows_a_rate_that_changes():
    times = np.array([jump.time for jump in held("exact", 10, Torchdiffeq("midpoint", 0.5), lambda t: t)])
    assert stats.kstest(np.diff(4 * times**2, prepend=0), "expon").pvalue > 0.001


def test_the_step_clock_tends_to_the_exact_rate():
    shortfalls = []
    for dt in (2.0, 0.5, 0.05):
        count, expected = (len(held("step", 600, Euler(dt))), 600 / dt * -np.expm1(-0.5 * dt * abs(POTENTIAL)).sum())
        assert abs(count - expected) < 4 * np.sqrt(expected)
        shortfalls.append(abs(1 - count / 2400))
    assert shortfalls[0] > shortfalls[1] > shortfalls[2] and shortfalls[2] < 0.1


def test_a_copy_takes_position_and_velocity():
    flow = flow_of(reaction=shifr.DuplicateKill(2.0, jitter=0.0, clock="exact"))
    run = shifr.Integrator(flow, normal(8, 2), 10, Strang(0.1))
    while not run.solution.jumps:
        run.step()
    (time, source, victim), p = run.solution.jumps[0], run.particles
    assert time == run.t and source != victim and (p.w == 1 / 8).all()
    assert torch.equal(p.x[source], p.x[victim]) and torch.equal(p.v[source], p.v[victim]) and p.v.any()


@pytest.mark.parametrize("clock", ["step", "exact"])
@pytest.mark.parametrize("name", ["euler", "strang", "explicit_adams", "dopri5"])
def test_a_seed_gives_one_run_whatever_is_saved(clock, name):
    flow, solver = flow_of(reaction=shifr.DuplicateKill(1.0, clock=clock)), names.resolve(name, 0.1)
    plain, other = (shifr.solve(flow, normal(10, 2), 3, solver, seed=seed) for seed in (1, 2))
    saving = shifr.solve(flow, normal(10, 2), 3, solver, seed=1, save_at=np.linspace(0, 3, 18))
    assert plain.jumps == saving.jumps != other.jumps and gap(plain.final, saving.final) == 0


def test_jump_times_do_not_depend_on_the_solver():
    flow = flow_of(reaction=shifr.DuplicateKill(1.0, 0.1, "exact"))
    solvers = (Torchdiffeq("dopri5", rtol=1e-8, atol=1e-10), Torchdiffeq("rk4", 0.005))
    a, b = (np.array([jump.time for jump in shifr.solve(flow, normal(10, 2), 1, s).jumps]) for s in solvers)
    assert len(a) > 2
    np.testing.assert_allclose(a, b, atol=1e-4)


def test_the_step_size_is_kept_across_jumps():
    flow = flow_of(reaction=shifr.DuplicateKill(2.0, clock="exact"))
    solution = shifr.solve(flow, normal(20, 2), 5)
    assert len(solution.jumps) > 20 and solution.stats.steps < len(solution.jumps) + 60


def test_a_long_wait_for_the_first_jump_is_an_ordinary_run():
    flow = flow_of(reaction=shifr.DuplicateKill(0.0, clock="exact"))
    solution = shifr.solve(flow, normal(4, 2), 21, Euler(0.001), save_at=[7], record={"time": lambda t, _: t})
    assert solution.times == [7, 21] and len(solution.records["time"]) == 21_001 and not solution.jumps


def test_unequal_weights_are_refused():
    with pytest.raises(shifr.ShifrError, match="equal weights"):
        shifr.solve(flow_of(reaction=shifr.DuplicateKill()), moving(), 1)
