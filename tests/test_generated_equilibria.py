"""R0 and equilibria of generated models, against a next-generation matrix and SciPy's roots."""

import warnings

import numpy as np
import pytest

import epijax
from tests.endemic_models import generate


def check(seed, runs, *, in_python=False):
    """Return the counts of equilibria, having checked each run of the model."""
    model = generate(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = epijax.run(model.spec(runs, in_python=in_python))
    assert ["cannot vouch" in str(own.message) for own in caught] == [True] * (model.strains - 1)
    assert (data.endemic_complete == (model.strains == 1)).all()
    states = data[[f"{name}_endemic" for name in model.initial]].to_dataarray().values
    for run in range(runs):
        values = {name: data[name].values[run] for name in model.ranges}
        assert data.r0.values[run] == pytest.approx(model.r0(values), rel=1e-7), values
        found = states[:, run, : int(data.endemic_count.values[run])].T
        for y, stable in zip(found, data.endemic_stable.values[run], strict=False):
            assert model.is_equilibrium(y, values), (values, y)
            growth = np.linalg.eigvals(model.jacobian(y, values)).real
            assert stable == (growth.max() < 1e-10), (values, y)
        for y in model.equilibria(values, starts=20):
            close = np.isclose(found, y, rtol=1e-5, atol=1e-8 * model.size)
            assert close.all(axis=1).any(), (values, y, found)
    return set(data.endemic_count.values)


def test_a_generated_model_with_imports_and_up_to_three_equilibria():
    assert check(13, 32) == {1, 3}


@pytest.mark.slow
def test_a_generated_model_as_a_python_field():
    assert check(13, 32, in_python=True) == {1, 3}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [28])
def test_generated_models(seed):
    assert max(check(seed, 32)) >= 1
