"""The built-in models' flows, against the papers' equations as written out in the reference."""

import jax
import numpy as np
import pytest

from epijax.dynamics.equations import Equations
from epijax.model.builtin import MODELS
from epijax.model.outputs import outputs_of
from epijax.model.proportional import is_proportional
from epijax.model.system import System
from tests.support import reference


@pytest.mark.parametrize(
    ("name", "load"),
    [*((name, None) for name in MODELS), ("seiqr_fuzzy", 5.0), ("seiqr_fuzzy", 150.0)],
)
def test_the_flows_add_up_to_the_papers_equations(name, load):
    model, rng = MODELS[name], np.random.default_rng(0)
    # All values differ and none is 0, so that a wrong or missing name shows.
    values = {key: (value or 0.3) * rng.uniform(0.8, 1) for key, value in model.defaults.items()}
    values |= {"psi": load} if load else {}
    y = rng.uniform(1, 9, len(model.compartments))
    equations = Equations(System.without_spec(model))
    known = values | dict(zip(model.compartments, y, strict=True))
    with jax.enable_x64(True):
        found = equations.field(equations.with_definitions(known, equations.field.names))
    expected = reference.FIELDS[name](0, y, reference.values(name, **values))
    found = [np.asarray(found[compartment]).item() for compartment in model.compartments]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_derived_quantity_is_no_output_over_time():
    offered = outputs_of(System.without_spec(MODELS["seiqr"]))
    assert {output.quantity.text for output in offered.values()} == {*"SEIQR", "rt"}


@pytest.mark.parametrize(
    ("name", "parameter", "expected"),
    [
        ("seir_holling", "beta", True),
        ("seir_holling", "rho", False),
        ("seiqr", "beta", False),  # It acts as 1 - beta, within a derived quantity.
        ("sihqr_fractional", "beta", False),  # It is raised to the order.
    ],
)
def test_whether_r0_is_proportional_to_a_parameter(name, parameter, expected):
    assert is_proportional(System.without_spec(MODELS[name]), parameter) == expected


def test_erratum_the_holling_jacobian_keeps_alpha_in_its_fourth_row():
    model = MODELS["seir_holling"]
    field = Equations(System.without_spec(model)).field
    state = {"S": 50.0, "E": 7.0, "I": 12.0, "R": 430.0}
    row = jax.grad(lambda y: field(model.defaults | y)["R"])(state)
    assert row["I"] == pytest.approx(0.004 + 2 * 0.5 * 12 / (1 + 0.051 * 144) ** 2)
