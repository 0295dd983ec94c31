"""Access to the jaxprs that are nested within loops, branches and calls.

A model written in Python may have a comparison inside `lax.scan`, `lax.cond` and the like. Each of
these is one *equation*, or operation, of the outer jaxpr. It contains jaxprs of its own, which are
called *programs* here. `comparisons.py` uses this file to search them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import PyTree

from epijax.numerics.jaxprs import inspection

Flags = Sequence[bool]
"""A mark on some of the inputs of an equation or a jaxpr: a bool for each."""

# The parameter in which a primitive keeps the program that it calls.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "closed_call"), "call_jaxpr"),
}


class InnerProgram(NamedTuple):
    """A jaxpr within an equation, and how the equation's operands reach it.

    Attributes:
        program: The inner jaxpr, such as a loop's body or one branch of a `cond`.
        operands: For each input of the program, the index of the equation's operand that supplies
            it.
        carried: In a loop, the indices of the program's inputs that are the carry. Output k becomes
            input `carried[k]` in the next round.
    """

    program: ClosedJaxpr
    operands: Sequence[int]
    carried: Sequence[int] = ()

    def dependent_inputs(self, flags: Flags) -> list[bool]:
        """Return which of the program's inputs depend, in any round, on the flagged operands."""
        jaxpr, marked = self.program.jaxpr, [flags[position] for position in self.operands]
        for _ in self.carried:  # Each round spreads the marks to at least one more, or to none.
            flagged = [var for var, flag in zip(jaxpr.invars, marked, strict=True) if flag]
            found = inspection.dependent_variables(jaxpr, flagged)
            for position, output in zip(self.carried, jaxpr.outvars, strict=False):
                marked[position] |= not found.isdisjoint(inspection.variables([output]))
        return marked


def programs_in(equation: JaxprEqn) -> Iterator[InnerProgram]:
    """Yield the programs within an equation, or nothing if it has none.

    A `while` yields its body and then its test. A function that is wrapped in `inspection.sealed`
    is meant to be opaque, so its call yields nothing.
    """
    name, params, everything = equation.primitive.name, equation.params, range(len(equation.invars))
    if name in _CALLS and not inspection.is_sealed(equation):
        program = params[_CALLS[name]]
        yield InnerProgram(
            ClosedJaxpr(program, []) if isinstance(program, Jaxpr) else program, everything
        )
    elif name == "call_hi_primitive" and type(params["_prim"]).__name__ == "SearchSorted":
        yield InnerProgram(_expanded(equation), everything)
    elif name == "scan":
        constants, carries = _scan_operand_counts(equation)
        carried = everything[constants : constants + carries]
        yield InnerProgram(params["jaxpr"], everything, carried)
    elif name == "cond":
        yield from (InnerProgram(branch, everything[1:]) for branch in params["branches"])
    elif name == "while":
        test, body = params["cond_nconsts"], params["body_nconsts"]
        yield InnerProgram(
            params["body_jaxpr"], everything[test:], everything[body : -test or None]
        )
        yield InnerProgram(params["cond_jaxpr"], [*everything[:test], *everything[test + body :]])


def _expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """Return the program that a high-level primitive stands for.

    In JAX 0.12 `searchsorted` is such a primitive, and its comparisons appear only in this program.
    """
    primitive = equation.params["_prim"]
    operands = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in primitive.in_avals_flat]
    return jax.make_jaxpr(primitive.expand)(*jax.tree.unflatten(primitive.in_tree, operands))


def _scan_operand_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many operands of a `scan` are constants, and how many of the next are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # As JAX 0.12 has it.
    return len(constants), len(carry)


def inputs_following(equation: JaxprEqn, flags: Flags) -> list[list[bool]]:
    """Return, for each program in an equation, which inputs depend on the flagged operands."""
    programs, flags = list(programs_in(equation)), list(flags)
    if equation.primitive.name == "while":  # Its test reads what its body carries.
        body = programs[0]
        flags[len(flags) - len(body.operands) :] = body.dependent_inputs(flags)
    return [inner.dependent_inputs(flags) for inner in programs]


def measure_within(
    equation: JaxprEqn, operands: Sequence[Array], measure: Callable[[int, Sequence[Array]], PyTree]
) -> PyTree:
    """Return the results of `measure` on each program in an equation, whenever that program runs.

    This brings values out of a loop or a branch, such as `a - b` for each comparison `a > b` in it.
    The results from a `scan` gain a first axis for its rounds. Those from a `cond` are a list by
    branch, with NaN for the branches that are not taken. A `while` has no known number of rounds,
    and cannot be measured.

    Args:
        operands: The values of the equation's operands.
        measure: Takes a program's position among `programs_in(equation)` and its arguments, and
            returns a pytree of float arrays.
    """
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        first, count = _scan_operand_counts(equation)
        constants, carry = operands[:first], list(operands[first : first + count])

        def one_round(carry: list[Array], rows: Sequence[Array]) -> tuple[list[Array], PyTree]:
            arguments = [*constants, *carry, *rows]
            return jaxpr_as_fun(params["jaxpr"])(*arguments)[:count], measure(0, arguments)

        rows = operands[first + count :]
        return lax.scan(one_round, carry, rows, params["length"], params["reverse"])[1]
    if name == "cond":

        def if_taken(branch: int) -> PyTree:
            """Return the measure of one branch if the `cond` takes it, and otherwise NaN."""
            shapes = jax.eval_shape(lambda: measure(branch, operands[1:]))
            blank = jax.tree.map(lambda shape: jnp.full_like(shape, jnp.nan), shapes)
            return lax.cond(
                operands[0] == branch, lambda: measure(branch, operands[1:]), lambda: blank
            )

        return [if_taken(branch) for branch in range(len(params["branches"]))]
    return measure(0, operands)
