import io
import sys

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, Torchdiffeq
from shifr.solvers.integration import progress
from shifr.solvers.steppers import names
from tests.support import GAUSSIAN, GENERAL, flow_of, gap, moving, normal


@pytest.mark.parametrize(("t1", "dt", "steps"), [(0.3, 0.1, 3), (0.7, 0.1, 7), (2.1, 0.3, 7), (1, 0.3, 4), (0, 1, 0)])
def test_steps_are_counted_in_integers(t1, dt, steps):
    solution = shifr.solve(flow_of(), moving(), t1, Euler(dt))
    assert (solution.stats.steps, solution.stats.evaluations, solution.times) == (steps, steps, [t1])


def test_saved_states_are_as_accurate_as_the_solver():
    flow = flow_of()
    saved = shifr.solve(flow, moving(), 1, Torchdiffeq("rk4", 0.05), save_at=[0.525, 0, 1])
    assert saved.times == [0, 0.525, 1] and gap(saved.states[0], moving()) < 1e-15
    assert gap(saved.states[1], shifr.solve(flow, moving(), 0.525, Torchdiffeq("rk4", 0.005)).final) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*GENERAL, "baoab"])
def test_the_field_is_never_evaluated_past_the_end(name, dtype):
    times = []
    flow = flow_of(damping=lambda t: times.append(t) or 1.0)
    shifr.solve(flow, normal(6, 2).to(dtype), 0.7, names.resolve(name, 0.1), t0=0.1)
    assert min(times) >= 0.1 and 0.59 < max(times) <= 0.7


def test_evaluations_are_the_calls_of_the_target():
    calls = []
    target = shifr.Target(lambda x: calls.append(0) or -x.square().sum(1), 2)
    assert shifr.solve(flow_of(target), moving(), 5, save_at=[1.234]).stats.evaluations == len(calls)


def test_callbacks_see_each_accepted_step_after_it_is_made():
    seen = []
    solver = Torchdiffeq("dopri5", first_step=5.0)
    solution = shifr.solve(flow_of(), moving(), 5, solver, callback=lambda t, p: seen.append((t, p)))
    assert solution.stats.rejected > 0 and len(seen) == solution.stats.steps
    assert seen[-1][0] == 5 and gap(seen[-1][1], solution.final) == 0


def test_a_callback_can_stop_a_run_and_cannot_spoil_it():
    def spoil(t, particles):
        particles.x.zero_()
        return np.float64(t) > 0.25

    solution = shifr.solve(flow_of(), moving(), 1, Euler(0.125), callback=spoil)
    assert solution.status == "stopped" and solution.times == [0.375]
    assert gap(solution.final, shifr.solve(flow_of(), moving(), 0.375, Euler(0.125)).final) == 0


def test_stepping_by_hand_gives_the_same_run():
    run = shifr.Integrator(flow_of(), moving(), 2)
    while not run.done:
        run.step()
    assert gap(run.particles, shifr.solve(flow_of(), moving(), 2).final) == 0
    with pytest.raises(shifr.ShifrError, match="has ended"):
        run.step()


def test_a_run_can_stop_at_a_steady_state():
    flow = flow_of(smoothing=shifr.Blob(0.5), damping=2.0)
    solution = shifr.solve(flow, moving(), 1e9, steady=1e-3)
    assert solution.status == "steady" and solution.times[-1] < 1000
    assert flow(0, flow.pack(solution.final)).abs().max() < 5e-3


def test_a_nan_in_a_trial_stage_is_retried():
    target = shifr.Target(lambda x: (2 * x.log() - 4 * x).sum(1), 1)
    flow = shifr.Flow(target, smoothing=shifr.Blob(0.1))
    solution = shifr.solve(flow, torch.linspace(1, 2, 6).double(), 3, Torchdiffeq("dopri5", first_step=3.0))
    assert solution.stats.rejected > 0 and solution.final.x.mean() == pytest.approx(0.7, abs=0.1)


def one_dimensional(log_prob):
    return shifr.Flow(shifr.Target(lambda x: log_prob(x).sum(1), 1), smoothing=shifr.Blob(1.0))


@pytest.mark.parametrize(
    ("flow", "options", "kind"),
    [
        (one_dimensional(lambda x: -1e9 * x**2), {}, shifr.StiffnessError),
        (one_dimensional(lambda x: x**4), {}, shifr.DivergenceError),
        (one_dimensional(lambda x: x**2), {}, shifr.DivergenceError),
        (one_dimensional(lambda x: x + 0 * (3 - x).sqrt()), {}, shifr.DivergenceError),
        (one_dimensional(lambda x: x + 0 * (3 - x).sqrt()), {"solver": Euler(0.1)}, shifr.DivergenceError),
        (one_dimensional(lambda x: -(x**2)), {"max_evaluations": 30}, shifr.BudgetError),
    ],
)
def test_failures_are_told_apart_and_keep_the_work(flow, options, kind):
    with pytest.raises(kind, match="t = ") as caught:
        shifr.solve(flow, [0.5, 1.0, 1.5], 100, **options)
    partial = caught.value.partial
    assert partial.status == "unfinished" and 0 < partial.times[-1] < 100 and partial.final.x.isfinite().all()


def test_an_interrupt_keeps_the_work(tmp_path):
    def damping(t):
        if t > 0.95:
            raise KeyboardInterrupt
        return 1.0

    with pytest.raises(KeyboardInterrupt) as caught:
        shifr.solve(flow_of(damping=damping), moving(), 1.05, Euler(0.01), checkpoint=tmp_path / "c.npz")
    assert caught.value.partial.stats.steps == shifr.load(tmp_path / "c.npz").stats.steps >= 95


def test_too_much_history_is_refused_at_once():
    with pytest.raises(shifr.ShifrError, match="limit"):
        shifr.solve(shifr.Flow(GAUSSIAN), normal(10_000, 2), 1e5, save_at=range(100_000))
    with pytest.raises(shifr.ShifrError, match="outside"):
        shifr.solve(flow_of(), moving(), 1, save_at=[2])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setenv("TERM", "xterm")
    shifr.solve(flow_of(), moving(), 1)
    assert ("solving" in stream.getvalue()) == terminal
