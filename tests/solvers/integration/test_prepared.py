"""Prepared runs, and recordings that a later solve uses again."""

import concurrent.futures
import dataclasses

import numpy as np
import pytest
import torch

import shifr
from shifr.compiler import function
from shifr.errors import ArgumentError
from shifr.solvers import Euler, SemiImplicitEuler, Torchdiffeq
from shifr.solvers.integration import audit
from tests.support import QUARTIC, flow_of, gap, normal

X0 = normal(8, 2)


def tensor(value, requires_grad=True):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


@pytest.fixture
def recorded(monkeypatch):
    """An entry for each recording."""
    made, record = [], function.record
    monkeypatch.setattr(function, "record", lambda *args, **options: made.append(1) or record(*args, **options))
    return made


def network(width):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [torch.nn.Linear(2, width), torch.nn.Tanh(), torch.nn.Linear(width, width), torch.nn.Linear(width, 2)]
    torch.nn.init.zeros_(layers[0].bias)
    return torch.nn.Sequential(*layers).double()


@pytest.mark.parametrize("prepared", [True, False])
@pytest.mark.parametrize(
    ("solver", "width"), [(SemiImplicitEuler(0.0231), 5), (Torchdiffeq("dopri5"), 5), (Euler(0.025), 256)], ids=str
)
def test_training_follows_torch_step_for_step(prepared, solver, width, recorded):
    def train(backend):
        net, scale, data = network(width), tensor(0.0), torch.zeros(2, dtype=torch.float64)
        system = shifr.System(lambda t, p: (p.v, scale.exp() * net(p.x) - p.x + data.cos()), backend=backend)
        options, parameters = {"save_at": [0.3, 0.6, 0.99], "gradients": True}, [scale, *net.parameters()]
        run = shifr.prepare(system, X0, 1.0, solver, **options) if prepared and backend == "auto" else None
        optimiser, counts = torch.optim.SGD(parameters, lr=0.01), []
        for step in range(4):
            start = normal(8, 2, seed=step)
            solution = run(start) if run else shifr.solve(system, start, 1.0, solver, **options)
            assert solution.settings["loop"] == ("python" if backend == "torch" else "compiled")
            optimiser.zero_grad()
            solution.x.square().mean().backward()
            optimiser.step()
            data += 0.3
            net[0].weight.data = 0.9 * net[0].weight.data
            counts.append(len(recorded))
        return [parameter.detach() for parameter in parameters], counts

    ours, counts = train("auto")
    torch.testing.assert_close(ours, train("torch")[0], rtol=1e-9, atol=1e-11)
    if prepared:
        assert counts[0] == counts[-1]
    elif width < 256 and isinstance(solver, Torchdiffeq):
        assert counts[1] == counts[-1]  # the zeros of the first step were part of its code


@pytest.mark.parametrize(
    ("parts", "solver"),
    [
        ({"smoothing": shifr.Langevin(), "reaction": shifr.DuplicateKill(2.0)}, Euler(0.05)),
        ({"reaction": shifr.DuplicateKill(2.0, clock="exact")}, None),
        ({"target": shifr.Interaction(lambda r: r**2, batch=2), "smoothing": None, "reaction": None}, Euler(0.05)),
    ],
)
def test_each_start_and_seed_gives_what_solve_does(parts, solver):
    flow, bounce = flow_of(**parts), shifr.Event(lambda t, p: t - 0.52, lambda t, p: shifr.Particles(p.x, -p.v))
    options = {"save_at": [0, 0.25], "record": {"mean": lambda t, p: p.x.mean(0)}, "events": bounce, "seed": 7}
    run = shifr.prepare(flow, X0, 1.0, solver, **options)
    for start, seed in [(None, None), (normal(8, 2, seed=1), 3), (normal(6, 2), 2**40), (X0, 0)]:
        ours = run(start, seed=seed)
        theirs = shifr.solve(
            flow, X0 if start is None else start, 1.0, solver, **options | {"seed": ours.settings["seed"]}
        )
        assert (
            ours.settings["seed"] == (7 if seed is None else seed) and max(map(gap, ours.states, theirs.states)) < 1e-9
        )
        assert [jump[1:] for jump in ours.jumps] == [jump[1:] for jump in theirs.jumps] and len(ours.events) == 1
        assert dataclasses.astuple(ours.stats)[:3] == dataclasses.astuple(theirs.stats)[:3]
        torch.testing.assert_close(ours.records, theirs.records)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", [Euler(0.3), SemiImplicitEuler(0.3), None], ids=str)
@pytest.mark.parametrize("tracked", [False, True])
def test_python_values_are_frozen_and_tensors_are_not(solver, tracked):
    values, rate = {"rate": 1.0}, tensor(1.0, tracked)
    system = shifr.System(lambda t, p: -values["rate"] * rate * p.x)
    run = shifr.prepare(system, [1.0], 1.0, solver, save_at=[0.5])
    values["rate"] = 100.0
    for new in (1.0, 0.0, 2.0):
        with torch.no_grad():
            rate.fill_(new)
        expected = shifr.solve(shifr.System(lambda t, p, new=new: -new * p.x), [1.0], 1.0, solver, save_at=[0.5])
        torch.testing.assert_close(run([1.0]).x, expected.x)


def test_a_call_that_has_seen_a_changed_python_value_says_so():
    level = [0.5]
    run = shifr.prepare(shifr.System(lambda t, p: -p.x), [1.0], 2.0, events=shifr.Event(lambda t, p: p.x - level[0]))
    level[0] = 0.25
    with pytest.warns(shifr.ShifrWarning, match="call prepare again"):
        run()


def test_a_part_that_stays_python_and_a_callback_are_called_each_time():
    calls, seen, rate = [], [], [1.0]
    system = shifr.System(lambda t, p: calls.append(t) or -rate[0] * p.x)
    run = shifr.prepare(system, [1.0], 1.0, Euler(0.25), callback=lambda t, p: seen.append(t) or t > 0.6)
    for rate[0] in (1.0, 2.0):
        calls.clear()
        assert run().final.x.item() == (1 - rate[0] / 4) ** 3 and calls == [0, 0.25, 0.5]
    assert seen == [0.25, 0.5, 0.75] * 2


def test_a_tensor_that_python_looks_at_is_still_read_anew():
    count, mask = torch.tensor(1), torch.tensor([True, False])
    run = shifr.prepare(
        shifr.System(lambda t, p: 0 * p.x + p.x[:, mask].sum() * count.item()), [[1.0, 2.0]], 1.0, Euler(1.0)
    )
    assert run().final.x.tolist() == [[2, 3]]
    count += 1
    assert run().final.x.tolist() == [[3, 4]]
    mask.logical_not_()
    assert run().final.x.tolist() == [[5, 6]]


def test_each_backward_pass_has_the_data_and_the_noise_of_its_own_call():
    def slopes(backend):
        rate, data = tensor(1.0), torch.zeros(2, dtype=torch.float64)
        system = shifr.System(lambda t, p: -rate * (p.x - data).sin(), lambda t, p, dW: 0.3 * p.x * dW, backend=backend)
        run, losses = shifr.prepare(system, X0, 1.0, Euler(0.05)), []
        for seed in range(3):
            data += 1
            losses.append(run(seed=seed).final.x.square().sum())
        with torch.no_grad():
            assert not run().final.x.requires_grad
        return [torch.autograd.grad(loss, rate) for loss in losses]

    torch.testing.assert_close(slopes("auto"), slopes("torch"))


def test_each_backward_pass_has_the_minibatches_of_its_own_seed():
    def slopes(backend):
        data, scale = normal(50), tensor(1.0)
        target = shifr.targets.Minibatched(lambda x, rows: -scale * (x - data[rows]).square().mean(1), 1, 50, 5)
        run = shifr.prepare(shifr.Flow(target, backend=backend), normal(6, 1), 1.0, Euler(0.02))
        return [torch.autograd.grad(loss, scale) for loss in [run(seed=seed).x.square().sum() for seed in (1, 2)]]

    torch.testing.assert_close(slopes("auto"), slopes("torch"))


def test_learning_the_numbers_of_a_flow_records_nothing(recorded):
    numbers = damping, inertia, rate, bandwidth = [tensor(1.0) for _ in range(4)]
    flow = flow_of(damping=damping, inertia=inertia, reaction=shifr.Reweight(rate), smoothing=shifr.Blob(bandwidth))
    run, count = shifr.prepare(flow, X0, 1.0, Euler(0.1)), len(recorded)
    for number in numbers:
        number.data += 0.3
        solutions = run(), shifr.solve(dataclasses.replace(flow, backend="torch"), X0, 1.0, Euler(0.1))
        torch.testing.assert_close(
            *(torch.autograd.grad(each.final.w @ each.final.x[:, 0], numbers) for each in solutions)
        )
    assert len(recorded) == count and solutions[0].settings["loop"] == "compiled"


def test_a_start_that_requires_a_gradient_gets_one():
    run, start = shifr.prepare(shifr.System(lambda t, p: -p.x), [1.0], 1.0, Euler(0.1)), tensor([2.0])
    assert not run().final.x.requires_grad
    assert torch.autograd.grad(run(start).final.x.sum(), start)[0].item() == pytest.approx(0.9**10)


def test_a_call_that_diverges_leaves_the_next_as_it_was(recorded):
    rate = tensor(0.1)
    run = shifr.prepare(shifr.System(lambda t, p: rate * p.x**2), [1.0], 5.0, Euler(0.05))
    first, count = run(), len(recorded)
    with pytest.raises(shifr.DivergenceError) as caught:
        run([100.0])
    again = run()
    assert caught.value.partial.stats.steps and gap(again.final, first.final) == 0
    assert again.settings["loop"] == "compiled" and len(recorded) == count


def test_audits_are_counted_over_all_calls(monkeypatch):
    found, find = [], audit.Audit.find
    monkeypatch.setattr(audit.Audit, "find", lambda *args: found.append(1) or find(*args))
    run = shifr.prepare(flow_of(QUARTIC), X0, 1.0, Euler(0.02))
    for _ in range(30):
        run()
    assert 1 <= len(found) <= 3


def test_threads_take_turns():
    run, starts = shifr.prepare(flow_of(), X0, 1.0, Euler(0.02)), [normal(8, 2, seed=seed) for seed in range(12)]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, starts))
    assert all(gap(solution.final, run(start).final) == 0 for solution, start in zip(together, starts, strict=True))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: shifr.prepare(flow_of(), X0, 1.0, checkpoint="run.npz"), "cannot take checkpoint"),
        (lambda: shifr.prepare(flow_of(), X0, 1.0, save=[0.5]), "Did you mean 'save_at'"),
        (lambda: shifr.prepare(flow_of(), X0, 1.0)(normal(8, 3)), "dimension 2"),
        (lambda: shifr.prepare(flow_of(), X0, 1.0)(X0, seed=-1), "seed must be"),
        (lambda: shifr.prepare(flow_of(), X0, 1.0)(shifr.solve(flow_of(), X0, 0.1)), "cannot go on"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ArgumentError, match=words):
        call()


class Settings:
    rate = 1.0


CHANGES = {
    "an entry": lambda held: held.update(number=2.0),
    "a class attribute": lambda held: setattr(type(held["object"]), "rate", 2.0),
    "an array": lambda held: held["array"].fill(2.0),
    "a tensor in place": lambda held: held["tensor"].mul_(2),
    "a tensor through NumPy": lambda held: held["tensor"].numpy().fill(2.0),
    "the data of a tensor": lambda held: setattr(held["tensor"], "data", 2 * held["tensor"]),
    "another tensor": lambda held: held.update(tensor=2 * held["tensor"]),
    "a function": lambda held: setattr(held["function"], "__code__", (lambda: 2.0).__code__),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_later_solve_records_nothing_unless_it_must_and_sees_every_change(change, recorded, monkeypatch):
    monkeypatch.setenv("SHIFR_AUDIT", "0")
    monkeypatch.setattr(Settings, "rate", 1.0)
    held = {"number": 1.0, "object": Settings(), "array": np.ones(1), "function": lambda: 1.0}
    held["tensor"] = torch.ones(1, dtype=torch.float64)

    def drift(t, p):
        return (
            -p.x
            * held["number"]
            * held["object"].rate
            * held["array"].sum()
            * held["tensor"].sqrt() ** 2
            * held["function"]()
        )

    system = shifr.System(drift)
    shifr.solve(system, [1.0], 1.0, Euler(0.02))
    recorded.clear()
    assert shifr.solve(system, [1.0], 1.0, Euler(0.02)).final.x.item() == pytest.approx(0.98**50) and not recorded
    change(held)
    changed = shifr.solve(system, [1.0], 1.0, Euler(0.02))
    assert changed.final.x.item() == pytest.approx(0.96**50) and changed.settings["loop"] == "compiled"


@pytest.mark.parametrize("solver", [Euler(0.02), SemiImplicitEuler(0.02)], ids=str)
def test_systems_share_the_code_of_their_loop_only_where_it_does_not_hold_their_drift(solver, recorded):
    for power in (1, 2, 3):
        recorded.clear()
        system = shifr.System(lambda t, p, power=power: (p.v, -(p.x**power)))
        ours = shifr.solve(system, [0.5], 1.0, solver)
        assert (
            gap(ours.final, shifr.solve(shifr.System(system.drift, backend="torch"), [0.5], 1.0, solver).final) < 1e-12
        )
    assert len(recorded) == (1 if isinstance(solver, Euler) else 2)
