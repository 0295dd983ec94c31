"""What a computation might do that a solver must allow for, such as jump.

This is the one place that answers "can this model jump?". The answer comes from the names of the
functions that are applied: those of formulas, or for a Python model, JAX's primitives. It errs
towards yes, so a solver can safely skip work when the answer is no. Where in time a model does jump
is for `switches.py` to find.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr

_INTEGERS = "any use of integers"  # Not a primitive. Integers suggest a rounding or a lookup.

# Each set lists the functions of formulas on its first line, and then the other JAX primitives.
_JUMPING = {
    *("less", "less_equal", "greater", "greater_equal", "floor", "mod"),
    *("lt", "le", "gt", "ge", "lt_to", "le_to", "ceil", "round", "rem", "sign", _INTEGERS),
    "stop_gradient",  # No jump, but like one it hides an effect from the gradient.
}
_CORNERED = {
    *("abs", "minimum", "maximum"),
    *("min", "max", "clamp"),
}
_DISCARDING = {
    *("where", "choose", "minimum", "maximum", "take"),
    *("select_n", "min", "max", "clamp", "cond"),
}
_ROOTS = {
    *("sqrt", "power"),
    "pow",
}


class Computation(Protocol):
    """Anything that lists the functions that it applies: a formula, flows, or traced Python."""

    @property
    def functions(self) -> set[str]: ...


class Traits(NamedTuple):
    """What a computation might do. Each is False only if it surely does not.

    Attributes:
        may_jump: Jump while its inputs change smoothly, by a comparison or a rounding.
        has_corners: Have a derivative that jumps, by `abs`, `min` or `max`.
        may_discard: Compute a value and then not use it, as `where` and `min` do.
        has_roots: Take a power that is not whole, whose derivative at 0 may be infinite.
    """

    may_jump: bool
    has_corners: bool
    may_discard: bool
    has_roots: bool


def traits_of(computations: Iterable[Computation]) -> Traits:
    """Return the traits that any of the computations has, by the functions that it applies.

    A name that a formula reads may itself be defined by a formula, which is not examined here.
    `Equations.traits_with_definitions` examines those formulas too.
    """
    functions = {function for computation in computations for function in computation.functions}
    return Traits(
        may_jump=not functions.isdisjoint(_JUMPING),
        has_corners=not functions.isdisjoint(_CORNERED),
        may_discard=not functions.isdisjoint(_DISCARDING),
        has_roots=not functions.isdisjoint(_ROOTS),
    )


def primitives_in(part: object) -> Iterator[str]:
    """Yield the names of the primitives in a jaxpr, and in its loops, branches and calls.

    Args:
        part: A jaxpr, or any parameter of one of its equations, which may hold further jaxprs.
    """
    if isinstance(part, tuple | list):
        for item in part:
            yield from primitives_in(item)
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        for equation in getattr(part, "jaxpr", part).eqns:
            yield equation.primitive.name
            for atom in (*equation.invars, *equation.outvars):
                if jnp.issubdtype(getattr(atom.aval, "dtype", float), jnp.integer):
                    yield _INTEGERS
            yield from primitives_in(list(equation.params.values()))
