"""A module of one's own beside the built-in network, on the same splits of Concrete. It needs SHIFR_DATA."""

import numpy as np
import torch
from torch import nn

import shifr
from shifr.experiments.runs import Run
from shifr.experiments.tasks import Problem


class Network(nn.Module):
    """It gives a mean, and the logarithm of the noise's deviation, which is a weight like the others."""

    def __init__(self):
        super().__init__()
        self.mean = nn.Sequential(nn.Linear(8, 50), nn.ReLU(), nn.Linear(50, 1))
        self.log_noise = nn.Parameter(torch.zeros(()))

    def forward(self, inputs):
        return self.mean(inputs)[:, 0], self.log_noise.expand(len(inputs))


def log_likelihood(predicted, outputs):
    mean, log_noise = predicted
    return -0.5 * ((outputs - mean) / log_noise.exp()) ** 2 - log_noise


problem, errors = Problem("bnn", data="concrete"), []
for seed in range(5):
    task = problem.load(seed)
    x, y, train, test = task.table.x, task.table.y, task.training, task.held_out
    inputs, outputs = ((values - values[train].mean(0)) / values[train].std(0) for values in (x, y))
    target = shifr.targets.TorchModule(Network(), (inputs[train], outputs[train]), log_likelihood, batch_size=128)
    final = shifr.gad_pvi(
        "SVGD", target, target.initial(32, seed), 10_000, eta_pos=1e-3, solver="adam", seed=seed
    ).final
    predicted = target.predict(final, inputs[test])[0].mean(0).numpy()
    own = y[train].std() * np.sqrt(np.mean((predicted - outputs[test]) ** 2))
    errors.append([own, Run.of(problem, particles=32, seed=seed).execute().results["rmse"]])
print("RMSE of your own module, and of the built-in network:", np.round(errors, 2).T, np.mean(errors, 0).round(2))
