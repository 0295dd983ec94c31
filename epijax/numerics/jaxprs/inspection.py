"""Basic tools for jaxprs: data dependence, evaluation with replaced primitives, and hashing.

A model may be any Python function, so facts about it are read from its jaxpr. An *equation* here is
one operation of a jaxpr, and an *atom* is a variable or a literal.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Rules = Mapping[str, Callable[..., Array]]
"""Replacements for primitives, by name. Each is called as `rule(equation, *operands)`."""


def variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    """Return the atoms that are variables, leaving out the literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed_variables(jaxpr: Jaxpr, outputs: Sequence[Var | Literal]) -> set[Var]:
    """Return the variables among `outputs`, and all those that they are computed from."""
    found = set(variables(outputs))
    for equation in reversed(jaxpr.eqns):
        if not found.isdisjoint(equation.outvars):
            found.update(variables(equation.invars))
    return found


def dependent_variables(
    jaxpr: Jaxpr, inputs: Sequence[Var], through: Callable[[JaxprEqn], bool] = lambda _: True
) -> set[Var]:
    """Return the `inputs`, and all the variables that are computed from them.

    Dependence passes only through the equations for which `through` is true.
    """
    found = set(inputs)
    for equation in jaxpr.eqns:
        if through(equation) and not found.isdisjoint(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def interpret(
    closed: ClosedJaxpr, *arguments: Array, rules: Rules | None = None
) -> Callable[[Var | Literal], Array]:
    """Evaluate a jaxpr on `arguments`, and return a function from any atom in it to its value.

    Inner `jit`s are inlined. A primitive that is named in `rules` is replaced by its rule, except
    within a loop or a branch.
    """
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = [*map(interpret(inner, *operands, rules=rules), inner.jaxpr.outvars)]
        elif rules and equation.primitive.name in rules:
            results = [rules[equation.primitive.name](equation, *operands)]
        else:
            inputs = list(dict.fromkeys(variables(equation.invars)))
            alone = jaxpr.replace(
                constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
        values.update(zip(equation.outvars, results, strict=True))
    return read


def first_output(closed: ClosedJaxpr, *arguments: Array, rules: Rules) -> Array:
    """Return the first output of a jaxpr on `arguments`, with `rules` in place of primitives."""
    return interpret(closed, *arguments, rules=rules)(closed.jaxpr.outvars[0])


def flat_trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    """Return the jaxpr of `function` on the leaves of `arguments`, with inner `jit`s inlined."""
    closed = jax.make_jaxpr(function)(*arguments)
    inlined = jax.make_jaxpr(
        lambda *leaves: [*map(interpret(closed, *leaves), closed.jaxpr.outvars)]
    )
    return inlined(*jax.tree.leaves(arguments))


def sealed(function: Callable[..., Array]) -> Callable[..., Array]:
    """Return `function` wrapped so that it traces to one opaque equation.

    The search for discontinuities in `comparisons.py` does not look inside a sealed function. Rt is
    sealed, so that the comparisons within its computation do not make the solver end steps. The
    wrapper is a `jax.checkpoint`, so reverse mode recomputes the function and stores none of its
    steps.
    """
    return jax.checkpoint(function, policy=_save_nothing)


def is_sealed(equation: JaxprEqn) -> bool:
    """Return whether the equation is the call of a `sealed` function."""
    return equation.params.get("policy") is _save_nothing


def _save_nothing(*_: object, **__: object) -> bool:
    """Return False: a checkpoint policy that saves nothing, and marks a call as sealed."""
    return False


def jaxpr_digest(closed: ClosedJaxpr) -> str | None:
    """Return a hash of a jaxpr and its constants, which changes whenever what it computes does.

    It is None if the jaxpr closes over a tracer, whose value cannot be hashed.
    """
    # Drop addresses, as in "<function f at 0x7f3a>", which differ from one process to the next.
    total = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", str(closed.jaxpr)).encode())
    for constant in _constants(closed):
        if isinstance(constant, jax.core.Tracer):
            return None
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return total.hexdigest()


def _constants(part: object) -> Iterator[Any]:
    """Yield every literal and array within a jaxpr or a part of one, at any depth.

    The printed form of a jaxpr leaves these out, or cuts them short.
    """
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Literal):
        yield part.val
    elif isinstance(part, np.ndarray):
        yield part
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        yield from _constants([(e.invars, [*e.params.values()]) for e in jaxpr.eqns])
        yield from _constants(jaxpr.outvars)
