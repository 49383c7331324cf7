"""Compiling by default changes no result: whatever the user's code does, and whatever changes while it runs."""

import array
import collections
import contextvars
import dataclasses
import functools
import itertools
import logging
import math
import os
import random
import sys
import threading
import types

import numpy as np
import pandas
import pytest
import torch
from scipy import stats

import shifr
import shifr.compiler
from shifr.compiler import function
from shifr.solvers import Euler, Step, Torchdiffeq
from tests.support import Matern, by_hand, flow_of, gap, normal, quartic

START, SOLVER, END = normal(9, 2), Euler(0.01), 0.5
SCALE = 1.0


def run(read, flag=None, **options):
    target = shifr.Target(lambda x: quartic(read() * x), 2, compile=flag)
    return shifr.solve(flow_of(target), START, END, SOLVER, **options).final


def attribute(owner, name="scale"):
    setattr(owner, name, 1.0)
    return lambda: owner.scale, functools.partial(setattr, owner, name)


def entry(container, key):
    return lambda: float(container[key]), functools.partial(container.__setitem__, key)


def of_tensor(change):
    tensor = torch.ones((), dtype=torch.float64)
    return lambda: tensor.sqrt() ** 2, functools.partial(change, tensor)


def closure():
    scale = 1.0

    def write(value):
        nonlocal scale
        scale = value

    return lambda: scale, write


def default():
    def read(scale=1.0):
        return scale

    return read, lambda value: setattr(read, "__defaults__", (value,))


def by_name():
    module, name = types.ModuleType("settings"), "scale"
    return lambda: getattr(module, name, 1.0), functools.partial(setattr, module, name)


def new_key():
    options = {}
    return lambda: options.get("scale", 1.0), functools.partial(options.__setitem__, "scale")


def cached():
    box = [1.0]
    read = functools.cache(lambda: box[0])
    return read, lambda value: (box.__setitem__(0, value), read.cache_clear())


def context():
    variable = contextvars.ContextVar("scale", default=1.0)
    return lambda: variable.get(), variable.set


def frame():
    table = pandas.DataFrame({"scale": [1.0]})
    return lambda: float(table.iat[0, 0]), functools.partial(table.iat.__setitem__, (0, 0))


def layer():
    module = torch.nn.PReLU(init=1.0).double()
    return lambda: -module(-torch.ones(1).double()), lambda value: module.weight.data.fill_(value)


def view():
    base = np.ones(3)
    seen = base[1:]
    seen.flags.writeable = False
    return lambda: seen[0], base.fill


def deep():
    boxes = [[1.0] for _ in range(3000)]
    return lambda: boxes[-1][0], functools.partial(boxes[-1].__setitem__, 0)


def key():
    owner = types.new_class("Key")()
    owner.scale, table = 1.0, {owner: None}
    return lambda: next(iter(table)).scale, functools.partial(setattr, owner, "scale")


def kind():
    owner = type("First", (), {"scale": 1.0})()
    return lambda: owner.scale, lambda value: setattr(owner, "__class__", type("Other", (), {"scale": value}))


class Slotted:
    __slots__ = ("scale",)


STATES = {
    "global": lambda: (lambda: SCALE, functools.partial(globals().__setitem__, "SCALE")),
    "class": lambda: attribute(type("Prior", (), {})),
    "instance": lambda: attribute(types.SimpleNamespace()),
    "slot": lambda: attribute(Slotted()),
    "module": lambda: attribute(types.ModuleType("settings")),
    "function": lambda: attribute(lambda: None),
    "thread": lambda: attribute(threading.local()),
    "list": lambda: entry([1.0], 0),
    "dictionary": lambda: entry({"scale": 1.0}, "scale"),
    "deque": lambda: entry(collections.deque([1.0]), 0),
    "NumPy": lambda: entry(np.ones(20_000), 7),
    "array": lambda: entry(array.array("d", [1.0]), 0),
    "environment": lambda: (lambda: float(os.getenv("SCALE", "1")), lambda value: os.environ.update(SCALE=str(value))),
    "tensor": lambda: of_tensor(torch.Tensor.fill_),
    "its data": lambda: of_tensor(lambda tensor, value: setattr(tensor, "data", torch.full_like(tensor, value))),
    "its array": lambda: of_tensor(lambda tensor, value: tensor.numpy().fill(value)),
    **{make.__name__: make for make in (closure, default, by_name, new_key, cached, context, frame, layer, view, deep)},
    "key": key,
    "its class": kind,
}


@pytest.mark.parametrize("kind", STATES)
def test_state_that_a_callback_or_an_action_changes(kind, monkeypatch):
    monkeypatch.setenv("SCALE", "1")
    read, write = STATES[kind]()
    changes = {
        "callback": lambda t, p: write(1.5) if 0.195 < t < 0.205 else None,
        "events": shifr.Event(lambda t, p: t - 0.205, lambda t, p: (write(1.5), p)[1]),
    }
    for name, change in changes.items():
        found = [(write(1.0), run(read, flag, **{name: change}))[1] for flag in (None, False)]
        assert gap(*found) < 1e-12 and gap(found[0], (write(1.0), run(read))[1]) > 1e-3


def counter():
    calls = 0

    def count():
        nonlocal calls
        calls += 1
        return 1 + calls / 100

    return count


class Counting:
    calls = 0

    def __call__(self):
        self.calls += 1
        return 1 + self.calls / 100


def seeded(draw):
    np.random.seed(0), random.seed(0), torch.manual_seed(0)
    return lambda: 1 + draw() / 10


def in_place():
    tensor = torch.ones((), dtype=torch.float64)
    return lambda: tensor.add_(0.01).clone()


EFFECTS = {
    "nonlocal": counter,
    "attribute": Counting,
    "list": lambda: (lambda calls: lambda: calls.append(1) or 1 + len(calls) / 100)([]),
    "iterator": lambda: functools.partial(next, itertools.count(1, 0.01)),
    "generator": lambda: (1 + k / 100 for k in itertools.count()).__next__,
    "tensor": in_place,
    "NumPy": lambda: seeded(lambda: np.random.normal()),
    "its generator": lambda: seeded(np.random.default_rng(0).normal),
    "SciPy": lambda: seeded(lambda: stats.norm.rvs()),
    "Python": lambda: seeded(lambda: random.gauss(0, 1)),
    "torch": lambda: seeded(lambda: torch.randn(())),
    "print": lambda: lambda: print("called") or 1.0,
    "write": lambda: lambda: sys.stdout.write("called") / 6,
    "logging": lambda: lambda: logging.getLogger("density").warning("called") or 1.0,
}


@pytest.mark.parametrize("kind", EFFECTS)
def test_a_density_with_effects_has_each_of_them_once(kind, capsys, caplog):
    found = []
    for flag in (None, False):
        with torch.random.fork_rng():
            found.append((run(EFFECTS[kind](), flag), capsys.readouterr().out, len(caplog.records)))
        caplog.clear()
    assert gap(found[0][0], found[1][0]) == 0 and found[0][1:] == found[1][1:]


def test_a_record_that_changes_what_the_density_reads():
    settings = {"scale": 1.0}

    def anneal(t, particles):
        settings["scale"] = 1.5 if t > 0.2 else 1.0
        return t

    found = []
    for flag in (None, False):
        settings["scale"] = 1.0
        found.append(run(lambda: settings["scale"], flag, record={"t again": anneal}))
    assert gap(*found) < 1e-12


class Preconditioned:
    def velocity(self, cloud, v):
        return v * torch.tensor([1.0, 0.25]) + 0.1 * cloud.w @ v


class Tempered:
    bandwidth = "median"

    def variation(self, cloud):
        gram, density = cloud.gram(), cloud.density
        rho = gram.sum(cloud.w)
        return rho.log() - density.log_prob / 2, gram.gradient(cloud.w) / rho[:, None] - density.score / 2


class Clipped:
    rate = 0.5

    def growth(self, cloud, potential):
        return -(potential - cloud.w @ potential).clamp(-1, 1)


@dataclasses.dataclass(frozen=True)
class TwoStep:
    dt: float

    def step(self, field, t, y, dt):
        slope = field(t, y)
        change = 1.5 * slope - 0.5 * field.memory[0] if field.memory and dt == self.dt else slope
        return Step(y + math.sqrt(dt) ** 2 * change, memory=(slope,))


class Heun:
    dt, rtol, atol, order = None, 1e-4, 1e-6, 2

    def step(self, field, t, y, dt):
        first = field(t, y)
        second = field(t + dt, y + dt * first)
        new = y.clone()
        for part, a, b in zip(*map(field.split, (new, first, second)), strict=True):
            part += dt * (a + b) / 2
        return Step(new, dt * (second - first) / 2)


def energy(x, w):
    return w @ (x[:, None] - x).square().sum(2).neg().exp() @ w - w @ quartic(x)


OWN = {
    "metric": ({"metric": Preconditioned()}, SOLVER),
    "smoothing": ({"smoothing": Tempered()}, SOLVER),
    "reaction": ({"reaction": Clipped()}, shifr.solvers.Strang(0.01)),
    "kernel": ({"smoothing": shifr.KSDD("median", Matern()), "metric": shifr.Stein()}, SOLVER),
    "bandwidth": ({"smoothing": shifr.Blob(lambda cloud: cloud.bandwidth("median") + 1 / (1 + cloud.t))}, SOLVER),
    "objective": ({"smoothing": shifr.Functional(energy)}, SOLVER),
    "subclass": ({"smoothing": type("Mine", (shifr.Blob,), {})(), "damping": lambda t: 3 / (1 + t)}, SOLVER),
    "multistep and jumps": ({"reaction": shifr.DuplicateKill(1.0)}, TwoStep(0.01)),
    "adaptive": ({"metric": Preconditioned()}, Heun()),
    "noise": ({"smoothing": shifr.Langevin(kernel=Matern()), "reaction": shifr.DuplicateKill(1.0)}, SOLVER),
}
WATCHES = {
    "record": {"mean": lambda t, p: p.w @ p.x, "x": lambda t, p: p.x, "spread": lambda t, p: p.x.std().item()},
    "events": [shifr.Event(lambda t, p: p.x.std() > 50), shifr.Event(lambda t, p: t - 0.255, lambda t, p: p)],
}


@pytest.mark.parametrize("name", OWN)
def test_own_parts_are_machine_code_and_agree_with_torch(name):
    parts, solver = OWN[name]
    flow = flow_of(shifr.Target(quartic, 2), **parts)
    assert set(shifr.explain(flow, START, solver, **WATCHES).causes.values()) == {None}
    ours, plain = (
        shifr.solve(each, START, 1.0, solver, **WATCHES) for each in (flow, dataclasses.replace(flow, backend="torch"))
    )
    assert ours.settings["loop"] == "compiled" and ours.stats.steps == plain.stats.steps > 60
    assert gap(ours.final, plain.final) < 1e-9 and ours.jumps == plain.jumps and len(ours.events) == 1
    torch.testing.assert_close(ours.records, plain.records, rtol=1e-9, atol=1e-9)
    stepwise = by_hand(flow, START, 1.0, solver, **WATCHES)
    assert gap(stepwise.final, ours.final) == 0
    torch.testing.assert_close(stepwise.records, ours.records, rtol=0, atol=0)


def test_the_diagnostics_are_machine_code_in_a_record_and_an_event():
    target, flow = shifr.Target(quartic, 2), flow_of()
    record = {
        "ksd": lambda t, p: shifr.ksd(p, target),
        "both": lambda t, p: [shifr.ess(p), shifr.moments(p.x)[1][0, 1]],
    }
    record["rates"] = lambda t, p: flow(t, torch.cat([p.x.ravel(), p.v.ravel(), p.w]))
    watches = {"record": record, "events": shifr.Event(lambda t, p: shifr.ess(p) - 1.1)}
    assert set(shifr.explain(flow_of(target), START, SOLVER, **watches).causes.values()) == {None}
    ours, plain = (
        shifr.solve(flow_of(target, backend=each), START, 0.5, SOLVER, **watches) for each in ("auto", "torch")
    )
    torch.testing.assert_close(ours.records, plain.records, rtol=1e-9, atol=1e-9)


WIDTHS = torch.tensor([0.5, 1.0, 3.0], dtype=torch.float64)


def in_place(q):
    terms = q.new_zeros(*q.shape, 2)
    terms[..., 0], terms[..., 1] = (-q).exp(), 1 / (1 + q)
    return terms.sum(-1)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        (lambda q: (-q[..., None] / WIDTHS).exp() @ WIDTHS.softmax(0), None),
        (lambda q: torch.stack([(-q / width).exp() for width in (1, 2)]).mean(0), None),
        (lambda q: (-q[..., None] * WIDTHS)[..., 1:].logsumexp(-1).exp(), None),
        (in_place, None),
        (lambda q: (-q[..., None] * WIDTHS).exp().cumsum(-1)[..., -1], "may only use arithmetic"),
        (lambda q: torch.distributions.Exponential(1.0, validate_args=True).log_prob(q).exp(), "checks its argument"),
    ],
)
def test_a_profile_may_use_small_arrays(profile, cause):
    flow = flow_of(smoothing=shifr.Blob(1.5, types.SimpleNamespace(profile=profile)))
    causes = shifr.explain(flow, START, SOLVER).causes
    assert causes["metric"] is None and (cause in causes["smoothing"] if cause else causes["smoothing"] is None)
    ours, plain = (shifr.solve(each, START, 0.4, SOLVER) for each in (flow, dataclasses.replace(flow, backend="torch")))
    assert gap(ours.final, plain.final) < 1e-12


class InNumpy:
    takes_numpy = True

    def variation(self, cloud):
        potential, gradient = shifr.Blob(1.5).variation(cloud)
        return potential + 0 * np.asarray(cloud.w).sum(), gradient

    bandwidth = 1.5


def test_a_part_that_cannot_be_compiled_costs_only_itself():
    calls = []

    class Noting(Preconditioned):
        def velocity(self, cloud, v):
            calls.append(cloud.t)
            return super().velocity(cloud, v)

    flow = flow_of(shifr.Target(quartic, 2), metric=Noting(), smoothing=InNumpy(), damping=lambda t: min(1, t))
    causes = shifr.explain(flow, START, SOLVER).causes
    assert causes["target"] is causes["reaction"] is None and "branch" in causes["damping"]
    assert "changes a list" in causes["metric"] and "test_compilation.py" in causes["smoothing"]
    calls.clear()
    found = shifr.solve(flow, START, END, SOLVER, save_at=[0.123])
    plain = dataclasses.replace(flow, metric=Preconditioned(), smoothing=shifr.Blob(1.5), backend="torch")
    assert gap(found.final, shifr.solve(plain, START, END, SOLVER).final) < 1e-12
    assert len(calls) == found.stats.evaluations


def test_a_short_run_compiles_none_of_the_users_code_and_new_numbers_need_no_new_code(monkeypatch):
    def solve(data, dt, steps):
        target = shifr.Target(lambda x: -(x[:, None] - data).abs().pow(2.5).mean((1, 2)), 2)
        shifr.solve(flow_of(target, damping=7 * dt), START, steps * dt, Euler(dt))

    built, build = [], function._program
    monkeypatch.setattr(function, "_program", lambda recording: built.append(recording.foreign) or build(recording))
    solve(normal(13, 2), 0.011, 30)
    assert not any(built)
    solve(normal(13, 2), 0.011, 60)
    assert built.count(True) == 1
    built.clear()
    solve(normal(13, 2, seed=1), 0.013, 60)
    assert built == []


def test_error_control_compiles_early_if_the_run_will_be_long_and_a_resumed_run_does_the_same(monkeypatch, tmp_path):
    eager, evaluate = [], shifr.Target._by_autograd

    def counted(self, *args):
        if not function.active():
            eager.append(self)
        return evaluate(self, *args)

    def solve(t1, **options):
        eager.clear()
        return shifr.solve(flow_of(shifr.Target(quartic, 2)), START, t1, Torchdiffeq("bosh3", rtol=1e-5), **options)

    monkeypatch.setattr(shifr.Target, "_by_autograd", counted)
    short = solve(0.3)
    assert short.stats.steps < 40 and len(eager) == short.stats.evaluations
    whole = solve(50.0)
    assert whole.stats.steps > 120 and len(eager) < 10
    steps = itertools.count(1)
    solve(50.0, checkpoint=tmp_path / "run.npz", callback=lambda t, particles: next(steps) == 20)
    assert gap(solve(50.0, checkpoint=tmp_path / "run.npz").final, whole.final) == 0 and len(eager) < 5


@pytest.mark.parametrize("solver", [Euler(0.02), Torchdiffeq("bosh3", rtol=1e-6, first_step=1.0)])
@pytest.mark.parametrize("reaction", [shifr.Reweight(0.5), shifr.DuplicateKill(0.5)])
def test_the_loop_calls_a_record_in_python_and_the_callback_once_for_each_step(monkeypatch, solver, reaction):
    seen, bursts, repeat = [], [], shifr.compiler.run_repeatedly
    monkeypatch.setattr(shifr.compiler, "run_repeatedly", lambda *args: bursts.append(1) or repeat(*args))

    def noted(t, particles):
        seen.append(t)
        return particles.w.numpy() @ particles.x.numpy()

    def solve(record, run=shifr.solve, **options):
        seen.clear()
        bursts.clear()
        event = shifr.Event(lambda t, p: t - 0.77, lambda t, p: shifr.Particles(p.x, -p.v, p.w))
        flow = flow_of(shifr.Target(quartic, 2), reaction=reaction)
        return run(flow, START, 3.0, solver, record=record, events=event, save_at=[1.5], **options)

    record = {"mean": noted, "nothing": lambda t, p: p.x[:0], "v": lambda t, p: p.v}
    stepwise = solve(record, by_hand)
    visits = []
    ours = solve(record, callback=lambda t, p: visits.append((t, len(seen), p.v)))
    assert [visit[:2] for visit in visits] == list(zip(seen[1:], itertools.count(2)))
    assert torch.equal(torch.stack([v for *_, v in visits]), ours.records["v"][1:])
    assert seen == ours.records["t"].tolist() and len(bursts) < ours.stats.steps - 20
    torch.testing.assert_close(ours.records, stepwise.records, rtol=0, atol=0)
    with pytest.raises(shifr.ShifrError, match="The record 'once' failed") as caught:
        solve({"once": lambda t, p: seen.append(t) or math.sqrt(abs(len(seen) - 60) - 0.5)})
    assert len(seen) == 60 and caught.value.partial.records["t"].tolist() == seen[:-1]


@pytest.mark.parametrize("solver", [Euler(0.01), Torchdiffeq("bosh3", rtol=1e-7, atol=1e-8)])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_callback_within_the_loop_has_the_callers_modes_and_can_change_stop_or_fail(solver, mode):
    centre, modes = torch.zeros(2, dtype=torch.float64), set()

    def present():
        return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), np.geterr()["divide"]

    def solve(last, backend="auto"):
        steps = itertools.count(1)
        centre.zero_()

        def callback(t, particles):
            modes.add(present())
            particles.x.zero_()
            if (step := next(steps)) == 55:
                centre.add_(1.0)
            return step == 70 and last()

        flow = flow_of(shifr.Target(lambda x: quartic(x - centre), 2), backend=backend)
        return shifr.solve(flow, START, 9.0, solver, callback=callback)

    with mode():
        stopped, plain = (solve(lambda: True, backend) for backend in ("auto", "torch"))
        with pytest.raises(ZeroDivisionError) as caught:
            solve(lambda: 1 / 0)
        assert modes == {present()}
    assert (stopped.status, stopped.stats.steps, stopped.settings["loop"]) == ("stopped", 70, "compiled")
    assert gap(stopped.final, plain.final) < 1e-9 and gap(caught.value.partial.final, stopped.final) == 0


def test_explain_names_what_rules_out_all_machine_code():
    causes = shifr.explain(
        flow_of(), START.clone().requires_grad_(), shifr.solvers.Torchdiffeq("rk4", 0.1, adjoint=True)
    ).causes
    assert set(causes.values()) == {"gradients are wanted beside adjoint=True"}
    tracked = flow_of(), START.clone().requires_grad_(), SOLVER
    assert "gradient" in shifr.explain(*tracked).causes.keys() - shifr.explain(*tracked, gradients=False).causes.keys()
    text = shifr.explain(flow_of(shifr.Target(quartic, 2, compile=False)), START, "chebyshev")
    assert "Python, because it has compile=False" in text and "NumPy" in text.causes["solver"]
    assert text.causes["smoothing"] is None
