"""The critical value of a 95% interval."""

import numpy as np
import pytest
from scipy import stats

from epijax.jobs.fit.estimate.loss_scale import LossScale


@pytest.mark.parametrize("freedom", [1, 2, 12, 300, 10**6, np.inf])
def test_it_is_students_quantile(freedom):
    expected = stats.t.ppf(0.975, freedom)
    assert LossScale(True, freedom, 0).critical_value == pytest.approx(expected, 1e-6)


def test_there_is_none_without_degrees_of_freedom():
    assert np.isnan(LossScale(True, 0, 0).critical_value)
