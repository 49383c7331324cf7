"""The posterior of a module, against autograd on the module itself."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data

import shifr
from shifr.errors import ArgumentError
from shifr.targets import TorchModule
from tests.support import gap, normal

INPUTS, LABELS = normal(12, 1, 6, 6).float(), torch.arange(12) % 3


def categorical(logits, labels):
    return -nn.functional.cross_entropy(logits, labels, reduction="none")


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = nn.Linear(36, 3), nn.Linear(3, 3), nn.Linear(3, 3)
        self.third.weight = self.second.weight
        self.first.bias.requires_grad_(False)

    def forward(self, images):
        return self.third(self.second(self.first(images.flatten(1)).tanh()).tanh())


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTM(6, 3, batch_first=True)

    def forward(self, images):
        return self.cell(images[:, 0])[0][:, -1]


def convolutional():
    return nn.Sequential(
        *(
            nn.Conv2d(1, 2, 3),
            nn.BatchNorm2d(2),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Dropout(),
            nn.Flatten(),
            nn.Linear(8, 3),
        )
    )


@pytest.mark.parametrize("build", [Tied, convolutional, Recurrent])
def test_the_density_and_its_score_are_those_of_the_module_itself(build):
    module = build()
    before, state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    target = TorchModule(module, (INPUTS, LABELS), categorical, prior_std=2.0)
    x = target.initial(3).double()
    assert module.training and torch.equal(state, torch.get_rng_state())
    own = copy.deepcopy(module).double().eval()
    free = [parameter for parameter in own.parameters() if parameter.requires_grad]
    for row, value, score, logits in zip(
        x, target.log_prob(x), target.score(x), target.predict(x, INPUTS), strict=True
    ):
        nn.utils.vector_to_parameters(row, free)
        total = categorical(own(INPUTS.double()), LABELS).sum() - sum(p.square().sum() for p in free) / 8
        np.testing.assert_allclose(value, total.detach())
        np.testing.assert_allclose(score, nn.utils.parameters_to_vector(torch.autograd.grad(total, free)), atol=1e-12)
        np.testing.assert_allclose(logits, own(INPUTS.double()).detach(), atol=1e-12)
    assert all(torch.equal(value, module.state_dict()[name]) for name, value in before.items())


@pytest.mark.parametrize("build", [Tied, convolutional])
def test_a_run_on_minibatches_is_compiled_and_resumes_exactly(build, tmp_path):
    loader = data.DataLoader(data.TensorDataset(INPUTS, LABELS), batch_size=5, shuffle=True, drop_last=True)
    target = TorchModule(build(), loader, categorical)
    start, flow = target.initial(6).double(), shifr.Flow(target, shifr.Stein(), None)
    assert not any(shifr.explain(flow, start, shifr.solvers.Optimizer("adam", 0.01)).causes.values())

    def run(**options):
        return shifr.gad_pvi("SVGD", target, start, 40, solver="adam", seed=3, **options).final

    run(checkpoint=tmp_path / "c.npz", callback=lambda t, _: t > 0.1)
    assert gap(run(checkpoint=tmp_path / "c.npz"), run()) == 0
    assert gap(run(backend="torch"), run()) < 1e-8


def test_every_form_of_data_gives_the_same_target_and_minibatches_are_unbiased():
    module, dataset = Tied(), data.TensorDataset(INPUTS, LABELS)
    loader = data.DataLoader(dataset, 4, sampler=data.SubsetRandomSampler(range(11, -1, -1)))
    targets = [
        TorchModule(module, given, categorical) for given in (loader, dataset, (INPUTS.numpy(), LABELS.tolist()))
    ]
    x = targets[0].initial(2).double()
    assert [target.batch_size for target in targets] == [4, 12, 12]
    parts = torch.stack([targets[0]._on(rows).log_prob(x) for rows in torch.arange(12).split(4)])
    for target in targets:
        np.testing.assert_allclose(target.log_prob(x), parts.mean(0))


def test_initial_draws_as_the_layers_do_and_predict_joins_its_blocks():
    target = TorchModule(nn.Linear(4, 1), (normal(5, 4), normal(5, 1)), lambda f, y: -((f - y) ** 2))
    x, inputs = target.initial(400, seed=1), normal(300, 4).float()
    assert x.abs().max() <= 0.5 and x.std(0).mean() == pytest.approx(0.5 / 3**0.5, rel=0.05)
    assert torch.equal(x[:7], target.initial(7, seed=1)) and not torch.equal(x[:7], target.initial(7))
    np.testing.assert_allclose(target.predict(x[:40], inputs)[..., 0], x[:40, :4] @ inputs.T + x[:40, 4:], atol=1e-6)


@pytest.mark.parametrize(
    ("given", "likelihood", "words"),
    [
        ((normal(5, 4), normal(5)), lambda f, y: -((f - y) ** 2), r"shape \(3, 3\)"),
        ((normal(5, 4), normal(5, 1)), nn.functional.mse_loss, "one number a row"),
        ((normal(5, 3), normal(5, 1)), torch.sub, "The module failed"),
        ((normal(5, 4), normal(4, 1)), torch.sub, "same number of rows"),
        ((normal(5, 4).log(), normal(5, 1)), torch.sub, "inputs must be finite"),
        (normal(5, 4), torch.sub, "must be a pair"),
        (data.DataLoader([(0, 0)] * 2, sampler=data.WeightedRandomSampler([1, 2], 2)), torch.sub, "unevenly"),
    ],
)
def test_mistakes_are_named(given, likelihood, words):
    with pytest.raises(ArgumentError, match=words):
        TorchModule(nn.Linear(4, 1), given, likelihood)
