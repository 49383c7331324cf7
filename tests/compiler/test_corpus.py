"""Every density of the corpus compiles, and is right in value and gradient."""

import pytest

from tests.compiler.corpus import DENSITIES, DIM
from tests.compiler.support import assert_all_agree, with_gradient
from tests.support import normal


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_and_its_score(name):
    assert_all_agree(with_gradient(DENSITIES[name]), normal(11, DIM), 1.3 * normal(11, DIM, seed=5))
