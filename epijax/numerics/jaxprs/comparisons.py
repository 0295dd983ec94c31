"""Finding the comparisons and roundings of a traced program that follow some of its inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float, PyTree

from epijax.errors import InputError
from epijax.numerics.jaxprs import inspection, nested

# For each primitive, its gap from its operands, and whether it jumps at every whole gap.
_GAPS: dict[str, tuple[Callable[..., Array], bool]] = {
    **dict.fromkeys(("gt", "le", "le_to"), (lambda a, b: a - b, False)),
    **dict.fromkeys(("lt", "lt_to", "ge"), (lambda a, b: b - a, False)),
    "sign": (lambda a: a, False),
    **dict.fromkeys(("floor", "convert_element_type"), (lambda a: a, True)),
    "ceil": (lambda a: -a, True),
    "round": (lambda a: a + 0.5, True),
    "rem": (lambda a, b: a / b, True),
}
# A gap with a corner can dip past zero and back unseen, so the corner is a switch as well.
_CORNERS = {"abs": _GAPS["sign"], "max": _GAPS["gt"], "min": _GAPS["gt"]}
_NORMS = ("abs", "sqrt", "square", "integer_pow")


def is_float(var: Var) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.floating))


def jumps(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type" and is_float(equation.outvars[0]):
        return False
    return equation.primitive.name in _GAPS and is_float(equation.invars[0])  # type: ignore[arg-type]


def located(jaxpr: Jaxpr, moving: list[Var]) -> list[JaxprEqn]:
    """The equations that are switches following the `moving` inputs, or have such within them."""
    return [equation for equation, _ in _located(jaxpr, moving, [])]


def is_corner(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _CORNERS and is_float(equation.outvars[0])


def _located(
    jaxpr: Jaxpr, moving: list[Var], gaps: Sequence[Var | Literal], *, smooth_loops: bool = False
) -> list[tuple[JaxprEqn, bool]]:
    """Each equation that is or holds a switch, and whether its result is compared in turn.

    Args:
        gaps: The outputs that are compared outside the program.
        smooth_loops: Whether a `while` is taken to be an iteration that converges.
    """
    follows = inspection.following(jaxpr, moving)
    live, compared, found = (
        set(inspection.variables(jaxpr.outvars)),
        set(inspection.variables(gaps)),
        [],
    )
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars) or follows.isdisjoint(equation.outvars):
            continue
        is_compared = not compared.isdisjoint(equation.outvars)
        is_switch = (
            jumps(equation)
            or (is_corner(equation) and is_compared)
            or _holds_switch(equation, follows, is_compared=is_compared, smooth_loops=smooth_loops)
        )
        live.update(inspection.variables(equation.invars))
        if is_switch or is_compared:
            compared.update(inspection.variables(equation.invars))
        if is_switch:
            found.append((equation, is_compared))
    return found[::-1]


def _holds_switch(
    equation: JaxprEqn, follows: set[Var], *, is_compared: bool, smooth_loops: bool
) -> bool:
    """Whether a loop, a branch or a call has a switch within it. One in a `while` is refused."""
    is_while = equation.primitive.name == "while"
    if is_while and smooth_loops:
        return False
    programs = [inner.program.jaxpr for inner in nested.programs_in(equation)]
    flags = _inner_flags(equation, follows)
    moving = [list(compress(j.invars, own)) for j, own in zip(programs, flags, strict=True)]
    found = [
        _located(
            jaxpr,
            own,
            jaxpr.outvars * (is_compared and not is_while),
            smooth_loops=smooth_loops or _has_own_derivative(equation),
        )
        for jaxpr, own in zip(programs, moving, strict=True)
    ]
    if not is_while:
        return any(found)
    in_body, in_test = found
    if in_body or (in_test and not any(map(_takes_a_norm, programs, moving))):
        raise InputError(
            "model: a lax.while_loop compares or rounds something that follows the time or the "
            "compartments, and the solver cannot locate a switch in a loop of unknown length. Use "
            "lax.scan, or lax.fori_loop with fixed bounds; for an iteration that converges, "
            "lax.custom_root."
        )
    return False


def _takes_a_norm(jaxpr: Jaxpr, moving: list[Var]) -> bool:
    """Whether the program takes the size of something that moves, as a test of convergence does.

    A loop that only runs until its error is small, such as Newton's, gives a smooth result.
    """
    follows = inspection.following(jaxpr, moving)
    for equation in jaxpr.eqns:
        if follows.isdisjoint(equation.outvars):
            continue
        inner = [own.program.jaxpr for own in nested.programs_in(equation)]
        if equation.primitive.name in _NORMS or any(_takes_a_norm(j, j.invars) for j in inner):
            return True
    return False


def _has_own_derivative(equation: JaxprEqn) -> bool:
    """Whether it is a function with a rule for its derivative, as a root finder is."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _inner_flags(equation: JaxprEqn, follows: set[Var]) -> list[list[bool]]:
    flags = [isinstance(atom, Var) and atom in follows for atom in equation.invars]
    return nested.inputs_following(equation, flags)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Kind:
    periodic: bool
    of_state: bool


class FoundSwitches(NamedTuple):
    """The switches of one equation in one run, in any shape."""

    gap: Float[Array, "*any"]
    scale: Float[Array, "*any"]
    kind: _Kind


class SwitchSearch(NamedTuple):
    """A program to search for switches.

    Attributes:
        moving: Which of its inputs follow the time or the compartments.
        of_state: Which of them follow the compartments.
        gaps: Its outputs that are compared outside it.
    """

    program: ClosedJaxpr
    moving: nested.Flags
    of_state: nested.Flags
    gaps: Sequence[Var | Literal]
    smooth_loops: bool = False

    def run(self, arguments: Sequence[Array], dtype: np.dtype) -> PyTree[FoundSwitches]:
        jaxpr = self.program.jaxpr
        moving, of_state = (list(compress(jaxpr.invars, f)) for f in (self.moving, self.of_state))
        equations = _located(jaxpr, moving, self.gaps, smooth_loops=self.smooth_loops)
        if not equations:
            return []
        read = inspection.interpret(self.program, *arguments)
        follows, follows_state = (inspection.following(jaxpr, own) for own in (moving, of_state))

        def of_switch(equation: JaxprEqn) -> FoundSwitches:
            function, periodic = (_GAPS | _CORNERS)[equation.primitive.name]
            operands = [jnp.asarray(read(var), dtype) for var in equation.invars]
            gap = function(*operands)
            scale = abs(gap) if periodic else sum(map(abs, operands), 0 * gap)
            return FoundSwitches(gap, scale, _Kind(periodic, equation.outvars[0] in follows_state))

        def within(equation: JaxprEqn, is_compared: bool) -> PyTree[FoundSwitches]:
            programs = [inner.program for inner in nested.programs_in(equation)]
            flags = [_inner_flags(equation, own) for own in (follows, follows_state)]
            smooth = self.smooth_loops or _has_own_derivative(equation)
            searches = [
                SwitchSearch(program, moves, has_state, program.jaxpr.outvars * is_compared, smooth)
                for program, moves, has_state in zip(programs, *flags, strict=True)
            ]
            operands = [read(atom) for atom in equation.invars]
            return nested.measure_within(
                equation, operands, lambda index, inputs: searches[index].run(inputs, dtype)
            )

        return [
            of_switch(e) if jumps(e) or is_corner(e) else within(e, is_compared)
            for e, is_compared in equations
        ]
