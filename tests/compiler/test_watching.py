"""What the watcher refuses, and what it lets through. Either way a run is that of backend="torch"."""

import array
import collections
import contextlib
import contextvars
import copy
import cProfile
import dataclasses
import enum
import functools
import gc
import heapq
import importlib
import io
import itertools
import logging
import math
import operator
import os
import pdb
import queue
import re
import sys
import threading
import time
import tracemalloc
import types
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
import torch
from scipy import sparse, special, stats

import shifr
from shifr import compiler
from shifr.compiler.record import stand_ins
from shifr.compiler.runtime import Executable
from shifr.solvers import Euler
from shifr.solvers.integration.compilation import Compilation
from tests.support import flow_of, gap, normal

START, SOLVER, END = normal(5, 2), Euler(0.02), 1.0
CALLS, APPEND = 0, "append"


def solve(drift, backend="auto", **options):
    return shifr.solve(shifr.System(drift, backend=backend), START, END, SOLVER, **options)


def cause_of(drift):
    return shifr.explain(shifr.System(drift), START, SOLVER).causes["drift"]


def counted(state, change, read=len):
    """A drift that changes the state, and depends on it."""

    def drift(t, p):
        change(state)
        return -p.x / (1 + float(read(state)))

    return drift


def first(state):
    return state[0]


def in_a_global(_):
    global CALLS
    CALLS += 1


def through_an_alias(state):
    for inner in state:
        inner[0] += 1


def extended(state):
    state += [1]


def added_in_place(state):
    state += 1


def through_a_view(state):
    view = state.reshape(-1, 1).T
    view[0, 0] += 1


def through_numpy(state):
    values = state.numpy()
    values[0] += 1


def after_a_refusal(state):
    try:
        state.append(1)
    finally:
        state.append(2)


def swallowed(state):
    with contextlib.suppress(BaseException):
        state.append(1)
    state.append(2)


def in_a_thread(state):
    worker = threading.Thread(target=lambda: state.append(1))
    worker.start()
    worker.join()


def in_a_pool(state):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(state.append, 1).result()


def in_the_class(state):
    type(state).count += 1


def in_a_table(state):
    state.loc[0, "n"] += 1


def in_a_default(_, seen=[]):  # noqa: B006
    seen.append(1)


def holder():
    return type("Holder", (), {"count": 0})()


def count_of(state):
    return state.count


def scheduler():
    optimiser = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 1.0)
    optimiser.step()
    return torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.9)


EFFECTS = {
    "append": (list, lambda s: s.append(1), len, "changes a list"),
    "+=": (list, extended, len, "changes a list"),
    "unbound": (list, lambda s: list.append(s, 1), len, "changes a list"),
    "mapped": (list, lambda s: list(map(s.append, [1])), len, "changes a list"),
    "handed out": (list, lambda s: (lambda: s)().append(1), len, "change a list"),
    "alias": (lambda: [[0]], through_an_alias, lambda s: s[0][0], "changes a list"),
    "operator": (lambda: [0], lambda s: operator.setitem(s, 0, s[0] + 1), first, "changes a list"),
    "partial": (holder, lambda s: functools.partial(setattr, s, "count")(s.count + 1), count_of, "passes setattr on"),
    "reduce": (list, lambda s: functools.reduce(operator.iadd, [[1]], s), len, "passes iadd on"),
    "by name": (list, lambda s: getattr(s, APPEND)(1), len, "changes a list"),
    "by a computed name": (list, lambda s: getattr(s, APPEND.lower())(1), len, "name it computes"),
    "NumPy spread": (lambda: np.zeros(1), lambda s: np.add(*[s, 1, s]), first, "change a NumPy array"),
    "NumPy method": (lambda: np.zeros(1), lambda s: np.clip(s + 1, 0, 999, s), first, "changes a NumPy array"),
    "methodcaller": (list, operator.methodcaller("append", 1), len, "methodcaller"),
    "heap": (list, lambda s: heapq.heappush(s, 1), len, "heappush"),
    "finally": (list, after_a_refusal, len, "changes a list"),
    "swallowed": (list, swallowed, len, "changes a list"),
    "deque": (collections.deque, lambda s: s.appendleft(1), len, "changes a deque"),
    "set": (set, lambda s: s.add(len(s)), len, "changes a set"),
    "dictionary": (dict, lambda s: s.setdefault(len(s), 1), len, "changes a dict"),
    "counter": (collections.Counter, lambda s: s.update("a"), lambda s: s["a"], "changes a Counter"),
    "array": (lambda: array.array("d"), lambda s: s.append(1), len, "changes a array"),
    "queue": (queue.Queue, lambda s: s.put(1), lambda s: s.qsize(), "Queue|queue"),
    "text": (io.StringIO, lambda s: s.write("a"), lambda s: s.tell(), "StringIO"),
    "attribute": (holder, lambda s: setattr(s, "count", s.count + 1), count_of, "attribute of a Holder"),
    "dunder": (holder, lambda s: object.__setattr__(s, "count", s.count + 1), count_of, "attribute of a Holder"),
    "vars": (holder, lambda s: vars(s).update(count=s.count + 1), count_of, "change"),
    "__dict__": (holder, lambda s: s.__dict__.__setitem__("count", s.count + 1), count_of, "change"),
    "class": (holder, in_the_class, count_of, "may change"),
    "global": (lambda: globals().update(CALLS=0), in_a_global, lambda _: CALLS, "the global CALLS"),
    "default": (in_a_default.__defaults__[0].clear, in_a_default, lambda _: len(in_a_default.__defaults__[0]), "list"),
    "NumPy +=": (lambda: np.zeros(1), added_in_place, first, "changes a NumPy array"),
    "NumPy view": (lambda: np.zeros(1), through_a_view, first, "changes a NumPy array"),
    "NumPy out": (lambda: np.zeros(1), lambda s: np.add(s, 1, out=s), first, "changes a NumPy array"),
    "NumPy third": (lambda: np.zeros(1), lambda s: np.add(s, 1, s), first, "changes a NumPy array"),
    "NumPy at": (lambda: np.zeros(1), lambda s: np.add.at(s, [0], 1), first, "changes a NumPy array"),
    "NumPy copyto": (lambda: np.zeros(1), lambda s: np.copyto(s, s + 1), first, "changes a NumPy array"),
    "NumPy by torch": (lambda: np.zeros(1), lambda s: torch.from_numpy(s).add_(1), first, "changes a tensor"),
    "tensor": (lambda: torch.zeros(1), added_in_place, first, "changes a tensor"),
    "tensor out": (lambda: torch.zeros(1), lambda s: torch.add(s, 1, out=s), first, "changes a tensor"),
    "tensor by NumPy": (lambda: torch.zeros(1), through_numpy, first, "changes a NumPy array"),
    "tensor's shape": (lambda: torch.zeros(0), lambda s: s.resize_(len(s) + 1), len, "changes a tensor"),
    "statistics": (
        lambda: torch.nn.BatchNorm1d(1, track_running_stats=True).requires_grad_(False),
        lambda s: s(torch.tensor([[1.0], [5.0]])),
        lambda s: s.running_mean,
        "changes a tensor",
    ),
    "table": (lambda: pandas.DataFrame({"n": [0.0]}), in_a_table, lambda s: s.n[0], "changes a DataFrame"),
    "context": (lambda: contextvars.ContextVar("n"), lambda s: s.set(s.get(0) + 1), lambda s: s.get(), "ContextVar"),
    "scheduler": (scheduler, lambda s: s.step(), lambda s: s.last_epoch, "torch.optim"),
    "thread": (list, in_a_thread, len, "another thread"),
    "pool": (list, in_a_pool, len, "another thread"),
}


@pytest.mark.parametrize("kind", EFFECTS)
def test_an_effect_is_stopped_before_it_happens(kind):
    make, change, read, words = EFFECTS[kind]
    assert gap(*(solve(counted(make(), change, read), backend).final for backend in ("auto", "torch"))) < 1e-14
    state = make()
    drift = counted(state, change, read)
    drift(0.0, shifr.Particles(START))
    before = float(read(state))
    function = compiler.Function(lambda x: [drift(0.0, shifr.Particles.unchecked(x, x, x[:, 0]))], roots=[drift])
    assert function.executable(START) is None and float(read(state)) == before
    assert re.search(words, function.refusal.cause)
    assert "test_watching.py" in function.refusal.place


def falls_back(t, p):
    try:
        root = torch.linalg.cholesky(p.x.T.cov() - 3 * (1 - t) * torch.eye(2))
    except torch.linalg.LinAlgError:
        root = torch.eye(2, dtype=p.x.dtype)
    return -p.x @ root


def suppresses(t, p):
    with contextlib.suppress(ZeroDivisionError):
        return -p.x * (0.01 / t)
    return p.x


SAY, GROWTH = functools.partial(print, end=""), functools.cache(lambda t: 1 + t)
IDENTITY = functools.cache(lambda n: torch.eye(n, dtype=torch.float64))
UNSEEN = {
    "legacy tensor": (lambda t, p: torch.Tensor([t, 1.0]) - p.x, "Python number"),
    "typed tensor": (lambda t, p: torch.DoubleTensor([p.x[0, 0], 1.0]) - p.x, "Python number"),
    "list as an index": (lambda t, p: p.x[:, [(p.x[0, 0] > 0.1).long(), 1]] - 3 * p.x, "list|Python number"),
    "slice of a selection": (lambda t, p: 2 - p.x[p.x[:, 0] > 2.0][:1].sum() + 0 * p.x, "mask"),
    "split": (lambda t, p: p.x.tensor_split((p.x[:1, 0] > 0.5).long())[1].sum() - p.x, "Python number"),
    "apply": (lambda t, p: p.x.clone().apply_(math.sin), "apply_"),
    "math": (lambda t, p: math.sin(t) * p.x, "Python number"),
    "caught": (falls_back, "catches an exception"),
    "suppressed": (suppresses, "catches an exception"),
    "clock": (lambda t, p: -p.x + 0 * time.time(), "time.time"),
    "print through C": (lambda t, p: SAY() or -p.x, "prints"),
    "warning": (lambda t, p: warnings.warn("slow", ImportWarning, stacklevel=1) or -p.x, "warn"),
    "no seed": (lambda t, p: -p.x + 0 * np.random.default_rng().normal(), "random"),
    "SciPy's draws": (lambda t, p: -p.x + 0 * stats.norm.rvs(), "random"),
    "SciPy's own generator": (lambda t, p: -p.x + 0 * sparse.random(1, 1, 1.0).sum(), "random"),
    "eval": (lambda t, p: eval("-p.x"), "eval"),
    "cache by time": (lambda t, p: -p.x * GROWTH(t), "Python number"),
}


@pytest.mark.parametrize("kind", UNSEEN)
def test_what_the_recorder_cannot_follow_stays_python(kind):
    drift, words = UNSEEN[kind]
    cause = cause_of(drift)
    assert re.search(words, cause) and "test_watching.py" in cause
    assert gap(solve(drift).final, solve(drift, "torch").final) < 1e-14


class Kind(enum.Enum):
    SOFT = 0.5


@dataclasses.dataclass(frozen=True)
class Settings:
    rate: float = 0.7

    def __post_init__(self):
        object.__setattr__(self, "twice", 2 * self.rate)

    @functools.cached_property
    def half(self):
        return self.rate / 2

    @property
    def third(self):
        return self.rate / 3


class Accumulator:
    def __init__(self):
        self.total, self.terms = 0, []

    def add(self, term):
        self.total += term
        self.terms.append(term)


class Layers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.scales = torch.nn.ModuleList([torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)]), [1.0, 0.5]
        self.double().requires_grad_(False)

    def forward(self, x):
        for layer, scale in zip(self.layers, self.scales, strict=True):
            x = torch.nn.functional.relu(layer(x).add(scale), inplace=True)
        return x


with warnings.catch_warnings(action="ignore"):
    SCRIPTED = torch.jit.trace(torch.neg, START)
LOGGER = logging.getLogger("drift")
Pair = collections.namedtuple("Pair", "a b")
SETTINGS, RATES, TABLE, LAYERS = Settings(), [0.5, 0.25], pandas.DataFrame({"y": [1.0, 2.0]}), Layers()
NAMED, MATRIX, LEVELS = {"rate": 0.3, "folder": io}, np.array([[2.0, 0.3], [0.3, 1.0]]), torch.linspace(0, 1, 101)


def with_fresh_containers(t, p):
    terms, named, seen = [], {}, set()
    for k, rate in enumerate(RATES):
        terms.append(rate * p.x)
        named[k] = terms[-1]
        seen.add(k)
    terms += [named[0]]
    terms[0] += 1
    return -sum(terms) / len(seen)


def with_fresh_arrays(t, p):
    mask = np.ones((2, 2))
    np.fill_diagonal(mask, 0)
    mask[0, 1] += MATRIX[0, 0]
    mask *= 2
    out = torch.zeros_like(p.x)
    out[:, 0] += p.x[:, 1]
    out.T[1] = -p.x[:, 0]
    out.view(-1)[0] = 0
    return out @ torch.from_numpy(mask)


def with_fresh_objects(t, p):
    total, space = Accumulator(), types.SimpleNamespace()
    space.rate = dataclasses.replace(SETTINGS, rate=0.2).twice + copy.copy(SETTINGS).rate
    total.add(p.x)
    total.add(Pair(1, space.rate).b * p.x)
    return -total.total


def with_inner_functions(t, p):
    count = 0

    def term(x):
        nonlocal count
        count += 1
        return x / count

    def more():
        yield from (term(p.x) for _ in range(2))

    return -functools.reduce(operator.add, itertools.chain([term(p.x)], more()))


def with_contexts(t, p, verbose=False):
    import torch.nn.functional as F
    from torch import tanh

    if verbose:
        print(p.x)
    try:
        with torch.no_grad(), contextlib.nullcontext():
            return -F.softplus(tanh(p.x))
    finally:
        pass


ORDINARY = {
    **{f.__name__: f for f in (with_fresh_containers, with_fresh_arrays, with_fresh_objects)},
    **{f.__name__: f for f in (with_inner_functions, with_contexts)},
    "properties": lambda t, p: -p.x * SETTINGS.half * SETTINGS.third * Kind.SOFT.value,
    "by any name": lambda t, p: -p.x * getattr(SETTINGS, "missing", 1.0) * NAMED.get("rate"),
    "NumPy": lambda t, p: -p.x @ torch.tensor(np.linalg.inv(MATRIX)) * np.log(2 * np.pi) * MATRIX.sum(),
    "NumPy's sums": lambda t, p: -p.x * np.einsum("ij,jk->", MATRIX, MATRIX) * MATRIX.dot(MATRIX).clip(0, 1).sum(),
    "SciPy": lambda t, p: -p.x * special.gammaln(3.5) * stats.norm.ppf(0.9) * stats.norm(0, 2).pdf(1.0),
    "pandas": lambda t, p: -p.x * torch.tensor(TABLE["y"].values) * TABLE.y.mean(),
    "seeded": lambda t, p: -p.x * np.random.default_rng(3).normal(),
    "module": lambda t, p: -LAYERS(p.x) * next(LAYERS.parameters()).sum(),
    "sorted": lambda t, p: -(p.x.abs() + RATES[0]).sort(0).values.add(1),
    "cache": lambda t, p: -IDENTITY(len(p.x)) @ p.x,
    "look-up": lambda t, p: LEVELS[(torch.as_tensor(t, dtype=torch.float64) / 0.01).round().long()] - p.x,
    "look-up of a row": lambda t, p: p.x[p.x[:, 0].argmax(), None] - p.x[..., p.x[0].argmin(), None] + 0 * p.x,
    "logging that is off": lambda t, p: LOGGER.debug("at %s", t) or -p.x,
    "environment": lambda t, p: -p.x * float(os.getenv("RATE", os.environ.get("OTHER", "2"))),
    "functional call": lambda t, p: -torch.func.functional_call(LAYERS, {"layers.0.bias": p.x[0]}, p.x),
    "TorchScript": lambda t, p: SCRIPTED(p.x),
    "caught later": lambda t, p: -p.x / (2 - t),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_python_is_compiled(kind):
    drift = ORDINARY[kind]
    assert cause_of(drift) is None
    found = solve(drift)
    assert found.settings["loop"] == "compiled" and gap(found.final, solve(drift, "torch").final) < 1e-12


def test_a_stand_in_never_reaches_a_cache():
    others = functools.cache(lambda n: 1 - torch.eye(n, dtype=torch.float64))
    start = 3 + normal(1100, 1)
    system = shifr.System(lambda t, p: others(len(p.x)) @ p.x / (len(p.x) - 1) - p.x)
    assert shifr.solve(system, start, 2.0, Euler(0.05)).final.x.sub(start).mean().abs() < 1e-9
    assert others(1100).sum() == 1100 * 1099


@pytest.mark.parametrize(
    "read",
    [
        lambda gaps: gaps[0, 1].item(),
        lambda gaps: float(bool((gaps > 0)[1, 0])),
        lambda gaps: torch.tensor([gaps[0, 1], gaps[1, 0]]).sum(),
        lambda gaps: gaps.new_ones(()).clamp(max=gaps[0, 1]) + torch.full((), gaps[0, 1]),
        lambda gaps: gaps[0][[(gaps > 0).long()[1, 0]]],
        lambda gaps: gaps.T.reshape(-1)[1] + gaps.contiguous().to(torch.float64).tolist()[0][1],
        lambda gaps: gaps.T.reshape(-1)[1] + torch.zeros_like(gaps).add_(gaps).diagonal().sum(),
    ],
)
def test_a_stand_in_without_memory_is_never_read(read, monkeypatch):
    monkeypatch.setattr(stand_ins, "_MOST_MAPPED", 2**20)
    monkeypatch.setattr(stand_ins, "_is_limited", lambda: True)
    x = normal(800, 1)

    def function(x):
        return [x * read(x - x.T)]

    torch.testing.assert_close(compiler.Function(function, roots=[function])(x), function(x))


def test_a_stand_in_never_reaches_a_lazy_property():
    prior = torch.distributions.MultivariateNormal(torch.zeros(1100).double(), scale_tril=2 * torch.eye(1100).double())
    system = shifr.System(lambda t, p: -prior.covariance_matrix @ p.x)
    assert shifr.solve(system, torch.ones(1100, 1).double(), 0.1, Euler(0.1)).final.x.unique().tolist() == [0.6]


def test_a_file_is_not_trusted_for_its_name(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("wave", "opt_einsum"):
        (tmp_path / f"{name}.py").write_text("SEEN = []\ndef drift(t, p):\n    SEEN.append(t)\n    return -p.x\n")
        importlib.invalidate_caches()
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, name, None)
            del sys.modules[name]
            assert "changes a list" in cause_of(importlib.import_module(name).drift)


def test_a_debugger_stops_in_every_call():
    def drift(t, p):
        return -p.x

    def stops(backend):
        out, commands = io.StringIO(), f"b {__file__}:{drift.__code__.co_firstlineno + 1}\n" + "c\np p.x\n" * 99
        debugger = pdb.Pdb(stdin=io.StringIO(commands), stdout=out, nosigint=True, readrc=False)
        debugger.runcall(shifr.solve, shifr.System(drift, backend=backend), START, 0.8, SOLVER)
        debugger.clear_all_breaks()
        assert "Refusal" not in out.getvalue()
        return out.getvalue().count("drift()")

    assert stops("auto") == stops("torch") >= 40


def test_a_profiler_changes_nothing_and_no_tracer_is_left():
    before = sys.gettrace()
    with cProfile.Profile():
        assert cause_of(with_fresh_containers) is None and cause_of(counted([], swallowed)) is not None
    assert sys.gettrace() is before and gc.isenabled()


def test_another_threads_work_is_kept():
    log, count, done = [], 0, threading.Event()

    def monitor():
        nonlocal count
        while not done.is_set():
            log.append(0)
            count += 1
            time.sleep(0.0002)

    thread = threading.Thread(target=monitor)
    thread.start()
    try:
        for _ in range(15):
            solve(lambda t, p: -p.x + 0 * len(log) * count)
    finally:
        done.set()
        thread.join()
    assert len(log) == count > 0


@pytest.mark.parametrize("data", [np.ones, torch.ones, lambda n: [1.0] * n])
def test_data_that_is_not_read_is_not_copied(data):
    class Simulation:
        def __init__(self):
            self.rate, self.unused, self.history = 1.0, data(3_000_000), []

        def drift(self, t, p):
            return -self.rate * p.x

    own = Simulation()
    solve(own.drift, callback=lambda t, p: None)
    tracemalloc.start()
    run = shifr.solve(shifr.System(own.drift), START, END, SOLVER, callback=lambda t, p: own.history.append(t))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3_000_000 and run.settings["loop"] == "compiled"


def writers(state):
    """Parts that stay Python, and change the state in mid-run."""

    def write(t):
        state(1.0 if t < 0.41 else 1 + float(t))

    class Stepper:
        dt = 0.02

        def step(self, field, t, y, dt):
            first = field(t, y)
            write(t)
            return y + dt * (first + field(t + dt, y + dt * first)) / 2

    return {
        "record": lambda: ({}, {"record": {"t again": lambda t, p: write(t) or t}}),
        "condition": lambda: ({}, {"events": shifr.Event(lambda t, p: write(round(t * 50) / 50) or 1.0)}),
        "damping": lambda: ({"damping": lambda t: write(t) or 1.0}, {}),
        "rate": lambda: ({"reaction": shifr.Reweight(lambda t: write(t) or 0.1)}, {}),
        "solver": lambda: ({}, {"solver": Stepper()}),
    }


@pytest.mark.parametrize("reader", ["target", "metric", "bandwidth"])
@pytest.mark.parametrize("writer", writers(None))
def test_a_part_in_python_may_change_what_another_reads(reader, writer):
    def run(backend):
        settings = torch.ones(3, dtype=torch.float64)
        gain = settings[1:]
        parts, options = writers(settings.fill_)[writer]()
        metric = types.SimpleNamespace(velocity=lambda cloud, v: v * (gain if reader == "metric" else 1))
        target = shifr.Target(lambda x: -(x * (gain if reader == "target" else 1)).square().sum(1), 2)
        smoothing = shifr.Blob((lambda cloud: gain[0] + 0) if reader == "bandwidth" else 1.0)
        flow = shifr.Flow(target, **{"damping": 1.0} | parts, metric=metric, smoothing=smoothing, backend=backend)
        solver = options.pop("solver", shifr.solvers.Torchdiffeq("rk4", 0.02))
        return shifr.solve(flow, START, END, solver, **options).final

    assert gap(run("auto"), run("torch")) < 1e-11


def test_a_part_in_python_costs_the_others_nothing(monkeypatch):
    gain, calls = torch.tensor([1.0, 0.5], dtype=torch.float64), []
    metric = types.SimpleNamespace(velocity=lambda cloud, v: v * gain)
    target = shifr.Target(lambda x: -(x * gain).square().sum(1), 2)
    flow = shifr.Flow(target, damping=lambda t: calls.append(t) or 1.0, metric=metric)
    causes = shifr.explain(flow, START, SOLVER).causes
    assert [name for name, cause in causes.items() if cause] == ["damping"]
    in_python, call = [], Executable._call_python
    monkeypatch.setattr(Executable, "_call_python", lambda *args: in_python.append(1) or call(*args))
    assert shifr.solve(flow, START, END, SOLVER).settings["loop"] == "compiled" and 50 <= len(in_python) < 60


def test_a_branch_that_is_first_taken_in_mid_run_may_have_effects():
    def run(backend):
        state = {"gain": 1.0}

        def drift(t, p):
            if (p.x[0] > 1.5).any() and (p.x[0] < 1.6).all():
                state["gain"] = 3.0
            return state["gain"] * torch.ones_like(p.x)

        return shifr.solve(shifr.System(drift, backend=backend), [[1.0, 1.0]], 1.0, Euler(0.02)).final

    assert gap(run("auto"), run("torch")) < 1e-12


def test_a_part_that_turns_to_python_in_mid_run_is_watched_from_then_on():
    def run(backend):
        state = {"gain": 1.0}

        def log_prob(x):
            if (x.mean() > 1).any():
                state["gain"] += 0.01
            return -(x - 3).square().sum(1)

        record = {"gain": lambda t, p: state["gain"] * p.x[0]}
        flow = shifr.Flow(shifr.Target(log_prob, 2), damping=lambda t: state["gain"] + 0 * t, backend=backend)
        return shifr.solve(flow, START, 3.0, Euler(0.03), record=record).records

    torch.testing.assert_close(run("auto"), run("torch"), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("state", "every", "compiled"),
    [
        (lambda: [1.0], 100, True),
        (lambda: [1.0], 5, False),
        (lambda: np.ones(1000), 1000, True),
        (lambda: np.ones(200_000), 1000, False),
        (lambda: [1.0] * 20_000, 1000, False),
        (lambda: pandas.Series([1.0]), 1000, False),
    ],
)
def test_between_steps_a_function_stays_machine_code_if_it_can_be_checked_and_seldom_changes(state, every, compiled):
    gain = state()
    run = shifr.Integrator(shifr.System(lambda t, p: -gain[0] * p.x), [1.0], 2.0, Euler(0.01))
    expected = 1.0
    for step in range(1, 201):
        run.step()
        expected *= 1 - 0.01 * gain[0]
        if step % every == 0:
            gain[0] += 0.1
    assert run._run.bursts.compilation.has_foreign_code == compiled and run.particles.x.item() == pytest.approx(
        expected
    )


def test_a_stepper_of_ones_own_stays_python_beside_a_part_that_does():
    solver = types.SimpleNamespace(dt=0.02, step=lambda field, t, y, dt: y + dt * field(t, y))
    assert shifr.explain(shifr.System(lambda t, p: -p.x), START, solver).causes["solver"] is None
    causes = shifr.explain(flow_of(damping=lambda t: math.exp(t)), START, solver).causes
    assert "could change what it reads" in causes["solver"]


def test_a_proxy_of_an_object_that_is_gone_harms_nothing():
    own = types.SimpleNamespace(rate=1.0, gone=weakref.proxy(Accumulator()), local=threading.local())
    own.local.gone, own.more = own.gone, [own.gone]
    assert cause_of(lambda t, p: -own.rate * p.x) is None
    for drift in (lambda t, p: -len(own.more) * p.x, lambda t, p: -math.cos(t) * own.rate * p.x):
        assert gap(solve(drift).final, solve(drift, "torch").final) < 1e-14


def test_a_target_of_ours_that_cannot_be_checked_is_compiled_once_beside_a_record_in_python(monkeypatch):
    target, rounds, guard = shifr.targets.Gaussian([0.0, 0.0], np.eye(2)), [], Compilation.guards_against_python
    target.table = np.ones(200_000)
    monkeypatch.setattr(Compilation, "guards_against_python", lambda *args: rounds.append(1) or guard(*args))
    causes = shifr.explain(shifr.Flow(target), START, SOLVER, record={"x": lambda t, p: p.x.numpy()[0]}).causes
    assert causes["target"] is None and len(rounds) == 1
