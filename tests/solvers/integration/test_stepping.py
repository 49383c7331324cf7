"""Error control, stops, runs backwards in time, and a flow that is changed between two steps."""

import math

import numpy as np
import pytest
import scipy.integrate
import torch

import shifr
from shifr.errors import ArgumentError
from shifr.solvers import BAOAB, TRBDF2, Chebyshev, Euler, ImplicitEuler, SemiImplicitEuler, Strang, Torchdiffeq
from tests.support import GAUSSIAN, by_hand, flow_of, gap, moving, normal

TIGHT = Torchdiffeq("dopri5", rtol=1e-8, atol=1e-10)
BACKENDS = ["auto", "torch"]


@pytest.mark.parametrize("far", [0.0, 1e3, 1e9])
@pytest.mark.parametrize("solver", [Torchdiffeq("dopri5", rtol=1e-6, atol=1e-9), TRBDF2(1e-8, 1e-9)])
def test_a_far_particle_leaves_the_others_their_accuracy(far, solver):
    speed = torch.tensor([[5.0], [0.0]], dtype=torch.float64)
    system = shifr.System(lambda t, p: speed * torch.stack([p.x[:, 1], -p.x[:, 0]], 1))
    assert shifr.solve(system, [[1.0, 0.0], [far, far]], 1.0, solver).x[-1, 0, 0] == pytest.approx(
        math.cos(5), abs=2e-5
    )


def test_a_far_particle_of_a_flow_leaves_the_others_their_accuracy():
    flow = shifr.Flow(shifr.Potential(lambda x: 12.5 * x[:, 0] ** 2 * (x[:, 0] < 100)), damping=0.0)
    solution = shifr.solve(flow, [1.0, 0.5, 1e9], 10.0, Torchdiffeq("dopri5", rtol=1e-6, atol=1e-9))
    assert solution.x[-1, 0, 0] == pytest.approx(math.cos(50), abs=2e-4)


def test_a_small_population_beside_a_large_one_grows_as_in_scipy():
    def rates(t, n):
        return n * torch.as_tensor([[1.5], [0.0]]) * math.cos(t / 20) ** 2

    found = shifr.solve(shifr.System(lambda t, p: rates(t, p.x)), [1.0, 1e9], 10.0, "dopri5").x[-1, 0, 0]
    exact = scipy.integrate.quad(lambda t: 1.5 * math.cos(t / 20) ** 2, 0, 10)[0]
    assert found == pytest.approx(math.exp(exact), rel=2e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_step_that_an_event_cuts_meets_the_tolerance(backend):
    def drift(t, p):
        return 0 * p.x + (200 * math.sin(math.pi * (t - 5) / 0.01) ** 2 if 5 < t < 5.01 else 0.0)

    marks = [shifr.Event(lambda t, p, at=at: t - at, action=lambda t, p: p) for at in (5.0, 5.01)]
    solution = shifr.solve(shifr.System(drift, backend=backend), [0.0], 6.0, TIGHT, events=marks)
    assert solution.final.x.item() == pytest.approx(1, abs=1e-6)
    assert [firing.time for firing in solution.events] == pytest.approx([5, 5.01], abs=1e-9)


@pytest.mark.parametrize("solver", [None, Torchdiffeq("rk4", 0.1)])
def test_growth_is_divergence_only_past_the_limit(solver):
    logistic = shifr.System(lambda t, p: p.x * (1 - p.x / 1e14))
    assert shifr.solve(logistic, [1.0], 60.0, solver).final.x.item() == pytest.approx(1e14, rel=0.01)
    with pytest.raises(shifr.DivergenceError, match="max_position") as caught:
        shifr.solve(logistic, [1.0], 60.0, solver, max_position=1e6)
    assert 1e5 < caught.value.partial.final.x.item() < 1e6
    with pytest.raises(ArgumentError, match="not above the start"):
        shifr.solve(logistic, [1.0], 60.0, solver, max_position=0.5)


def test_no_step_is_longer_than_max_step():
    solver = Torchdiffeq("dopri5", max_step=0.1)
    times = shifr.solve(flow_of(), moving(), 9.0, solver, record={"zero": lambda t, p: 0.0}).records["t"]
    assert 0.099 < times.diff().max() <= 0.1 + 1e-12


DOSES = {
    "open": lambda t: 1000.0 * ((t > 7) & (t < 7.001)),
    "closed": lambda t: 1000.0 * ((t >= 7) & (t <= 7.001)),
    "a branch": lambda t: 1000.0 if 7 <= t < 7.001 else 0.0,
}


@pytest.mark.parametrize("dose", DOSES.values(), ids=DOSES)
@pytest.mark.parametrize("solver", [None, TIGHT, Euler(0.1), Torchdiffeq("rk4", 0.15), TRBDF2(), "chebyshev"], ids=str)
def test_steps_see_the_field_on_their_own_side_of_a_stop(dose, solver):
    system = shifr.System(lambda t, p: 0 * p.x + dose(t))
    forwards = shifr.solve(system, [0.0], 9.0, solver, stops=[7.001, 7], save_at=[7, 7.0005])
    assert forwards.x.ravel().tolist() == pytest.approx([0, 0.5, 1], abs=1e-9)
    backwards = shifr.solve(system, [1.0], 0.0, solver, t0=9.0, stops=[7, 7.001])
    assert backwards.final.x.item() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("solver", [BAOAB(0.05), Strang(0.05), Torchdiffeq("explicit_adams", 0.05)], ids=str)
def test_no_force_is_carried_over_a_stop(solver):
    if isinstance(solver, BAOAB):
        flow = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2), damping=lambda t: 0.0 if t < 3 else 1e3)
        free = shifr.Flow(shifr.Potential(lambda x: x[:, 0] ** 2), damping=0.0)
    else:
        flow, free = (shifr.System(lambda t, p, end=end: (p.v, -p.x * (t < end))) for end in (3, 9))
    solution = shifr.solve(flow, [1.0], 5.0, solver, stops=[3], save_at=[3])
    assert gap(solution.states[0], shifr.solve(free, [1.0], 3.0, solver).final) < 1e-12
    if not isinstance(solver, BAOAB):
        assert solution.v[1].item() == pytest.approx(solution.v[0].item(), abs=1e-12)


@pytest.mark.parametrize("solver", [Torchdiffeq("rk4", 0.02), TIGHT], ids=str)
def test_a_gradient_passes_through_stops(solver):
    dose = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    system = shifr.System(lambda t, p: dose * ((t >= 1) & (t <= 1.51)) - p.x)
    solution = shifr.solve(system, [0.0], 4.0, solver, stops=[1, 1.51])
    (found,) = torch.autograd.grad(solution.final.x.sum(), dose)
    assert found.item() == pytest.approx(math.exp(-2.49) - math.exp(-3), rel=1e-6)


def test_a_stop_outside_the_run_is_refused():
    with pytest.raises(ArgumentError, match=r"stops holds 3\.0"):
        shifr.solve(flow_of(), moving(), 2.0, stops=[1, 3])


BACKWARDS = [
    (TIGHT, 1e-6),
    (Torchdiffeq("rk4", 0.02), 1e-6),
    (Torchdiffeq("explicit_adams", 0.01), 1e-5),
    (Strang(0.005), 1e-3),
    (BAOAB(0.005), 1e-3),
    (SemiImplicitEuler(0.002), 3e-2),
    (ImplicitEuler(0.01), 1e-1),
    (TRBDF2(1e-6, 1e-7), 2e-3),
    (Chebyshev(1e-6, 1e-7), 2e-3),
]


@pytest.mark.parametrize(("solver", "tolerance"), BACKWARDS, ids=str)
def test_a_run_backwards_retraces_the_run_forwards(solver, tolerance):
    flow, start = flow_of(damping=lambda t: 0.2 + t / 3), moving()
    there = shifr.solve(flow, start, 1.5, TIGHT, dense=True)
    back = shifr.solve(flow, there.final, 0.0, solver, t0=1.5, save_at=[0.333, 1.5, 1.0])
    assert (back.times, back.status) == ([1.5, 1.0, 0.333, 0.0], "finished")
    assert max(gap(back(t), there(t)) for t in back.times) < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("solver", [TIGHT, Torchdiffeq("rk4", 0.01)], ids=str)
def test_backwards_with_events_dense_output_a_file_and_a_gradient(backend, solver, tmp_path):
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    decay, doubled = shifr.System(lambda t, p: -rate * p.x, backend=backend), shifr.Event(lambda t, p: p.x - 2)
    ended = shifr.solve(decay, [1.0], -math.inf, solver, events=doubled)
    assert ended.times[-1] == pytest.approx(-math.log(2), abs=1e-7)
    assert torch.autograd.grad(ended.event_times[0], rate)[0].item() == pytest.approx(math.log(2), abs=1e-6)
    final = shifr.solve(decay, [1.0], -3.0, solver).final.x.sum()
    assert torch.autograd.grad(final, rate)[0].item() == pytest.approx(3 * math.exp(3), rel=1e-6)

    first = shifr.solve(decay, [1.0], -1.0, solver, dense=True, gradients=False)
    shifr.solve(decay, first, -2.0, dense=True, gradients=False).save(tmp_path / "back.npz")
    loaded = shifr.load(tmp_path / "back.npz")
    assert [state.x.item() for state in loaded([-0.123, -1.9])] == pytest.approx(np.exp([0.123, 1.9]), rel=1e-6)
    with pytest.raises(ArgumentError, match="turn it round"):
        shifr.solve(decay, first, 0.0)


@pytest.mark.parametrize(
    ("parts", "solver", "words"),
    [
        ({"smoothing": shifr.Langevin(), "reaction": None}, Euler(0.1), "noise"),
        ({"reaction": shifr.DuplicateKill(1.0)}, Euler(0.1), "jumps"),
        ({"damping": None, "reaction": None}, shifr.solvers.Optimizer("adam", 0.1), "does not follow the flow"),
    ],
)
def test_what_cannot_go_backwards_is_refused(parts, solver, words):
    with pytest.raises(ArgumentError, match=words):
        shifr.solve(flow_of(**parts), normal(7, 2), 0.0, solver, t0=1.0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "solver", [BAOAB(0.05), BAOAB(0.01), Torchdiffeq("bosh3", rtol=0.1, atol=0.1, max_step=0.01)], ids=str
)
@pytest.mark.parametrize("stepped", [False, True])
def test_the_next_step_sees_a_change_to_the_flow(backend, solver, stepped):
    stiffness, speeds = [1.0], []
    flow = shifr.Flow(shifr.Potential(lambda x: stiffness[0] * x.square().sum(1)), damping=0.0, backend=backend)

    def release(t, particles):
        if t > 0.49:
            stiffness[0] = 0.0
            speeds.append(particles.v.item())

    if stepped:
        run = shifr.Integrator(flow, [2.0], 1.0, solver)
        while not run.done:
            run.step()
            release(run.t, run.particles)
    else:
        shifr.solve(flow, [2.0], 1.0, solver, callback=release)
    assert len(speeds) > 5
    assert speeds[-1] == pytest.approx(speeds[0], abs=1e-12)


def test_a_flow_that_counts_its_calls_is_not_taken_for_a_changed_one():
    calls = []
    system = shifr.System(lambda t, p: calls.append(t) or -p.x)
    assert by_hand(system, [1.0], 5.0).stats.evaluations == shifr.solve(system, [1.0], 5.0).stats.evaluations


def test_a_solution_gives_its_states_as_arrays():
    solution = shifr.solve(flow_of(GAUSSIAN), moving(), 1.0, save_at=[0, 0.5])
    assert (solution.x.shape, solution.v.shape, solution.w.shape) == ((3, 7, 2), (3, 7, 2), (3, 7))
    labelled = solution.to_xarray()
    assert (labelled.x.dims, labelled.w.dims) == (("time", "particle", "dim"), ("time", "particle"))
    for name in "xvw":
        assert np.array_equal(labelled[name].sel(time=0.5), getattr(solution(0.5), name))
