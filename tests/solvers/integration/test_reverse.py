"""Gradients through the compiled loop, against torch's own graph and against differences."""

import gc
import math
import weakref

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, SemiImplicitEuler, Strang, Torchdiffeq
from shifr.solvers.integration import reverse
from shifr.targets import Annealed, Minibatched
from tests.support import normal, quartic

DATA, DT = normal(20, 2, seed=4), 0.05


class Cauchy:
    def __init__(self, power):
        self.power = power

    def profile(self, q):
        return (1 + q) ** -self.power


class Stretched:
    dt = DT

    def __init__(self, factor):
        self.factor = factor

    def step(self, field, t, y, dt):
        return y + self.factor * dt * field(t, y)


def mmd(scale):
    return lambda x, w: w @ (-scale * (x[:, None] - x).square().sum(-1)).exp() @ w + w @ x.square().sum(1)


def halt(t, p):
    return shifr.Particles(p.x, p.v / 2, p.w)


#: For a target and three numbers: the arguments of a flow, a solver, and options.
RUNS = {
    "records and saves": lambda target, p: (
        {"damping": p[1], "inertia": p[2], "reaction": shifr.Reweight(p[1] / 10)},
        Euler(DT),
        {"record": {"mean": lambda t, q: t * p[2] * q.w @ q.x}, "save_at": [0.5, 0.52]},
    ),
    "Kalman-Wasserstein": lambda target, p: (
        {"metric": shifr.KalmanWasserstein(), "smoothing": shifr.GFSD("median"), "damping": lambda t: p[1] + t * p[2]},
        SemiImplicitEuler(DT),
        {},
    ),
    "Stein and a kernel": lambda target, p: (
        {"metric": shifr.Stein(p[1]), "smoothing": shifr.Blob("silverman", Cauchy(p[2]))},
        Stretched(p[1]),
        {},
    ),
    "KSDD": lambda target, p: ({"smoothing": shifr.KSDD(4 * p[1])}, Torchdiffeq("explicit_adams", DT), {}),
    "noise": lambda target, p: ({"smoothing": shifr.Langevin(), "damping": p[1]}, Strang(DT), {}),
    "objective and event": lambda target, p: (
        {"smoothing": shifr.Functional(mmd(p[0])), "damping": p[1]},
        Euler(DT),
        {"events": shifr.Event(lambda t, q: t - 0.77, halt)},
    ),
    "annealed minibatches": lambda target, p: (
        {
            "target": Annealed(
                Minibatched(lambda x, rows: -(x[:, None] - p[0] * DATA[rows]).square().sum((1, 2)) / 10, 2, 20, 5),
                lambda t: torch.sigmoid(p[1] * t),
            )
        },
        Euler(DT),
        {},
    ),
    "default solver": lambda target, p: ({"damping": p[1]}, None, {"save_at": [1.0]}),
}


def run(name, p, x, backend="auto", **more):
    target = shifr.Target(lambda x: quartic(x * p[0]), 2)
    parts, solver, options = RUNS[name](target, p)
    flow = shifr.Flow(**{"target": target, "backend": backend} | parts)
    solution = shifr.solve(flow, x, 2.02 if solver else 12.0, solver, **options | more)
    loss = sum(state.w @ state.x.square().sum(1) + state.v.sum() for state in solution.states)
    return loss + sum(values.square().mean() for values in solution.records.values()), solution


def inputs():
    return torch.tensor([0.9, 1.1, 1.2], dtype=torch.float64, requires_grad=True), normal(9, 2).requires_grad_()


def gradient(name, backend="auto", **more):
    given = inputs()
    loss, solution = run(name, *given, backend, **more)
    assert solution.settings["loop"] == ("compiled" if backend == "auto" else "python")
    return torch.cat([part.ravel() for part in torch.autograd.grad(loss, given)])


@pytest.mark.parametrize("name", RUNS)
def test_the_compiled_sweep_agrees_with_torch_and_with_differences(name, monkeypatch):
    monkeypatch.setattr(reverse, "_FREE_BYTES", 4000)
    monkeypatch.setattr(reverse.Reverse, "_plainly", None)
    found = gradient(name)
    np.testing.assert_allclose(found, gradient(name, "torch"), rtol=1e-9, atol=1e-10)
    if name != "default solver":  # whose steps would move
        (p, x), direction = inputs(), normal(21, seed=9)
        with torch.no_grad():
            ends = [run(name, p + h * direction[:3], x + h * direction[3:].view(9, 2))[0] for h in (1e-6, -1e-6)]
        assert (ends[0] - ends[1]).item() / 2e-6 == pytest.approx((found @ direction).item(), rel=1e-5)


@pytest.mark.parametrize("solver", [shifr.solvers.BAOAB(DT), Torchdiffeq("explicit_adams", DT)])
def test_a_steppers_memory_keeps_its_gradient_when_a_run_goes_on(solver):
    damping = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flow = shifr.Flow(shifr.Target(quartic, 2), smoothing=shifr.Blob(1.0), damping=damping)
    whole, parts = (shifr.solve(flow, start, 0.6, solver) for start in (DATA, shifr.solve(flow, DATA, 0.3, solver)))
    assert torch.autograd.grad((whole.final.x - parts.final.x).sum(), damping)[0].abs() < 1e-12


def test_second_derivatives_take_the_plain_path_and_are_right():
    def second(backend):
        p, x = inputs()
        (first,) = torch.autograd.grad(run("noise", p.exp().log(), x, backend)[0], p, create_graph=True)
        return torch.cat([part.ravel() for part in torch.autograd.grad(first.square().sum(), [p, x])])

    np.testing.assert_allclose(second("auto"), second("torch"), rtol=1e-8)


def test_a_change_after_the_run_does_not_reach_its_gradient_and_a_second_derivative_is_refused():
    scale, damping = [1.0], torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flow = shifr.Flow(shifr.Target(lambda x: quartic(x * scale[0]), 2), smoothing=shifr.Langevin(), damping=damping)
    loss = shifr.solve(flow, normal(9, 2), 2.0, Strang(DT)).final.x.square().sum()
    before = torch.autograd.grad(loss, damping, retain_graph=True)
    scale[0] = 2.0
    assert torch.autograd.grad(loss, damping, retain_graph=True) == before
    with pytest.raises(shifr.ShifrError, match="now give another result"):
        torch.autograd.grad(loss, damping, create_graph=True)


def test_a_callback_that_changes_the_target_leaves_the_gradient_right():
    def slope(backend):
        scale, damping = [1.0], torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        target = shifr.Target(lambda x: quartic(x * scale[0]), 2)
        flow = shifr.Flow(target, smoothing=shifr.Langevin(), damping=damping, backend=backend)
        run = shifr.solve(
            flow, normal(9, 2), 2.0, Strang(DT), callback=lambda t, _: scale.insert(0, 2) if t > 1.7 else 0
        )
        return torch.autograd.grad(run.final.x.square().sum(), damping)[0].item()

    assert slope("auto") == pytest.approx(slope("torch"), rel=1e-10)


def test_a_parameter_of_a_branch_that_is_taken_only_later_gets_its_gradient():
    def slopes(backend):
        early, late = (torch.tensor(1.0, dtype=torch.float64, requires_grad=True) for _ in range(2))
        system = shifr.System(lambda t, p: -(early if (p.x > 1).all() else late) * p.x, backend=backend)
        return torch.autograd.grad(shifr.solve(system, [2.0, 3.0], 2.02, Euler(DT)).final.x.sum(), [early, late])

    np.testing.assert_allclose(slopes("auto"), slopes("torch"), rtol=1e-12)


def test_a_schedule_that_cannot_be_compiled_is_named_and_keeps_its_gradient():
    size = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flow = shifr.Flow(shifr.Target(quartic, 2), smoothing=shifr.Langevin(), damping=lambda t: size * math.exp(-t))
    assert "test_reverse.py" in shifr.explain(flow, normal(9, 2), Strang(DT)).causes["gradient"]
    assert torch.autograd.grad(shifr.solve(flow, normal(9, 2), 2.0, Strang(DT)).final.x.sum(), size)[0] != 0


def test_the_graph_grows_as_the_root_of_the_steps_and_is_freed(monkeypatch):
    monkeypatch.setattr(reverse, "_FREE_BYTES", 0)
    damping = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flow = shifr.Flow(shifr.Target(quartic, 2), smoothing=shifr.Langevin(), damping=damping)
    nodes = [shifr.solve(flow, normal(9, 2), 2500 * DT, Strang(DT)).final.x.grad_fn]
    for node in nodes:
        nodes += [parent for parent, _ in node.next_functions if parent is not None and parent not in nodes]
    assert 50 < len(nodes) < 3 * 50
    sweep = weakref.ref(next(node.reverse for node in nodes if hasattr(node, "reverse")))
    del nodes, node
    gc.collect()
    assert sweep() is None
