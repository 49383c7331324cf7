import math

import numpy as np
import pytest
import torch
from scipy import integrate

import shifr

pytestmark = pytest.mark.filterwarnings("error::shifr.ShifrWarning")
RNG = np.random.default_rng(5)
LAYOUTS = {
    "a grid": (4.0 * np.mgrid[-2:3, -2:3].reshape(2, -1).T, np.full(25, 0.3), np.ones(25)),
    "scattered": (RNG.uniform(-40, 40, (40, 2)), np.full(40, 1.3), np.ones(40)),
    "20 dimensions": (4 * RNG.normal(size=(5, 20)), np.array([1, 1, 0.7, 1.3, 1]), np.arange(1.0, 6)),
    "off the origin": (50 + 8 * RNG.normal(size=(10, 4)), RNG.uniform(0.4, 1.5, 10), RNG.uniform(1, 4, 10)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_masses_and_the_evidence_of_a_mixture(layout):
    means, deviations, masses = map(torch.tensor, LAYOUTS[layout])

    def parts(x):
        return masses.log() + torch.distributions.Normal(means, deviations[:, None]).log_prob(x[:, None]).sum(-1)

    posterior = shifr.fit(shifr.Target(lambda x: parts(x).logsumexp(1), means.shape[1]))
    found = parts(posterior.draws(10_000)["x"]).softmax(1).mean(0)
    assert (found - masses / masses.sum()).abs().sum() / 2 < 0.08
    value, error = posterior.log_evidence
    assert abs(value - masses.sum().log()) < 4 * error < 0.1


def test_a_product_of_wells_with_too_many_modes_to_list():
    def well(x):
        return -(x**4) + 6 * x**2 + x / 2

    left, right = (integrate.quad(lambda x: math.exp(well(x)), *ends)[0] for ends in ((-5, 0), (0, 5)))
    posterior = shifr.fit(shifr.Target(lambda x: well(x).sum(1), 8))
    assert ((posterior.draws()["x"] > 0).double().mean(0) - right / (left + right)).abs().max() < 0.04
    value, error = posterior.log_evidence
    assert abs(value - 8 * math.log(left + right)) < 4 * error < 0.3


def test_a_periodic_density_is_not_passed_off():
    with pytest.raises((shifr.ShifrWarning, shifr.ShifrError), match=r"periodic|improper"):
        shifr.fit(shifr.Target(lambda x: 8 * x.cos().sum(1), 1))
