"""The time, a step's size and the result of .item() mean the same in short runs, in long ones and in plain torch."""

import copy
import json
import math
import pickle

import numpy as np
import pytest
import torch

import shifr
from shifr import compiler
from shifr.solvers import Euler, Torchdiffeq
from tests.support import gap, normal

START = normal(4, 2)


def shifted(t):
    t += 1
    return 3 / t


#: Each gives what it gives for a plain float.
AS_FLOATS = {
    "truths add up": lambda t: 0.5 ** ((t > 0.3) + (t > 0.6)),
    "truths as masks": lambda t: torch.where(torch.as_tensor(t > 0.3), 1.0, 2.0),
    "a list of truths": lambda t: (~torch.tensor([t > 0.5, True])).sum(),
    "truths combine": lambda t: 1 + ((t > 0.3) & (t < 0.6)) - ((t > 0.8) | False),
    "immutable": lambda t: shifted(t) + t,
    "remainders": lambda t: (t - 0.51) % 0.3 + (t - 0.51) // 0.3 + abs(-t) + 2**t,
    "whole numbers": lambda t: math.floor(3.1 * t) + math.ceil(2.1 * t) + round(4.1 * t),
    "is a float": lambda t: 1.0 if isinstance(t, float) and not torch.is_tensor(t) else 2.0,
    "NumPy": lambda t: np.sin(np.float64(2) * t) + np.exp(-t) * np.maximum(t, 0.5),
    "NumPy's precision": lambda t: torch.tensor(np.sin(t)) + (np.cos(t) > 0.7) * t,
    "default precision": lambda t: torch.tensor(t) + torch.as_tensor([t, 1])[0],
    "given precision": lambda t: torch.tensor([[t, 1], [2, -t]], dtype=torch.float64).det(),
    "beside integers": lambda t: (torch.arange(3) * t).sum() + torch.tensor(3.0) * t,
    "as a bound": lambda t: torch.ones(2, dtype=torch.float64).clamp(max=t).sum(),
    "distribution": lambda t: torch.distributions.Normal(t, 1.0).log_prob(torch.tensor(0.3)),
}
#: Each needs what a plain float lacks, and has its meaning in `math`.
AS_TENSORS = {
    "function": (lambda t: torch.sin(2 * math.pi * t), lambda t: math.sin(2 * math.pi * t)),
    "two arguments": (lambda t: torch.atan2(t, 1 + t), lambda t: math.atan2(t, 1 + t)),
    "list": (lambda t: torch.stack([t, -t / 2]).sum(), lambda t: t / 2),
    "switch": (lambda t: torch.where((t > 0.5) & (t < 0.9), 1.0, -2.0), lambda t: 1.0 if 0.5 < t < 0.9 else -2.0),
    "method": (lambda t: (-t).exp(), lambda t: math.exp(-t)),
}


def by_hand(forcing, steps):
    x = START.clone()
    for k in range(steps):
        x = x + (float(forcing(k * (1 / steps))) - x) / steps
    return x


@pytest.mark.parametrize("name", [*AS_FLOATS, *AS_TENSORS])
def test_the_time_has_one_meaning(name):
    forcing, meaning = AS_TENSORS.get(name) or [AS_FLOATS[name]] * 2
    system = shifr.System(lambda t, p: forcing(t) - p.x)
    assert shifr.explain(system, START, Euler(0.01)).causes["drift"] is None
    for steps in (7, 47):
        found = shifr.solve(system, START, 1.0, Euler(1 / steps)).final.x
        torch.testing.assert_close(found, by_hand(meaning, steps), rtol=0, atol=1e-7 if "distr" in name else 1e-12)


@pytest.mark.parametrize(
    "solver", [None, "tr-bdf2", "chebyshev", Torchdiffeq("rk4", 0.1), shifr.solvers.ImplicitEuler(0.01), Euler(0.01)]
)
def test_every_part_and_solver_is_given_a_time_that_torch_accepts(solver):
    def wave(t, *_):
        return 1 + torch.sin(t) * math.cos(0) / 2

    system = shifr.System(lambda t, p: -wave(t) * p.x)
    event = shifr.Event(lambda t, p: torch.cos(t) - 0.8, lambda t, p: shifr.Particles(p.x * wave(t) / wave(t)))
    found = shifr.solve(system, [1.0], 1.0, solver, record={"wave": wave}, events=event, callback=wave)
    assert found.final.x.item() == pytest.approx(math.exp(-1 - (1 - math.cos(1)) / 2), abs=0.01) and found.events
    target = shifr.targets.Annealed(shifr.targets.Gaussian([0.0], [[1.0]]), lambda t: wave(t) / 2)
    flow = shifr.Flow(target, smoothing=shifr.Blob(lambda cloud: wave(cloud.t)), reaction=shifr.Reweight(wave))
    assert shifr.solve(flow, [0.0, 1.0], 0.5, solver).status == "finished"


def test_a_step_size_and_an_item_behave_as_floats():
    class Heun:
        dt, rtol, atol, order = None, 1e-6, 1e-8, 2

        def step(self, field, t, y, dt):
            half = dt
            half /= 2
            first = field(t, y)
            second = field(t + dt, y + torch.abs(dt) * first)
            return shifr.solvers.Step(y + half * (first + second), half * (second - first))

    def drift(t, p):
        size = same = p.x.abs().max().item()
        size += 1
        return -p.x * ((size > 0) + (same > 0)) * same / size

    systems = [shifr.System(drift, backend=backend) for backend in ("auto", "torch")]
    assert set(shifr.explain(systems[0], START, Heun()).causes.values()) == {None}
    assert gap(*(shifr.solve(system, START, 1.0, Heun()).final for system in systems)) < 1e-10


def test_the_time_may_fill_a_tensor():
    """An old torch takes only Python's own numbers there, and the drift then stays Python."""
    system = shifr.System(lambda t, p: torch.full((2,), t) + torch.full_like(p.x, t) - p.x)
    assert shifr.explain(system, START, Euler(0.01)).causes["drift"] is None or torch.__version__ < "2.10"
    expected = by_hand(lambda t: float(np.float32(t)) + t, 47)
    torch.testing.assert_close(shifr.solve(system, START, 1.0, Euler(1 / 47)).final.x, expected, rtol=0, atol=1e-12)


def test_a_division_by_zero_raises_in_machine_code_too():
    system = shifr.System(lambda t, p: torch.tanh(p.x * (1 / (t - 0.5))))
    with pytest.raises(shifr.ShifrError, match="ZeroDivisionError") as caught:
        shifr.solve(system, START, 1.0, Euler(1 / 64))
    assert caught.value.partial.times == [0.5] and caught.value.partial.settings["loop"] == "compiled"


def test_outside_torch_it_is_an_ordinary_float():
    t = compiler.for_user(0.25)
    assert (repr(t), f"{t:.1f}", json.dumps(t), {0.25: 1}[t], repr(t > 0)) == ("0.25", "0.2", "0.25", 1, "True")
    assert type(pickle.loads(pickle.dumps(t))) is type(copy.deepcopy(t)) is float and isinstance(t > 0, bool)
    assert (np.ones(2, np.float32) * t).dtype == np.float32 and (np.ones(2, bool) & (t > 0)).dtype == bool
    assert np.array([t > 0, t > 1]).dtype == bool and [5, 7][t > 0] == 7 and sum([t > 0, t > 0]) == 2
    assert (lambda: t > 0)() is True
    assert np.clip(t, 0, 0.1) == 0.1 and np.where(t > 0, 1, 2) == 1 and np.interp(t, [0, 1], [0, 4]) == 1
    assert shifr.solve(shifr.System(lambda t, p: p.x), [1.0], 9.0, Euler(0.5), callback=lambda t, p: t > 1).times == [
        1.5
    ]
