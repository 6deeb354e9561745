"""The points of chi2 that verdicts rest on."""

import numpy as np
import pytest
from scipy import stats

from jaxtdoa._solver.statistics import chi2_points


@pytest.mark.parametrize("tail", [1e-2, 1e-3, 1e-6, 1e-12])
def test_chi2_points_are_scipys(tail):
    np.testing.assert_allclose(chi2_points(5000, tail), stats.chi2.isf(tail, [1, *range(1, 5001)]), rtol=1e-9)
