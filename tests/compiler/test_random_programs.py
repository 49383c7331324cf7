"""Seeded random torch programs: eager torch, the interpreter and the machine code agree in value and gradient."""

import os
import random

import pytest
import torch

from shifr.compiler.watch.watcher import Watcher
from tests.compiler.support import assert_all_agree, with_gradient
from tests.support import normal

SMOOTH = (torch.sin, torch.tanh, torch.sigmoid, torch.abs, torch.neg, torch.nn.functional.softplus, torch.atan)
BINARY = (torch.add, torch.sub, torch.mul, torch.maximum, torch.logaddexp, lambda a, b: a / (1 + b * b))


def constant(rng, *shape):
    return normal(*shape, seed=rng.randrange(1000)) if shape else normal(1, seed=rng.randrange(1000))[0]


def fitted(rng, a, others):
    """Something that broadcasts against a."""
    for other in rng.sample(others, len(others)):
        if other.ndim <= a.ndim and all(m in (1, n) for m, n in zip(other.shape[::-1], a.shape[::-1], strict=False)):
            return other
    return constant(rng, *a.shape[1:]).to(a)


def written(rng, a, axis, others):
    b, part = a.clone(), (slice(None),) * axis + (slice(rng.randrange(a.shape[axis]), None, rng.randint(1, 2)),)
    b[part] += fitted(rng, b[part], others).sin()
    return b


def places(rng, a, axis, count):
    return torch.tensor([rng.randrange(a.shape[axis]) for _ in range(count)])


def unflattened(rng, a):
    return a.reshape(rng.choice([k for k in range(1, a.numel() + 1) if a.numel() % k == 0]), -1)


STEPS = (
    lambda rng, a, axis, others: rng.choice(SMOOTH)(a),
    lambda rng, a, axis, others: rng.choice(BINARY)(a, fitted(rng, a, others)),
    lambda rng, a, axis, others: rng.choice(BINARY)(fitted(rng, a, others) * rng.uniform(-2, 2), a),
    lambda rng, a, axis, others: torch.where(a > 0.1234, a, fitted(rng, a, others)),
    lambda rng, a, axis, others: rng.choice([torch.sum, torch.mean, torch.amax, torch.logsumexp])(a, axis, True),
    lambda rng, a, axis, others: a.sum(axis) if a.ndim > 1 else a,
    lambda rng, a, axis, others: a.transpose(axis, rng.randrange(a.ndim)),
    lambda rng, a, axis, others: a.flatten(rng.randint(0, axis), axis),
    lambda rng, a, axis, others: unflattened(rng, a),
    lambda rng, a, axis, others: a.narrow(axis, rng.randrange(a.shape[axis]), 1),
    lambda rng, a, axis, others: a[(slice(None),) * axis + (slice(rng.randrange(a.shape[axis]), None, 2),)],
    lambda rng, a, axis, others: a.flip(axis).roll(rng.randint(-2, 2), axis),
    lambda rng, a, axis, others: torch.cat([a, a.cos().narrow(axis, 0, 1)], axis),
    lambda rng, a, axis, others: torch.cat([a.ravel(), rng.choice(others).ravel()]).tanh()[: a.numel()].view(a.shape),
    lambda rng, a, axis, others: a.unsqueeze(axis) - a.unsqueeze(axis + 1).sin() if a.numel() < 100 else a,
    lambda rng, a, axis, others: a @ constant(rng, a.shape[-1], rng.randint(1, 9)).to(a) / 3,
    lambda rng, a, axis, others: a.mT.tanh() @ a / 3 if a.ndim > 1 and a.shape[-1] < 30 else a,
    lambda rng, a, axis, others: a.cumsum(axis).softmax(axis),
    lambda rng, a, axis, others: a.index_select(axis, places(rng, a, axis, rng.randint(1, 7))),
    lambda rng, a, axis, others: a.index_add(axis, places(rng, a, axis, a.shape[axis]), a.sin()),
    lambda rng, a, axis, others: a.gather(axis, (a > 0.1234).long() * (a.shape[axis] - 1)),
    written,
)


def program(seed):
    def function(x):
        rng, values = random.Random(seed), [x]
        for step in [rng.choice(STEPS) for _ in range(12)]:
            a = rng.choice(values[-3:])
            values.append(step(rng, a, rng.randrange(a.ndim), values))
        return sum((value * constant(rng, *value.shape).to(x)).mean() for value in values[-4:])

    return function


@pytest.mark.parametrize("seed", range(int(os.environ.get("SHIFR_PROGRAMS", "30"))))
def test_a_random_program(seed, monkeypatch):
    monkeypatch.setattr(Watcher, "_on_call", lambda *_: None)  # it chooses by Python's `random`
    rng = random.Random(seed)
    count, dim, single = rng.choice([2, 3, 8, 11, 19]), rng.choice([1, 2, 3, 8]), seed % 5 == 4
    first, second = (normal(count, dim, seed=seed + k).to(torch.float32 if single else torch.float64) for k in (0, 1))
    assert_all_agree(with_gradient(program(seed)), first, second, 1e-3 if single else 1e-9)
