"""Saved states, dense output, jumps, rest and Newton's method, all without leaving the compiled loop."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch

import shifr
from shifr.compiler import function
from shifr.errors import ArgumentError
from shifr.solvers import BAOAB, TRBDF2, Euler, ImplicitEuler, Strang, Torchdiffeq
from shifr.solvers.integration import loop, roots
from shifr.solvers.steppers import names
from tests.support import QUARTIC, by_hand, flow_of, gap, moving, normal

OFF_THE_GRID, ON_THE_GRID = np.linspace(0, 2, 38), 0.04 * np.arange(51)
STEP, EXACT = shifr.DuplicateKill(3.0), shifr.DuplicateKill(3.0, clock="exact")
NOISY = {"smoothing": shifr.Langevin(), "reaction": None}
FAR = shifr.Event(lambda t, p: p.x.abs().max() - 100)
CASES = {
    "saves at the ends of steps": ({}, Euler(0.02), {"save_at": ON_THE_GRID}),
    "saves by side steps": ({}, Torchdiffeq("rk4", 0.02), {"save_at": OFF_THE_GRID}),
    "saves by curves": ({}, Torchdiffeq("dopri5", rtol=1e-6), {"save_at": np.linspace(0, 2, 300)}),
    "dense output": ({}, Torchdiffeq("rk4", 0.02), {"dense": True}),
    "dense output by side steps": ({}, Torchdiffeq("dopri5", rtol=1e-6), {"dense": True}),
    "noise": (NOISY, BAOAB(0.02), {"dense": True, "save_at": ON_THE_GRID, "seed": 2**40}),
    "jumps, saves and an event": ({"reaction": STEP}, Strang(0.02), {"save_at": OFF_THE_GRID, "events": FAR}),
    "jumps and noise": ({**NOISY, "reaction": STEP}, Euler(0.02), {"record": {"mean": lambda t, p: p.x.mean(0)}}),
    "jumps under error control": ({"reaction": STEP}, None, {"save_at": OFF_THE_GRID}),
    "exact jumps": ({"reaction": EXACT}, Euler(0.02), {"save_at": [0.51, 1.23], "dense": True}),
    "exact jumps under error control": ({"reaction": EXACT}, None, {"save_at": OFF_THE_GRID}),
    "rest": ({"damping": None}, Euler(0.02), {"steady": 0.3}),
    "TRBDF2": ({}, TRBDF2(), {}),
    "ImplicitEuler": ({}, ImplicitEuler(0.04), {}),
}


@pytest.fixture
def bursts(monkeypatch):
    """An entry for each time that the loop is entered."""
    entered, take = [], loop.Loop.take
    monkeypatch.setattr(loop.Loop, "take", lambda self, now, *rest: entered.append(now.t) or take(self, now, *rest))
    return entered


def in_long_bursts(*arguments, **options):
    run = shifr.Integrator(*arguments, **options)
    while not run.done:
        run.step(60.0)
    return run.solution


@pytest.mark.parametrize(("parts", "solver", "options"), CASES.values(), ids=CASES)
def test_the_loop_does_what_torch_does_and_is_seldom_left(parts, solver, options, bursts):
    flow, x0 = flow_of(**parts), normal(9, 2)
    ours = in_long_bursts(flow, x0, 2.0, solver, **options)
    assert len(bursts) <= 4 and ours.settings["loop"] == "compiled"
    plain = shifr.solve(dataclasses.replace(flow, backend="torch"), x0, 2.0, solver, **options)
    assert ours.times == pytest.approx(plain.times) and max(map(gap, ours.states, plain.states)) < 1e-8
    assert [jump[1:] for jump in ours.jumps] == [jump[1:] for jump in plain.jumps]
    assert bool(ours.jumps) == flow.equations.jumps and ours.status == plain.status
    assert dataclasses.astuple(ours.stats)[:3] == dataclasses.astuple(plain.stats)[:3]
    if options.get("dense"):
        assert max(map(gap, ours(OFF_THE_GRID), plain(OFF_THE_GRID))) < 1e-8

    stepwise = by_hand(flow, x0, 2.0, solver, **options)
    assert max(map(gap, ours.states, stepwise.states)) == 0 and ours.jumps == stepwise.jumps
    unwatched = {name: value for name, value in options.items() if name in ("seed", "steady")}
    assert gap(ours.final, shifr.solve(flow, x0, 2.0, solver, **unwatched).final) == 0


@pytest.mark.parametrize(("name", "order"), [("bosh3", 4), ("dopri5", 5), ("tsit5", 5)])
def test_a_saved_state_on_a_curve_has_a_local_error_of_the_right_order(name, order):
    system, errors = shifr.System(lambda t, p: p.x.square() * math.cos(t), backend="torch"), []
    for size in (0.1, 0.05):
        solver = names.resolve(name, rtol=1.0, atol=1.0)
        solution = shifr.solve(system, [0.8], size, solver, save_at=np.linspace(0, size, 8))
        assert solution.stats.steps == 1 and solution.stats.evaluations <= 7
        errors.append(abs(solution.x.ravel().numpy() - 1 / (1.25 - np.sin(solution.times))).max())
    assert math.log2(errors[0] / errors[1]) > order - 0.4


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("clock", ["step", "exact"])
def test_a_victim_takes_the_velocity_of_its_source(backend, clock):
    class Free:
        """Particle 0 is the fittest, and no force acts."""

        def variation(self, cloud):
            return -1.0 * (torch.arange(len(cloud.x)) == 0).to(cloud.x), 0 * cloud.x

    flow = flow_of(smoothing=Free(), damping=0.0, reaction=shifr.DuplicateKill(2.0, 0.0, clock), backend=backend)
    start = shifr.Particles(normal(6, 2), normal(6, 2, seed=1))
    solution = shifr.solve(flow, start, 3.0, Euler(0.05))
    origins = list(range(6))
    for _, source, victim in solution.jumps:
        origins[victim] = origins[source]
    assert len(solution.jumps) > 3 and origins[0] == 0 and torch.equal(solution.final.v, start.v[origins])
    assert solution.settings["loop"] == ("python" if backend == "torch" else "compiled")


def test_a_new_seed_records_nothing(monkeypatch):
    flow = flow_of(QUARTIC, **{**NOISY, "reaction": STEP})
    first = shifr.solve(flow, normal(9, 2), 1.0, Euler(0.02), seed=1)
    monkeypatch.setattr(function, "record", None)
    second = shifr.solve(flow, normal(9, 2), 1.0, Euler(0.02), seed=2)
    assert second.settings["loop"] == "compiled" and second.jumps != first.jumps


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (Euler(0.02), {"save_at": ON_THE_GRID}),
        (Torchdiffeq("heun2", 0.02), {"save_at": OFF_THE_GRID, "record": {"x": lambda t, p: p.x[0]}}),
        (Torchdiffeq("dopri5"), {"save_at": np.linspace(0, 2, 100)}),
        (Torchdiffeq("rk4", 0.04), {"dense": True, "save_at": [1.99]}),
    ],
    ids=["ends", "side steps", "curves", "dense"],
)
def test_a_gradient_through_the_outputs_is_that_of_torch(solver, options, bursts):
    def slopes(backend, second=False):
        damping, x0 = torch.tensor(1.2, dtype=torch.float64, requires_grad=True), normal(7, 2).requires_grad_()
        solution = shifr.solve(flow_of(damping=damping, backend=backend), x0, 2.0, solver, **options)
        assert solution.settings["loop"] == ("python" if backend == "torch" else "compiled")
        parts = solution.x, solution.v, solution.w, *list(solution.records.values())[1:]
        parts += tuple(state.x for state in solution([0.123, 1.5])) if options.get("dense") else ()
        loss = sum((part * normal(*part.shape)).square().sum() for part in parts)
        found = torch.autograd.grad(loss, [damping, x0], create_graph=second)
        return torch.autograd.grad(found[0], [damping, x0]) if second else found

    torch.testing.assert_close(slopes("auto"), slopes("torch"), rtol=1e-8, atol=1e-9)
    assert len(bursts) <= 3
    torch.testing.assert_close(slopes("auto", True), slopes("torch", True), rtol=1e-7, atol=1e-8)


def test_a_stiff_system_whose_newton_iterations_fail_now_and_then_stays_in_the_loop(bursts):
    system = shifr.System(lambda t, p: (p.v, 1000 * (1 - p.x**2) * p.v - p.x))
    solution = in_long_bursts(system, [2.0, 1.9], 1000.0, TRBDF2(1e-4, 1e-6))
    exact = scipy.integrate.solve_ivp(system, (0, 1000), system.pack([2.0, 1.9]).numpy(), "Radau", rtol=1e-7, atol=1e-9)
    assert solution.final.x.ravel().tolist() == pytest.approx(exact.y[:2, -1], abs=5e-3)
    assert solution.stats.rejected and len(bursts) < 10


@pytest.mark.parametrize("function", [math.cos, lambda x: 0.3 - x**5, lambda x: 1.0 if x < 0.7 else -2.0])
def test_the_root_finder_looks_where_scipys_does(function):
    ours, theirs = [], []
    found = roots.first_past(lambda x: ours.append(x) or function(x), 0.0, 2.0, 1e-10)
    scipy.optimize.brentq(lambda x: theirs.append(x) or function(x), 0.0, 2.0, xtol=1e-10)
    assert ours == pytest.approx(theirs, rel=1e-12) and function(found) <= 0 < function(found - 1e-9)


def test_saving_too_much_is_refused_before_the_run_with_the_size():
    with pytest.raises(ArgumentError, match=r"100,000 states, 16\.8 GB"):
        shifr.solve(flow_of(shifr.targets.GaussianMixture(10)), moving(1000, 10), 1.0, save_at=np.linspace(0, 1, 10**5))


def test_a_state_that_is_kept_does_not_keep_the_others():
    solution = shifr.solve(flow_of(), moving(), 2.0, Euler(0.02), save_at=ON_THE_GRID)
    assert isinstance(solution.states, list) and solution.states is solution.states
    assert solution.states[3].x.untyped_storage().nbytes() == solution.states[3].x.nbytes
