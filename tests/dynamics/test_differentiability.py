"""Which searched values move a switch, and which no gradient can guide."""

import pytest

from epijax import InputError, Model
from epijax.dynamics.differentiability import require_gradients
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.expressions.formula import Formula
from epijax.model.flows import Flows
from epijax.model.instance import ModelInstance


def moving_a_switch(rate, *, equal_steps=False):
    """Return those of the free values a and b that move a switch in this rate."""
    flows = Flows.parse({"decay": f"X ->: {rate}"}, ["X"])
    model = Model(name="m", field=flows, initial={"X": 1}, parameters={"a": 1, "b": 1})
    instance = ModelInstance.without_spec(model)
    problem = Problem.from_instance(instance, Equations(instance.system), "ab")
    shapes, searched = dict.fromkeys("ab", ()), dict.fromkeys("ab", "free")
    return require_gradients(
        problem, shapes, searched, [Formula.named("X")], equal_steps=equal_steps
    )


def test_only_a_value_that_is_compared_with_time_moves_a_switch():
    assert moving_a_switch("a*X*(t > b)") == {"b"}


def test_a_value_that_is_only_rounded_is_refused():
    with pytest.raises(InputError, match=r"free\.b: .* rounding"):
        moving_a_switch("a*X*floor(b)")


def test_equal_steps_refuse_a_value_that_moves_a_switch():
    with pytest.raises(InputError, match=r"free\.b: it moves a switch"):
        moving_a_switch("a*X*(t > b)", equal_steps=True)
