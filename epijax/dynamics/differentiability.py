"""Whether the gradient shows all that a fitted value or a control does to a solve.

Fits and optimal controls search by gradients. If the model reads a fitted `n` only as `floor(n)`,
the gradient is 0 and `n` would stay where it starts. This module traces the model once, before any
search, and refuses such a value.

A *switch* is a comparison or a rounding of something that changes with time or with the state, such
as `t > onset`. The solver finds the time at which a switch flips, and gradients do pass through
that time, so `onset` can be fitted. A value's *key* is its name, or `initial.I` for an initial
value. A `Problem` is a model with its values, and a `Block` has its arrays for a solve.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.numerics.jaxprs import comparisons, inspection
from epijax.numerics.shapes import Quantity, Scalar, State


def require_gradients(
    problem: Problem,
    shapes: Mapping[str, tuple[int, ...]],
    searched: Mapping[str, str],
    measured: Sequence[Formula],
    *,
    equal_steps: bool,
) -> set[str]:
    """Refuse searched keys that no gradient can guide, and return the keys that move a switch.

    Args:
        shapes: For each key that differs between runs, such as `beta`, the shape of its value.
        searched: For each key that is searched for, its table in the user's TOML file, for
            messages: "free" in a fit, or "control".
        measured: The formulas that the loss or the objective evaluates along the solution.
        equal_steps: Whether the solver takes steps of a fixed size, and so cannot find switches.

    Raises:
        InputError: A searched key has an effect, but only through operations that have no
            derivative. Or, with `equal_steps`, a switch depends on that key or on the state.
    """
    values = {key: np.ones((*shape, 1)) for key, shape in sorted(shapes.items())}

    def everything(t: Scalar, y: State, values: Mapping[str, Quantity]) -> list[jax.Array]:
        """Return all that a solve computes from the values, at one moment."""
        whole = Block.from_problem(problem, values, 1)
        block = whole.during(jnp.zeros(()))
        over_time = jax.tree.leaves((whole.schedules, whole.timetables))
        acting = [formula for table in whole.timetables for formula in table.action.formulas]
        return [
            block.initial,
            block.rates(t, y),
            block.measure((*measured, *acting), t, y),
            *over_time,
        ]

    with jax.enable_x64(True):
        y = np.ones((problem.equations.system.size, 1))
        jaxpr = inspection.flat_trace(everything, 0.0, y, values).jaxpr
    time, state, *value_inputs = jaxpr.invars
    outputs = set(inspection.variables(jaxpr.outvars))
    located = comparisons.switch_equations(jaxpr, [time, state])
    switches = [equation for equation in located if not comparisons.is_corner(equation)]
    compared = {var for equation in switches for var in inspection.variables(equation.invars)}

    moving_switches = set()
    for key, var in zip(values, value_inputs, strict=True):
        if key not in searched:
            continue
        if equal_steps and not compared.isdisjoint(
            inspection.dependent_variables(jaxpr, [var, state])
        ):
            raise InputError(
                f"{searched[key]}.{key}: it moves a switch in the model, which equal steps cannot "
                "locate; leave out solver.steps and solver.method, or use a [schedule]"
            )
        affected = inspection.dependent_variables(jaxpr, [var])
        if not compared.isdisjoint(affected):
            moving_switches.add(key)
        smoothly_affected = inspection.dependent_variables(jaxpr, [var], _passes_derivative)
        if affected & outputs and smoothly_affected.isdisjoint(outputs | compared):
            raise InputError(
                f"{searched[key]}.{key}: the model reads it only through a rounding, a lookup or "
                "a comparison with other parameters, so no gradient leads to its best value. Put "
                "it in a [grid]; or if it is a time, compare it with t or use it in a [schedule]."
            )
    return moving_switches


def guarded_for_equal_steps(
    problem: Problem, values: Mapping[str, Quantity], measured: Sequence[Formula]
) -> dict[str, Quantity]:
    """Return `values` unchanged, but so that differentiating them runs `require_gradients`.

    Equal steps cannot locate a switch, so a gradient through one would be wrong. A pure function
    cannot know whether its caller will differentiate it, so the check waits for that.
    """

    @jax.custom_jvp
    def guarded(values: dict[str, Quantity]) -> dict[str, Quantity]:
        return values

    def check(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        """Differentiate the identity, and check the keys whose tangents are not zero."""
        (values,), (tangent,) = primals, tangents
        shapes = {key: value.shape[:-1] for key, value in values.items()}
        asked = [key for key in values if not isinstance(tangent[key], SymbolicZero)]
        tables = dict.fromkeys(asked, "parameters")
        require_gradients(problem, shapes, tables, measured, equal_steps=True)
        return values, tangent

    guarded.defjvp(check, symbolic_zeros=True)
    return guarded({key: jnp.asarray(value) for key, value in values.items()})


def _passes_derivative(equation: JaxprEqn) -> bool:
    """Return whether an equation's result can have a derivative other than 0.

    A remainder jumps, but unlike a comparison or a rounding it is not constant between its jumps.
    """
    name = equation.primitive.name
    is_stepwise = comparisons.is_discontinuous(equation) and name != "rem"
    has_real_result = any(map(comparisons.is_float, equation.outvars))
    return has_real_result and not is_stepwise and name != "stop_gradient"
