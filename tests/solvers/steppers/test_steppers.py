import functools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

import shifr
from shifr.solvers import Euler, ImplicitEuler, SemiImplicitEuler, Step, Strang, Torchdiffeq
from shifr.solvers.steppers import names
from tests.support import GAUSSIAN, GENERAL, METRICS, flow_of, gap, moving, normal

ORDERS = {"euler": 1, "semi-implicit-euler": 1, "implicit-euler": 1, "strang": 2, "midpoint": 2, "heun2": 2}
ORDERS |= {"heun3": 3, "rk4": 4, "explicit_adams": 4}


@functools.cache
def problem(metric):
    flow = flow_of(metric=metric, damping=lambda t: 1 + t, reaction=shifr.Reweight(lambda t: 0.5 + t / 2))
    y = solve_ivp(flow, (0, 1), flow.pack(moving()).numpy(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return flow, flow.unpack(y)


def error(metric, solver):
    flow, exact = problem(metric)
    return gap(shifr.solve(flow, moving(), 1, solver).final, exact)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", [*ORDERS, "torchdiffeq's euler"])
def test_fitted_orders(name, metric):
    dts = [1 / 32, 1 / 64, 1 / 128]
    errors = [error(metric, names.resolve(name, dt) if name in ORDERS else Torchdiffeq("euler", dt)) for dt in dts]
    assert np.polyfit(np.log(dts), np.log(errors), 1)[0] == pytest.approx(ORDERS.get(name, 1), abs=0.2)


@pytest.mark.parametrize("name", ["adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8"])
def test_adaptive_error_falls_with_the_tolerance(name):
    loose, tight = (error(METRICS[2], Torchdiffeq(name, rtol=rtol, atol=rtol / 100)) for rtol in (1e-3, 1e-7))
    assert tight < loose / 10 and tight < 1e-4


@pytest.mark.parametrize("name", ["midpoint", "rk4", "explicit_adams", "implicit_adams"])
def test_steps_are_torchdiffeqs_and_adams_keeps_its_history(name):
    flow, options = flow_of(reaction=None), {"max_order": 5} if "adams" in name else {}
    times = torch.arange(21).double() / 20
    tolerances = {"rtol": 1e-4, "atol": 1e-6}
    theirs = torchdiffeq.odeint(flow, flow.pack(moving()), times, method=name, options=options, **tolerances)[-1]
    ours = shifr.solve(flow, moving(), 1, Torchdiffeq(name, 0.05), save_at=[0.33, 0.5])
    assert gap(ours.final, flow.unpack(theirs)) < 1e-13


@pytest.mark.parametrize(
    "name", [name for name in [*GENERAL, "baoab"] if "euler" not in name or name == "implicit-euler"]
)
def test_weights_stay_positive_under_a_fast_reaction(name):
    flow = flow_of(reaction=shifr.Reweight(3.0))
    solution = shifr.solve(flow, 3 * normal(8, 2), 1, names.resolve(name, 0.05), save_at=[0.05, 0.12])
    assert all((state.w > 0).all() and abs(state.w.sum() - 1) < 1e-14 for state in solution.states)


def test_the_default_solver_is_economical_on_the_mixture():
    target = shifr.targets.GaussianMixture()
    for rate in (0.1, 3.0):
        solution = shifr.solve(shifr.Flow(target, damping=3.0, reaction=shifr.Reweight(rate)), normal(128, 10), 100)
        assert solution.stats.evaluations <= 1000
        assert shifr.w2(solution.final, target.sample(5000, seed=1)) <= 2.40


def test_implicit_euler_takes_steps_that_explicit_euler_cannot():
    flow = shifr.Flow(shifr.targets.Gaussian([0.0, 0.0], np.diag([1.0, 1e-4])), smoothing=shifr.Blob(1.0))
    with pytest.raises(shifr.DivergenceError):
        shifr.solve(flow, normal(8, 2), 5, Euler(0.5))
    solution = shifr.solve(flow, normal(8, 2), 5, ImplicitEuler(0.5), save_at=[4.5])
    before, after = (flow.pack(state) for state in solution.states)
    assert (after - before - 0.5 * flow(5, after)).abs().max() < 1e-5
    assert solution.final.x[:, 1].abs().max() < 0.01


def test_strang_is_stable_under_any_damping():
    solution = shifr.solve(flow_of(damping=1e4), moving(), 1, Strang(0.1))
    assert solution.final.v.abs().max() < 1e-100


def test_one_bad_particle_among_many_is_not_averaged_away():
    class Spring:
        def variation(self, cloud):
            stiffness = torch.ones_like(cloud.x)
            stiffness[0] = 400
            return cloud.w, stiffness * cloud.x

    flow = shifr.Flow(shifr.targets.Gaussian([0.0], [[1.0]]), smoothing=Spring(), damping=0.0)
    few, many = (shifr.solve(flow, torch.linspace(1, -1, count).double(), 1).final.x[0] for count in (50, 5000))
    assert abs(few - np.cos(20)) < 0.02 and abs(many - np.cos(20)) < 0.02


@dataclass
class Heun:
    dt: float | None
    rtol, atol, order = 1e-5, 1e-7, 2

    def step(self, field, t, y, dt):
        first = field(t, y)
        second = field(t + dt, y + dt * first)
        return Step(y + dt * (first + second) / 2, dt * (second - first) / 2)


def test_a_stepper_of_ones_own_gets_everything():
    flow = flow_of(reaction=shifr.DuplicateKill(2.0, clock="exact"))
    mine, theirs = (
        shifr.solve(flow, normal(8, 2), 1, s, save_at=[0.25]) for s in (Heun(0.1), Torchdiffeq("heun2", 0.1))
    )
    assert len(mine.jumps) == len(theirs.jumps) > 0 and mine.times == [0.25, 1]
    assert gap(mine.final, theirs.final) < 1e-8
    assert error(METRICS[0], Heun(None)) < 1e-4


def test_a_stepper_that_changes_its_input_is_told_so():
    class InPlace(Heun):
        def step(self, field, t, y, dt):
            return y.add_(dt * field(t, y))

    with pytest.raises(shifr.ShifrError, match="in place"):
        shifr.solve(flow_of(), moving(), 1, InPlace(0.1))


def minibatched(seen):
    def log_prob(x, rows):
        seen.append(tuple(rows.tolist()))
        return -(x - rows.double().mean() / 50).square().sum(1)

    return shifr.targets.Minibatched(log_prob, 2, 100, 10)


def test_one_minibatch_holds_for_all_stages_of_a_step():
    seen = []
    shifr.solve(flow_of(minibatched(seen)), moving(), 0.3, Torchdiffeq("rk4", 0.1))
    assert [len(set(seen[k : k + 4])) for k in (0, 4, 8)] == [1, 1, 1]
    assert len(seen) == 12 and len(set(seen)) == 3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shifr.solve(flow_of(minibatched([])), moving(), 1), "minibatch noise"),
        (
            lambda: shifr.solve(flow_of(minibatched([])), moving(), 1, Torchdiffeq("explicit_adams", 0.1)),
            "earlier steps",
        ),
        (lambda: shifr.solve(shifr.Flow(GAUSSIAN), moving(), 1, Strang(0.1)), "first-order"),
        (lambda: shifr.solve(flow_of(), moving(), 1, "euler"), "needs a step size"),
        (lambda: shifr.solve(flow_of(), moving(), 1, Euler), "an object"),
        (lambda: shifr.solve(flow_of(), moving(), 1, Euler(1e-12)), "too small"),
        (lambda: Torchdiffeq("tsit5"), "Unknown"),
        (lambda: Torchdiffeq("scipy_solver"), "dense Jacobian"),
        (lambda: Torchdiffeq("rk4"), "needs a step size"),
        (lambda: Torchdiffeq("rk4", 0.1, rtol=1e-3), "rtol would not be used"),
        (lambda: Torchdiffeq("dopri5", 0.1), "chooses its own steps"),
        (lambda: Torchdiffeq("dopri5", frist_step=0.1), "Did you mean 'first_step'"),
        (lambda: Torchdiffeq("dopri5", min_step=0.1), "Unknown option"),
        (lambda: SemiImplicitEuler(0), "greater than 0"),
        (lambda: shifr.solve(flow_of(), moving(), 90, Torchdiffeq("implicit_adams", 3.0)), "diverged"),
    ],
)
def test_what_makes_no_sense_is_refused(make, words):
    with pytest.raises(shifr.ShifrError, match=words):
        make()


def test_the_default_solver_has_the_tableau_of_torchdiffeq():
    from torchdiffeq._impl.odeint import SOLVERS

    nodes, rows, weights, error = SOLVERS["bosh3"].tableau
    solver = Torchdiffeq("bosh3")
    assert solver.order == SOLVERS["bosh3"].order
    assert solver.tableau()[:4] == ([row.tolist() for row in rows], weights.tolist(), nodes.tolist(), error.tolist())
