"""Whole runs are drawn whose parts share ordinary Python state. Each must be the run of backend="torch"."""

import collections
import os
import random
import types

import numpy as np
import pytest
import torch

import shifr
from shifr.solvers import Euler, Torchdiffeq
from tests.solvers.integration.test_compilation import closure
from tests.support import gap, normal


def in_a_container(container, key):
    return lambda: container[key], lambda value: container.__setitem__(key, value)


def in_an_attribute(owner):
    owner.gain = 1.0
    return lambda: owner.gain, lambda value: setattr(owner, "gain", value)


def in_a_view():
    whole = torch.ones(3, dtype=torch.float64)
    part = whole[1:]
    return lambda: part, lambda value: whole.numpy().fill(value)


def in_a_delay_line():
    line = collections.deque([1.0] * 3, maxlen=3)
    return lambda: line[-1], line.appendleft


def in_a_layer():
    layer = torch.nn.PReLU(init=1.0).double().requires_grad_(False)
    return lambda: -layer(-torch.ones(1).double()), lambda value: layer.weight.data.fill_(value)


STATES = [
    lambda: in_a_container([1.0], 0),
    lambda: in_a_container({"gain": 1.0}, "gain"),
    lambda: in_a_container(np.ones(4), 2),
    lambda: in_a_container(torch.ones(2, dtype=torch.float64), 0),
    lambda: in_an_attribute(types.SimpleNamespace()),
    lambda: in_an_attribute(type("Model", (), {})()),
    lambda: in_an_attribute(type("Settings", (), {})),
    *(closure, in_a_view, in_a_delay_line, in_a_layer),
]
FORCES = [
    lambda t, p: p.x.mean(0) - p.x,
    lambda t, p: torch.sin(3 * t) - p.x**3,
    lambda t, p: (p.x - p.x[:, None]).tanh().mean(1) * (1 + (t > 0.3) + (t > 0.6)),
    lambda t, p: -p.x / (1 + p.x.abs().max().item()),
    lambda t, p: -p.x if (p.x < 0.8).any() else -2 * p.x,
    lambda t, p: -p.x * min(1.0, t),
]
SOLVERS = [Euler(1 / 64), Torchdiffeq("rk4", 1 / 48), Torchdiffeq("heun2", 1 / 64)]


def drawn_run(seed, backend):
    """With the calls that were made of the parts that have effects."""
    rng, calls = random.Random(seed), []
    states = [rng.choice(STATES)() for _ in range(2)]

    def part(name, function, may_write=True):
        """It reads one state, and may write one: never, from some time on, or at each call."""
        read, write = rng.choice(states)[0], rng.choice(states)[1]
        since = rng.choice([None, None, 0.0, rng.uniform(0.2, 0.8)]) if may_write else None
        if since is None:
            return lambda t, *args: function(read, t, *args)

        def with_effects(t, *args):
            calls.append(name)
            if t >= since:
                write(1 + t / 2)
            return function(read, t, *args)

        return with_effects

    force, solver, level = rng.choice(FORCES), rng.choice(SOLVERS), rng.uniform(0.2, 0.9)
    drift = part("drift", lambda read, t, p: read() * force(t, p), rng.random() < 0.3)
    noisy = solver is SOLVERS[0] and rng.random() < 0.5
    noise = part("noise", lambda read, t, p, dW: 0.1 * read() * dW) if noisy else None
    action = part("action", lambda read, t, p: shifr.Particles(p.x * read() + 0.1))
    options = {
        "record": {"mean": part("record", lambda read, t, p: (read() * p.x).mean())},
        "events": shifr.Event(part("condition", lambda read, t, p: t - level + 0 * read(), False), action),
        "callback": part("callback", lambda read, t, p: None),
        "save_at": [rng.uniform(0, 1)],
    }
    chosen = {name: option for name, option in options.items() if rng.random() < 0.7}
    return shifr.solve(shifr.System(drift, noise, backend=backend), normal(5, 2), 1.0, solver, **chosen), calls


@pytest.mark.parametrize("seed", range(int(os.environ.get("SHIFR_RUNS", "24"))))
def test_a_drawn_run_is_that_of_plain_torch(seed, monkeypatch):
    monkeypatch.setenv("SHIFR_AUDIT", "0")
    (ours, our_calls), (plain, calls) = (drawn_run(seed, backend) for backend in ("auto", "torch"))
    assert ours.settings["backend"] == "compiled" and ours.times == plain.times and our_calls == calls
    assert max(map(gap, ours.states, plain.states)) < 1e-9 and len(ours.events) == len(plain.events)
    torch.testing.assert_close(ours.records, plain.records, rtol=0, atol=1e-9)
