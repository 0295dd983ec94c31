"""Whether a model can jump, discard a value or take a root, as flows and as a Python field."""

import jax.numpy as jnp
import pytest
from jax import lax

from epijax import Model
from epijax.dynamics.equations import Equations
from epijax.model.flows import Flows
from epijax.model.system import System


def traits(field):
    model = Model(name="m", field=field, initial={"A": 1}, parameters={"floor": 1})
    equations = Equations(System.without_spec(model))
    return {name for name in ("may_jump", "may_discard", "has_roots") if getattr(equations, name)}


def in_a_loop(t, x):
    return lax.scan(lambda total, _: (total + jnp.sqrt(x), None), x, length=2)[0]


@pytest.mark.parametrize(
    ("text", "function", "expected"),
    [
        ("floor*A**2", lambda t, x: x**2, set()),  # A name is no function.
        ("A*(t > 1)", lambda t, x: x * (t > 1), {"may_jump"}),
        ("floor(t)", lambda t, x: t.astype(int), {"may_jump"}),
        ("min(A, 1)", lambda t, x: jnp.minimum(x, 1), {"may_discard"}),
        ("where(t < 1, A, 0)", lambda t, x: jnp.where(t < 1, x, 0), {"may_jump", "may_discard"}),
        ("A**0.5", lambda t, x: x**0.5, {"has_roots"}),
        ("A + 2*sqrt(A)", in_a_loop, {"has_roots"}),
    ],
)
def test_flows_and_python_fields_get_the_same_answer(text, function, expected):
    assert traits(Flows.parse({"inflow": f"-> A: {text}"}, ["A"])) == expected
    assert traits(lambda t, y, p: {"A": function(t, y.A)}) == expected
