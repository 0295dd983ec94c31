"""Looking into the loops, branches and calls of a traced program.

A Python field may hold a switch within `lax.scan`, `lax.cond` and the like, each of which is one
equation with programs of its own.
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
"""One for each input of an equation or a program."""

# The parameter in which a primitive keeps the program that it calls.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "closed_call"), "call_jaxpr"),
}


class Inner(NamedTuple):
    """A program within an equation.

    Attributes:
        operands: For each of its inputs, the position of the equation's input that it starts as.
        carried: In a loop, the inputs that its first outputs become in the next round.
    """

    program: ClosedJaxpr
    operands: Sequence[int]
    carried: Sequence[int] = ()

    def following(self, flags: Flags) -> list[bool]:
        """Which of its inputs follow the flagged inputs of the equation, in any round."""
        jaxpr, own = self.program.jaxpr, [flags[position] for position in self.operands]
        for _ in self.carried:
            flagged = [var for var, flag in zip(jaxpr.invars, own, strict=True) if flag]
            found = inspection.following(jaxpr, flagged)
            for position, output in zip(self.carried, jaxpr.outvars, strict=False):
                own[position] |= not found.isdisjoint(inspection.variables([output]))
        return own


def programs_in(equation: JaxprEqn) -> Iterator[Inner]:
    """The programs within an equation. Those of a `jaxprs.sealed` function are left out."""
    name, params, everything = equation.primitive.name, equation.params, range(len(equation.invars))
    if name in _CALLS and not inspection.is_sealed(equation):
        program = params[_CALLS[name]]
        yield Inner(ClosedJaxpr(program, []) if isinstance(program, Jaxpr) else program, everything)
    elif name == "scan":
        carried = everything[params["num_consts"] :][: params["num_carry"]]
        yield Inner(params["jaxpr"], everything, carried)
    elif name == "cond":
        yield from (Inner(branch, everything[1:]) for branch in params["branches"])
    elif name == "while":
        test, body = params["cond_nconsts"], params["body_nconsts"]
        yield Inner(params["body_jaxpr"], everything[test:], everything[body : -test or None])
        yield Inner(params["cond_jaxpr"], [*everything[:test], *everything[test + body :]])


def inputs_following(equation: JaxprEqn, flags: Flags) -> list[list[bool]]:
    """For each of the `programs_in` an equation, its inputs that follow the flagged ones."""
    programs, flags = list(programs_in(equation)), list(flags)
    if equation.primitive.name == "while":  # Its test reads what its body carries.
        body = programs[0]
        flags[len(flags) - len(body.operands) :] = body.following(flags)
    return [inner.following(flags) for inner in programs]


def measure_within(
    equation: JaxprEqn, operands: Sequence[Array], measure: Callable[[int, Sequence[Array]], PyTree]
) -> PyTree:
    """Apply `measure` to each of the `programs_in` an equation, whenever that program runs.

    `measure` takes the program's position and its arguments, and gives arrays of floats. Those of
    a loop gain a first axis for its rounds, and those of a branch that is not taken are NaN. A
    `while` has no known number of rounds, and cannot be measured.
    """
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        first, count = params["num_consts"], params["num_carry"]
        constants, carry = operands[:first], list(operands[first : first + count])

        def one_round(carry: list[Array], rows: Sequence[Array]) -> tuple[list[Array], PyTree]:
            arguments = [*constants, *carry, *rows]
            return jaxpr_as_fun(params["jaxpr"])(*arguments)[:count], measure(0, arguments)

        rows = operands[first + count :]
        return lax.scan(one_round, carry, rows, params["length"], params["reverse"])[1]
    if name == "cond":

        def if_taken(branch: int) -> PyTree:
            shapes = jax.eval_shape(lambda: measure(branch, operands[1:]))
            blank = jax.tree.map(lambda shape: jnp.full_like(shape, jnp.nan), shapes)
            return lax.cond(
                operands[0] == branch, lambda: measure(branch, operands[1:]), lambda: blank
            )

        return [if_taken(branch) for branch in range(len(params["branches"]))]
    return measure(0, operands)
