import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist, squareform

import shifr
from shifr.pairwise import CompiledPairs, Gram, Workspace
from tests.support import flow_of, moving, normal


@pytest.mark.parametrize("count", [2, 3, 31, 32, 33, 100, 259])
@pytest.mark.parametrize("ties", [False, True])
def test_bandwidths_agree_with_scipy(count, ties):
    x = normal(count, 3).round(decimals=0 if ties else 12)
    pairs, squares = CompiledPairs(x, Workspace()), pdist(x, "sqeuclidean")
    assert pairs.median() == pytest.approx(np.median(squares), rel=1e-12)
    assert pairs.nearest() == pytest.approx(np.sort(squareform(squares))[:, 1].mean(), rel=1e-12)


def test_the_exponential_is_right_to_rounding():
    x = torch.linspace(0, 20, 200, dtype=torch.float64)[:, None]
    found = Gram(CompiledPairs(x, Workspace()), shifr.RBF(), 1.0).sum(torch.eye(200))
    np.testing.assert_allclose(found, torch.exp(-((x - x.T) ** 2)), rtol=1e-12)


@pytest.mark.parametrize("kernel", [shifr.RBF(), shifr.IMQ()])
def test_a_nan_is_not_lost(kernel):
    x = normal(40, 3)
    x[17, 1] = np.nan
    assert Gram(CompiledPairs(x, Workspace()), kernel, 1.0).sum(torch.ones(40)).isnan().all()


def test_results_do_not_depend_on_the_number_of_threads():
    flow = flow_of(shifr.targets.CorrelatedGaussian(40), metric=shifr.Stein(), smoothing=shifr.Blob())
    y = flow.pack(moving(300, 40))
    alone = flow(0, y)
    torch.set_num_threads(2)
    try:
        assert torch.equal(flow(0, y), alone)
    finally:
        torch.set_num_threads(1)
