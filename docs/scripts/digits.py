"""Particles, one trained network and an ensemble, on scikit-learn's digits (by E. Alpaydin, from UCI)."""

import time

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import shifr
from shifr.solvers import BAOAB, Optimizer

images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
images, count, steps = images.float() / 16, 16, 4000
network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


class Alone:
    """No smoothing, so each particle is a network that is trained by itself."""

    def variation(self, cloud):
        return -cloud.density.log_prob, -cloud.density.score


def log_likelihood(logits, labels):
    return -nn.functional.cross_entropy(logits, labels, reduction="none")


def held_out(target, x, rows):
    """The log likelihood a row of the particles' mean prediction, and its accuracy."""
    chances = target.predict(x, images[rows]).softmax(2).mean(0)
    return chances[range(len(rows)), labels[rows]].log().mean(), (chances.argmax(1) == labels[rows]).float().mean()


results: dict[str, list] = {}
for seed in range(5):
    test, train = torch.from_numpy(np.random.default_rng(seed).permutation(len(labels))).tensor_split([360])
    target = shifr.targets.TorchModule(network, (images[train], labels[train]), log_likelihood, batch_size=128)
    runs = {
        "ensemble": (shifr.Flow(target, smoothing=Alone()), Optimizer("adam", 0.003)),
        "SVGD": (shifr.Flow(target, shifr.Stein(), None), Optimizer("adam", 0.003)),
        "Langevin": (shifr.Flow(target, smoothing=shifr.Langevin(), damping=10.0), BAOAB(0.003)),
    }
    for name, (flow, solver) in runs.items():
        began = time.perf_counter()
        x = shifr.solve(flow, target.initial(count, seed), steps * solver.dt, solver, seed=seed).final.x
        results.setdefault(name, []).append([*held_out(target, x, test), time.perf_counter() - began])
        if name == "ensemble":
            results.setdefault("one network", []).append([*held_out(target, x[:1], test), np.nan])

for name, rows in results.items():
    print(name, np.mean(rows, 0).round(3), "±", (np.std(rows, 0, ddof=1) / 5**0.5).round(3))
