"""R0 and equilibria of generated models, against a next-generation matrix and SciPy's roots."""

import warnings

import numpy as np
import pytest

import epijax
from tests.support.endemic_models import generate


def check_generated_model(seed, runs, *, in_python=False):
    """Return the counts of equilibria and the share vouched for, having checked each run."""
    model = generate(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = epijax.run(model.spec(runs, in_python=in_python))
    vouched = data.endemic_complete.values == 1
    assert ["cannot vouch" in str(each.message) for each in caught] == [True] * (not vouched.all())
    if len(model.infected) == 1:
        assert vouched.all()
    states = data[[f"{name}_endemic" for name in model.initial]].to_dataarray().values
    for run in range(runs):
        values = {name: data[name].values[run] for name in model.ranges}
        assert data.r0.values[run] == pytest.approx(model.r0(values), rel=1e-7), values
        found = states[:, run, : int(data.endemic_count.values[run])].T
        alike = np.isclose(found[:, None], found, rtol=1e-5, atol=1e-9 * model.size).all(axis=2)
        assert alike.sum() == len(found)
        for y, stable in zip(found, data.endemic_stable.values[run], strict=False):
            assert model.is_equilibrium(y, values), (values, y)
            growth = np.linalg.eigvals(model.jacobian(y, values)).real
            assert stable == (growth.max() < 1e-10), (values, y)
        for y in model.equilibria(values, starts=20):
            close = np.isclose(found, y, rtol=1e-5, atol=1e-8 * model.size)
            assert close.all(axis=1).any(), (values, y, found)
    return set(data.endemic_count.values.tolist()), vouched.mean()


def test_a_generated_model_with_imports_and_up_to_three_equilibria():
    assert check_generated_model(13, 32) == ({1, 3}, 1)


@pytest.mark.slow
def test_a_generated_model_as_a_python_field():
    assert check_generated_model(13, 32, in_python=True) == ({1, 3}, 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 17, 28])
def test_generated_models(seed):
    assert max(check_generated_model(seed, 32)[0]) >= 1
