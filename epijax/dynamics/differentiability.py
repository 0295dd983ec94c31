"""Whether the gradient can see all that a value does to a solve."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.errors import InputError
from epijax.expressions.formula import Formula
from epijax.numerics.jaxprs import comparisons, inspection
from epijax.numerics.shapes import Quantity, Scalar, State


def require_slopes(
    problem: Problem,
    shapes: Mapping[str, tuple[int, ...]],
    searched: Mapping[str, str],
    measured: Sequence[Formula],
    *,
    equal_steps: bool,
) -> set[str]:
    """Refuse a value to be searched for whose effect no slope would show.

    Return the searched keys that move a switch.

    Args:
        shapes: Those of all the keys that differ between runs.
        searched: The table of each key that is free or a control.
    """
    values = {key: np.ones((*shape, 1)) for key, shape in sorted(shapes.items())}

    def everything(t: Scalar, y: State, values: Mapping[str, Quantity]) -> list[jax.Array]:
        whole = Block.of(problem, values, 1)
        block = whole.during(jnp.zeros(()))
        levels = jax.tree.leaves((whole.schedules, whole.timetables))
        acting = [formula for table in whole.timetables for formula in table.action.formulas]
        return [
            block.initial,
            block.rates(t, y),
            block.measure((*measured, *acting), t, y),
            *levels,
        ]

    with jax.enable_x64(True):
        y = np.ones((problem.equations.system.size, 1))
        jaxpr = inspection.flat_trace(everything, 0.0, y, values).jaxpr
    outputs, moving = set(inspection.variables(jaxpr.outvars)), jaxpr.invars[:2]
    located = [e for e in comparisons.located(jaxpr, moving) if not comparisons.is_corner(e)]

    def carries_slope(equation: JaxprEqn) -> bool:
        rough = comparisons.jumps(equation) and equation.primitive.name != "rem"
        smooth = any(map(comparisons.is_float, equation.outvars)) and not rough
        return smooth and equation.primitive.name != "stop_gradient"

    movers = set()
    for key, var in zip(values, jaxpr.invars[2:], strict=True):
        if key not in searched:
            continue
        compared = {atom for equation in located for atom in inspection.variables(equation.invars)}
        if equal_steps and not compared.isdisjoint(inspection.following(jaxpr, [var, moving[1]])):
            raise InputError(
                f"{searched[key]}.{key}: it moves a switch in the model, which equal steps cannot "
                "locate; leave out solver.steps and solver.method, or use a [schedule]"
            )
        if not compared.isdisjoint(inspection.following(jaxpr, [var])):
            movers.add(key)
        seen = inspection.following(jaxpr, [var], carries_slope)
        if inspection.following(jaxpr, [var]) & outputs and seen.isdisjoint(outputs | compared):
            raise InputError(
                f"{searched[key]}.{key}: the model reads it only through a rounding, a lookup or "
                "a comparison with other parameters, so no slope leads to its best value. Put it "
                "in a [grid]; or if it is a time, compare it with t or use it in a [schedule]."
            )
    return movers
