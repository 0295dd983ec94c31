"""Derivatives of models with an empty group, whose rates are guarded against its zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax
from epijax import Model
from epijax.dynamics.block import Block
from epijax.expressions.formula import Formula
from epijax.jobs.preparation import PreparedSpec
from epijax.spec.resolve.setup import set_up
from tests.support.reference import toml

GROUPS = """
strata.region = ["town", "desert"]
parameters.N = { by = "region", values = [4, 0] }
initial.A = "N/2"
define = { share = "A/N", per_head = "k/N" }
time.stop = 1
grid.k = [3]
"""


# In the town, A = 2, N = 4 and k = 3.
@pytest.mark.parametrize(
    ("rate", "in_k", "in_a"),
    [
        ("where(N > 0, k*A/N, 0)", 0.5, 0.75),
        ("where(N > 0, k*share**2, 0)", 0.25, 0.75),
        ("where(N > 0, per_head*A, 0)", 0.5, 0.75),
        ("where(N <= 0, 0, A*log(k*A))", 2 / 3, np.log(6) + 1),
        ("where(A > 1, sqrt(k*(A - 1)), 0)", 0.5 / 3**0.5, 3**0.5 / 2),
        ("where(N > 0, A**(-k), 0)", -np.log(2) / 8, -3 / 16),
        ("A*min(5, k/A)", 1, 0),
    ],
)
def test_the_rates_derivatives_are_those_of_the_branch_that_is_taken(rate, in_k, in_a):
    spec = epijax.Spec(**toml(GROUPS, {"model": {"flows": [f"-> A: {rate}"]}}))
    problem = PreparedSpec(set_up(spec, loader=None)).problem

    def total(k, y):
        return Block.for_derivatives(problem, {"k": k[None]}, 1).rates(0.0, y[:, None]).sum()

    for jacobian in (jax.jacrev, jax.jacfwd):
        of_k, of_y = jax.jit(jacobian(total, (0, 1)))(3.0, jnp.array([2.0, 0.0]))
        np.testing.assert_allclose([of_k, of_y[0]], [in_k, in_a], atol=1e-12)
        assert np.isfinite(of_y[1])


@pytest.mark.slow
def test_the_gradient_of_a_python_field():
    def field(t, y, p):
        total = y.A + y.B
        rate = jnp.where(total > 0, p.k * total * (y.A / total), 0)
        return {"A": -rate, "B": rate, "C": jnp.where(y.C > 0, p.k * jnp.log(y.C), 0)}

    model = Model(name="m", field=field, initial={"A": 1, "B": 0, "C": 0}, parameters={"k": 1})

    def left(k, start):
        run = epijax.simulate(model, [2], parameters={"k": k}, initial={"A": start}, method="tsit5")
        return run["A"][0] + run["C"][0]

    found = jax.vmap(jax.grad(left), (None, 0))(0.5, jnp.array([3.0, 0.0]))
    np.testing.assert_allclose(found, [-6 / np.e, 0], rtol=1e-5)


def test_the_root_of_an_empty_compartment_in_a_cost():
    spec = epijax.Spec(**toml(GROUPS, 'model.flows = ["A ->: k*A"]\ndefine.per_head = "k"'))
    prepared = PreparedSpec(set_up(spec, loader=None))
    cost = Formula.named("A", ("region",)).then("sqrt")

    def total(y):
        block = Block.for_derivatives(prepared.problem, {"k": np.ones(1)}, 1)
        return block.measure((cost,), 0.0, y[:, None]).sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.array([4.0, 0.0])), [0.25, 0])


def test_the_gradient_of_rt():
    sir = """
    model.infected = ["I"]
    model.infections = ["A -> I: where(N > 0, k*A*I/N, 0)"]
    model.flows = ["I ->: 2*I"]
    initial.I = "N/4"
    """
    spec = toml(GROUPS, sir)
    del spec["define"]
    problem = PreparedSpec(set_up(epijax.Spec(**spec), loader=None)).problem

    def rt(k):
        block = Block.for_derivatives(problem, {"k": k[None]}, 1)
        return block.reproduction_number(jnp.zeros(()), block.initial)[0]

    assert jax.jit(jax.grad(rt))(3.0) == pytest.approx(0.25)
