"""Reading traced programs: what they depend on, and what tells one from another."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Rules = Mapping[str, Callable[..., Array]]
"""By a primitive's name, a function of its equation and its operands to call in its place."""


def variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed(jaxpr: Jaxpr, outputs: Sequence[Var | Literal]) -> set[Var]:
    found = set(variables(outputs))
    for equation in reversed(jaxpr.eqns):
        if not found.isdisjoint(equation.outvars):
            found.update(variables(equation.invars))
    return found


def following(
    jaxpr: Jaxpr, inputs: Sequence[Var], through: Callable[[JaxprEqn], bool] = lambda _: True
) -> set[Var]:
    """What is computed from the `inputs`, by equations that let them `through`."""
    found = set(inputs)
    for equation in jaxpr.eqns:
        if through(equation) and not found.isdisjoint(variables(equation.invars)):
            found.update(equation.outvars)
    return found


def interpret(
    closed: ClosedJaxpr, *arguments: Array, rules: Rules | None = None
) -> Callable[[Var | Literal], Array]:
    """Run the program with its inner `jit`s inlined. The result looks up any of its values."""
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


def result(closed: ClosedJaxpr, *arguments: Array, rules: Rules) -> Array:
    """That of a program with one."""
    return interpret(closed, *arguments, rules=rules)(closed.jaxpr.outvars[0])


def flat_trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr:
    """A trace with no inner `jit`s. Its inputs are the leaves of the arguments."""
    closed = jax.make_jaxpr(function)(*arguments)
    inlined = jax.make_jaxpr(
        lambda *leaves: [*map(interpret(closed, *leaves), closed.jaxpr.outvars)]
    )
    return inlined(*jax.tree.leaves(arguments))


def sealed(function: Callable[..., Array]) -> Callable[..., Array]:
    """The function as one equation, whose steps are not stored for a gradient nor searched."""
    return jax.checkpoint(function, policy=_save_nothing)


def is_sealed(equation: JaxprEqn) -> bool:
    return equation.params.get("policy") is _save_nothing


def _save_nothing(*_: object, **__: object) -> bool:
    return False


def digest(closed: ClosedJaxpr) -> str | None:
    """Text that differs whenever the values computed do. None if it closes over a traced value."""
    total = hashlib.sha256(re.sub(" at 0x[0-9a-f]+", "", str(closed.jaxpr)).encode())
    for constant in _constants(closed):
        if isinstance(constant, jax.core.Tracer):
            return None
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return total.hexdigest()


def _constants(part: object) -> Iterator[Any]:
    """The text of a program leaves out, or cuts short, the arrays that it holds."""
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
