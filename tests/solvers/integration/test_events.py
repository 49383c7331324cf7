"""Events against closed forms, and their gradients against finite differences."""

import math

import numpy as np
import pytest
import torch

import shifr
from shifr import Event
from shifr.solvers import Euler, Strang, Torchdiffeq
from tests.support import Alone, flow_of, normal

DECAY = shifr.Flow(shifr.targets.Gaussian([0.0], [[1.0]]), smoothing=Alone())
FALL = shifr.Flow(shifr.Target(lambda x: -2 * x[:, 0], 1), smoothing=Alone(), damping=0.0)
TWO = [[1.0], [2.0]]


def idle(t, particles):
    return particles


@pytest.mark.parametrize("solver", [None, Euler(0.5), Torchdiffeq("rk4", 1.0), Torchdiffeq("dopri8"), "chebyshev"])
@pytest.mark.parametrize("frequency", [7.0, 20.0, 43.0])
def test_every_root_of_a_fast_condition_is_found(solver, frequency):
    tick = Event(lambda t, p: torch.as_tensor(frequency * t + 1, dtype=torch.float64).sin(), idle)
    found = shifr.solve(DECAY, TWO, 5.0, solver, events=tick).event_times
    np.testing.assert_allclose(found, (np.pi * np.arange(1, (5 * frequency + 1) / np.pi) - 1) / frequency, atol=1e-9)


@pytest.mark.parametrize("steps", [1, 60])
@pytest.mark.parametrize(("direction", "expected"), [(0, [-1, 0, 1]), (1, [-1, 0]), (-1, [0, 1])])
def test_a_ball_that_barely_passes_a_height_within_one_step(steps, direction, expected):
    """With 60 steps the compiled loop has to notice it."""
    start, gap = shifr.Particles([[0.0], [9.0]], v=[[1.0], [0.0]]), 0.002  # the first is at t − t²
    events = [Event(lambda t, p: p.x[0, 0] - 0.25 + gap**2, idle, direction), Event(lambda t, p: t - 0.5, idle)]
    solution = shifr.solve(FALL, start, 1.03, Strang(1.03 / steps), events=events)
    np.testing.assert_allclose(solution.event_times, 0.5 + gap * np.array(expected), atol=1e-8)
    assert [event for _, event in solution.events] == [int(side == 0) for side in expected]


@pytest.mark.parametrize("condition", [lambda t, p: p.x - 0.5, lambda t, p: p.x[:, 0] > 0.5])
def test_a_condition_for_each_particle(condition):
    start = torch.linspace(0.6, 3, 11, dtype=torch.float64)
    solution = shifr.solve(DECAY, start, 3.0, Torchdiffeq("rk4", 0.02), events=Event(condition, idle))
    np.testing.assert_allclose(solution.event_times, (2 * start).log(), atol=1e-7)
    assert solution.settings["loop"] == "compiled"


@pytest.mark.parametrize("t1", [1e12, math.inf])
@pytest.mark.parametrize("solver", [None, Torchdiffeq("rk4", 0.05), "tr-bdf2"])
def test_an_event_ends_a_run_that_has_no_other_end(solver, t1, tmp_path):
    half = Event(lambda t, p: p.x[0, 0] - 0.5)
    solution = shifr.solve(DECAY, TWO, t1, solver, events=half, save_at=[0.3], checkpoint=tmp_path / "c")
    assert solution.status == "event" and solution.times == pytest.approx([0.3, math.log(2)], abs=5e-3)


def test_an_endless_run_needs_something_to_end_it():
    with pytest.raises(shifr.ShifrError, match="Nothing would end"):
        shifr.solve(DECAY, TWO, math.inf)
    at_rest = shifr.Flow(shifr.Target(lambda x: 0 * x[:, 0], 1), smoothing=Alone())
    with pytest.raises(shifr.ShifrError, match="nothing has ended it"):
        shifr.solve(at_rest, TWO, math.inf, events=Event(lambda t, p: t + 1))


@pytest.mark.parametrize("solver", [None, Strang(0.1), Torchdiffeq("rk4", 0.01)])
@pytest.mark.parametrize(("restitution", "floor"), [(0.8, 0.0), (0.1, 0.0), (0.5, 3.0)])
def test_an_accumulation_of_bounces_is_named(solver, restitution, floor):
    def bounce(t, p):
        return shifr.Particles(p.x, torch.where(p.x <= floor, -restitution * p.v, p.v))

    with pytest.raises(shifr.ShifrError, match="Events accumulate") as caught:
        shifr.solve(FALL, [[floor + 1], [500.0]], 12.0, solver, events=Event(lambda t, p: p.x - floor, bounce, -1))
    assert caught.value.partial.times[-1] == pytest.approx((1 + restitution) / (1 - restitution), abs=0.02)


@pytest.mark.parametrize("through", ["action", "condition", "start", "time"])
def test_gradients_through_an_action_and_through_the_time(through):
    def loss(theta):
        level, factor, scale = (theta if through in names else 1.0 for names in ("condition time", "action", "start"))
        action = None if through == "time" else lambda t, p: shifr.Particles(factor * p.x * (1 + t), p.v, p.w)
        event = Event(lambda t, p: p.w @ p.x.square().sum(1) - 5 * level, action, -1)
        solution = shifr.solve(flow_of(), 3 * scale * normal(6, 2), 1.6, Torchdiffeq("rk4", 0.02), events=event)
        assert solution.events
        return solution.final.x.square().sum() + solution.event_times.sum()

    theta = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    expected = (loss(1.1 + 1e-5) - loss(1.1 - 1e-5)) / 2e-5
    assert torch.autograd.grad(loss(theta), theta)[0].item() == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("flow", "condition", "words"),
    [
        (DECAY, lambda t, p: p.x[0, 0] < 0.5, "truth value"),
        (DECAY, lambda t, p: p.x[0, 0].item() - 0.5, "leaves torch"),
        (shifr.Flow(DECAY.target, smoothing=shifr.Langevin()), lambda t, p: p.x[0, 0] - 0.5, "Brownian"),
    ],
)
def test_a_time_without_a_gradient_is_refused(flow, condition, words):
    with pytest.raises(shifr.ShifrError, match=words):
        shifr.solve(flow, torch.tensor(TWO).double().requires_grad_(), 9.0, Euler(0.1), events=Event(condition))


def test_a_condition_that_changes_between_calls_gives_no_error_of_the_root_finder():
    rng = np.random.default_rng(0)
    jittery = Event(lambda t, p: p.x[0, 0] - 0.5 + 0.01 * rng.normal())
    assert shifr.solve(DECAY, TWO, 2.0, events=jittery).times[-1] == pytest.approx(math.log(2), abs=0.1)
