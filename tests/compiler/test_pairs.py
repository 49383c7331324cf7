"""Arrays over all pairs, and over all rows of data, from plain torch."""

import random

import numpy as np
import pytest
import torch

from shifr.compiler.plan import bands, schedule
from shifr.compiler.record import stand_ins
from tests.compiler.support import assert_all_agree, machine_code, with_gradient
from tests.support import normal

DRAWS = normal(301, 2, seed=5)


def squares(a, b):
    return (a[:, None] - b).square().sum(-1)


def without_diagonal(x):
    distances = squares(x, x)
    distances.fill_diagonal_(1.0)
    return -distances.log().mean()


OBJECTIVES = {
    "broadcasting": lambda x: (-squares(x, x)).exp().mean() - 2 * (-squares(x, DRAWS)).exp().mean(0).square().sum(),
    "cdist": lambda x: 2 * torch.cdist(x, DRAWS).mean() - torch.cdist(x, x + 0.1).mean(),
    "product": lambda x: (x @ x.T).tanh().softmax(0).square().mean(),
    "two passes": lambda x: (-squares(x, x)).exp().mean(1).log().mean(),
    "identity": lambda x: (squares(x, x) + torch.eye(len(x))).pow(-0.3).mean(),
    "diagonal": without_diagonal,
    "triangle": lambda x: (x[:, None] - 2 * x).abs().sum(-1).triu(1).mean(),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_sums_over_pairs_and_their_gradients_need_no_array_over_pairs(name, monkeypatch):
    count, function = 531, with_gradient(OBJECTIVES[name])
    x = normal(count, 2)
    monkeypatch.setattr(stand_ins, "MOST_PAIRS", 10**7 if list(OBJECTIVES).index(name) % 2 else 10**4)
    executable = machine_code(function, x)
    for ours, theirs in zip(executable.run([x]), function(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    table = executable.program.table
    assert sum(slot.size for slot in table.slots if type(slot).__name__ == "Buffer") < 8 * count * 400


def test_a_recording_of_many_particles_computes_no_array_over_pairs():
    """Each would take 160 GB."""
    assert machine_code(with_gradient(OBJECTIVES["identity"]), normal(100_000, 2)).program.table.scratch < 2**24


@pytest.mark.parametrize("rows", [160, 331])
def test_a_model_takes_its_rows_in_bands(rows):
    inputs, labels = normal(rows, 3, seed=1), normal(rows, seed=2)

    def log_prob(x):
        hidden = (x[:, :15].reshape(-1, 5, 3) @ inputs.T).tanh()
        logits = (x[:, None, 15:] @ hidden)[:, 0]
        return (labels * logits.log_softmax(1) - torch.nn.functional.softplus(logits)).sum(1) + logits.mean(0).amax()

    assert_all_agree(with_gradient(log_prob), normal(37, 20), normal(37, 20, seed=3))
    found = [
        band for stage, _ in machine_code(with_gradient(log_prob), normal(37, 20)).program._stages for band in stage
    ]
    assert any(band.short and band.rows == rows for band in found)


def random_formula(seed, count):
    """It passes between rows for each particle, arrays over pairs, and arrays against data."""
    pick, data = random.Random(seed).choice, normal(random.Random(seed).choice([40, 131, count]), 3, seed=seed)
    makers = [
        lambda x, y: squares(x, y),
        lambda x, y: x @ y.T,
        lambda x, y: (x[:, None] * y.flip(1) + x[:, None]).sin().sum(2),
        lambda x, y: (y[:, None] - x).cos().prod(2).T,
        lambda x, y: ((x[:, None] - y).reshape(-1, 3) @ data[:3].to(x)).square().mean(1).view(len(x), -1),
        lambda x, y: torch.cat([x[:, None] - y, (x[:, None] + y)[..., :1]], 2).logsumexp(2),
    ]
    changes = [
        *(torch.tanh, lambda a: a.softmax(0), lambda a: a.softmax(1), lambda a: a - a.mean(0), lambda a: a.triu(2)),
        *(lambda a: a / a.abs().amax(), lambda a: a.cumsum(1) / 9, lambda a: a.flip(1), lambda a: a * a[:, 3:4]),
        lambda a: a - 2 * a.T if len(a) == a.shape[1] else a * a[5],
        lambda a: a * a.diagonal().sum(),
    ]
    enders = [
        lambda a, x, y: a @ y / 9,
        lambda a, x, y: x * a.amin(1, keepdim=True),
        lambda a, x, y: x + (a.T @ x).sin().mean(0),
        lambda a, x, y: (a[:, :, None] * (x[:, None] - y)).mean(1),
        lambda a, x, y: x * (a @ a.sum(0).cos())[:, None],
    ]
    rounds = [(pick(makers), pick([0, 0, 1]), pick(changes), pick(changes), pick(enders)) for _ in range(2)]

    def formula(x):
        for make, against_data, first, second, end in rounds:
            y = data.to(x) if against_data else x
            x = (x + end(second(first(make(x, y))), x, y) / 4).sin()
        return x.square().sum(1)

    return formula


@pytest.mark.parametrize("seed", [0, 1, 5, 169])
def test_random_formulas_over_pairs(seed, monkeypatch):
    """In the last, the gradient of a maximum looks for it in the transposed formula."""
    monkeypatch.setattr(bands, "_LONG", 30)
    monkeypatch.setattr(schedule, "_WORTH_REPEATING", 100 if seed % 3 else 10**6)
    count = (37, 83, 96)[seed // 3 % 3]
    function = with_gradient(random_formula(seed, count))
    assert_all_agree(function, normal(count, 3), normal(count, 3, seed=8), 1e-8)
