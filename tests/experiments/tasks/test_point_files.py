import warnings

import numpy as np
import pandas
import pytest

from shifr.experiments.tasks.point_files import read_points
from tests.support import normal


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_default_header_of_pandas_is_no_particle(dim, index, tmp_path):
    points = normal(12, dim).numpy()
    pandas.DataFrame(points).to_csv(tmp_path / "start.csv", index=index)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_allclose(read_points(str(tmp_path / "start.csv"), dim).x, points)
    assert len(caught) == (not index)  # without the index, that row could also be a point


def test_a_first_point_written_with_decimals_is_kept(tmp_path):
    (tmp_path / "start.csv").write_text("0.0,1.0\n2.5,3.5\n")
    assert read_points(str(tmp_path / "start.csv"), 2).x.tolist() == [[0, 1], [2.5, 3.5]]
