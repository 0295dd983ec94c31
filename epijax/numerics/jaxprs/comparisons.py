"""Finding where a traced function is discontinuous in the time or the state.

A rate such as `where(I > 100, low, high)` jumps when I passes 100. The solver must end a step
there, so it needs the continuous quantity `I - 100`, whose root it can find. This file extracts
such quantities from the model's jaxpr, and `dynamics/switches.py` gives them to the solver.

- The *moving* inputs of a jaxpr are those that depend on the time or the compartments.
- A *switch* is a comparison or a rounding whose operands depend on the moving inputs.
- A switch's *gap* is a continuous quantity that passes zero, or for a rounding a whole number, just
  where the switch changes. For `a > b` it is `a - b`.
- A *corner* is an `abs`, `max` or `min`. It counts as a switch only if it feeds another switch's
  gap, as in `abs(t - 50) < 1`.
- An *equation* is one operation of a jaxpr, not of the model.
"""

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

# For each primitive that jumps: the function from its operands to its gap, and whether it jumps at
# every whole value of the gap, as opposed to zero alone.
_GAPS: dict[str, tuple[Callable[..., Array], bool]] = {
    **dict.fromkeys(("gt", "le", "le_to"), (lambda a, b: a - b, False)),
    **dict.fromkeys(("lt", "lt_to", "ge"), (lambda a, b: b - a, False)),
    "sign": (lambda a: a, False),
    **dict.fromkeys(("floor", "convert_element_type"), (lambda a: a, True)),
    "ceil": (lambda a: -a, True),
    "round": (lambda a: a + 0.5, True),
    "rem": (lambda a, b: a / b, True),
}
# A gap with a corner can dip past zero and back within one step, so such a corner is a switch too.
_CORNERS = {"abs": _GAPS["sign"], "max": _GAPS["gt"], "min": _GAPS["gt"]}
# The primitives by which a loop's test of convergence is recognised.
_NORMS = ("abs", "sqrt", "square", "integer_pow")


def is_float(var: Var) -> bool:
    """Return whether a variable of a jaxpr has a floating-point dtype."""
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.floating))


def is_discontinuous(equation: JaxprEqn) -> bool:
    """Return whether an equation compares or rounds floats, so that its result is discontinuous."""
    if equation.primitive.name == "convert_element_type" and is_float(equation.outvars[0]):
        return False
    return equation.primitive.name in _GAPS and is_float(equation.invars[0])  # type: ignore[arg-type]


def switch_equations(jaxpr: Jaxpr, moving: list[Var]) -> list[JaxprEqn]:
    """Return the equations that compare or round something computed from the `moving` inputs.

    A loop, branch or call with such an equation inside is returned too. Unlike `SwitchSearch`, this
    only lists the equations and computes no gaps, so a caller can ask what the switches read.
    """
    return [equation for equation, _ in _find_switches(jaxpr, moving, [])]


def is_corner(equation: JaxprEqn) -> bool:
    """Return whether an equation is `abs`, `max` or `min` of floats: continuous, with a corner."""
    return equation.primitive.name in _CORNERS and is_float(equation.outvars[0])


def _find_switches(
    jaxpr: Jaxpr, moving: list[Var], gaps: Sequence[Var | Literal], *, smooth_loops: bool = False
) -> list[tuple[JaxprEqn, bool]]:
    """Return each equation that is or contains a switch, and whether it feeds another's gap.

    Only equations that the outputs need are considered. A corner counts as a switch if its result
    reaches the gap of another.

    Args:
        gaps: The outputs of the jaxpr that feed the gap of a switch in an enclosing jaxpr.
        smooth_loops: Whether to treat every `while` as an iteration that converges, which has no
            switch.
    """
    dependent = inspection.dependent_variables(jaxpr, moving)
    live, compared = set(inspection.variables(jaxpr.outvars)), set(inspection.variables(gaps))
    found = []
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars) or dependent.isdisjoint(equation.outvars):
            continue
        is_compared = not compared.isdisjoint(equation.outvars)
        is_switch = (
            is_discontinuous(equation)
            or (is_corner(equation) and is_compared)
            or _holds_switch(
                equation, dependent, is_compared=is_compared, smooth_loops=smooth_loops
            )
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
    """Return whether a loop, a branch or a call has a switch within it.

    Args:
        follows: The variables around the equation that depend on the moving inputs.
        is_compared: Whether the equation's result reaches the gap of another switch.
        smooth_loops: Whether to treat every `while` as an iteration that converges.

    Raises:
        InputError: The switch is in a `while`. A comparison in the loop's test is allowed if the
            loop takes a norm, since it is then taken for a test of convergence.
    """
    is_while = equation.primitive.name == "while"
    if is_while and smooth_loops:
        return False
    programs = [inner.program.jaxpr for inner in nested.programs_in(equation)]
    flags = _inner_flags(equation, follows)
    moving = [list(compress(j.invars, marks)) for j, marks in zip(programs, flags, strict=True)]
    found = [
        _find_switches(
            jaxpr,
            inputs,
            jaxpr.outvars if is_compared and not is_while else [],
            smooth_loops=smooth_loops or _has_custom_derivative(equation),
        )
        for jaxpr, inputs in zip(programs, moving, strict=True)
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
    """Return whether a jaxpr applies one of `_NORMS` to anything that depends on `moving`.

    That is the mark of a test of convergence, such as `abs(error) > 1e-9`. A loop that only runs
    until its error is small, such as Newton's method, gives a smooth result.
    """
    follows = inspection.dependent_variables(jaxpr, moving)
    for equation in jaxpr.eqns:
        if follows.isdisjoint(equation.outvars):
            continue
        inner = [each.program.jaxpr for each in nested.programs_in(equation)]
        if equation.primitive.name in _NORMS or any(_takes_a_norm(j, j.invars) for j in inner):
            return True
    return False


def _has_custom_derivative(equation: JaxprEqn) -> bool:
    """Return whether an equation calls a function with a custom derivative, as root finders do."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _inner_flags(equation: JaxprEqn, follows: set[Var]) -> list[list[bool]]:
    """Return, for each jaxpr within an equation, which of its inputs depend on `follows`."""
    flags = [isinstance(atom, Var) and atom in follows for atom in equation.invars]
    return nested.inputs_following(equation, flags)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _SwitchKind:
    """What is known of a switch before it is evaluated.

    Attributes:
        periodic: Whether it changes at every whole value of its gap, as a rounding does.
        of_state: Whether it depends on the compartments, and not on the time alone.
    """

    periodic: bool
    of_state: bool


class FoundSwitches(NamedTuple):
    """The evaluated switches of one equation: one for each element of its result.

    Attributes:
        gap: The current value of each gap.
        scale: The size of the operands. A gap that is tiny relative to this may be rounding error.
        kind: Whether the switches are roundings, and whether they depend on the compartments.
    """

    gap: Float[Array, "*any"]
    scale: Float[Array, "*any"]
    kind: _SwitchKind


class SwitchSearch(NamedTuple):
    """A jaxpr to search for switches, with the roles of its inputs and outputs.

    Attributes:
        program: The jaxpr, with its constants.
        moving: Which of its inputs depend on the time or the compartments.
        of_state: Which of its inputs depend on the compartments.
        gaps: Its outputs that feed the gap of a switch in an enclosing jaxpr.
        smooth_loops: Whether to treat every `while` as an iteration that converges.
    """

    program: ClosedJaxpr
    moving: nested.Flags
    of_state: nested.Flags
    gaps: Sequence[Var | Literal]
    smooth_loops: bool = False

    def run(self, arguments: Sequence[Array], dtype: np.dtype) -> PyTree[FoundSwitches]:
        """Return the gaps of all the switches at these arguments, in nested lists by equation."""
        jaxpr = self.program.jaxpr
        moving, of_state = (list(compress(jaxpr.invars, f)) for f in (self.moving, self.of_state))
        equations = _find_switches(jaxpr, moving, self.gaps, smooth_loops=self.smooth_loops)
        if not equations:
            return []
        read = inspection.interpret(self.program, *arguments)
        follows, follows_state = (
            inspection.dependent_variables(jaxpr, inputs) for inputs in (moving, of_state)
        )

        def gap_of(equation: JaxprEqn) -> FoundSwitches:
            """Return the gaps of one comparison, rounding or corner."""
            function, periodic = (_GAPS | _CORNERS)[equation.primitive.name]
            operands = [jnp.asarray(read(var), dtype) for var in equation.invars]
            gap = function(*operands)
            scale = abs(gap) if periodic else sum(map(abs, operands), 0 * gap)
            return FoundSwitches(
                gap, scale, _SwitchKind(periodic, equation.outvars[0] in follows_state)
            )

        def gaps_within(equation: JaxprEqn, is_compared: bool) -> PyTree[FoundSwitches]:
            """Return the gaps of the switches inside a loop, a branch or a call."""
            programs = [inner.program for inner in nested.programs_in(equation)]
            flags = [_inner_flags(equation, among) for among in (follows, follows_state)]
            smooth = self.smooth_loops or _has_custom_derivative(equation)
            searches = [
                SwitchSearch(program, moves, has_state, program.jaxpr.outvars * is_compared, smooth)
                for program, moves, has_state in zip(programs, *flags, strict=True)
            ]
            operands = [read(atom) for atom in equation.invars]
            return nested.measure_within(
                equation, operands, lambda index, inputs: searches[index].run(inputs, dtype)
            )

        return [
            gap_of(e) if is_discontinuous(e) or is_corner(e) else gaps_within(e, is_compared)
            for e, is_compared in equations
        ]
