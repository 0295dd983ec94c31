"""A function of the infected with its divisors held at their values in one state.

One more case does not make the population larger: of `beta*S*I/(S + I + R)` it causes `beta*S/N`,
which is more than the derivative. A divisor is held however it is spelt: after `/`, as a negative
power, as a logarithm that is subtracted in an exponent, or as any factor that shrinks as infection
grows, such as `exp(-m*I)` or `1 - x`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import State

Function = Callable[[State], State]
_Reader = Callable[[Var | Literal], Array]
_Masks = dict[tuple[Var, int], Array | bool]
"""By an equation's result and the position of one of its operands, where that is held."""


def holding_divisors(closed: ClosedJaxpr, trial: State) -> Callable[[State], Function]:
    """From a state, the traced function with its divisors held as they are there.

    In a run where people would then be infected by nobody, as in `1 - 1/(1 + I)`, only what
    divides a term with the infected in it is held. That is told at the `trial` state, in which
    every row must have people. The function's result has the runs on its last axis.
    """
    moving = inspection.following(closed.jaxpr, closed.jaxpr.invars)
    divisors, products = _subtracted_logarithms(closed, moving, trial), []
    for equation in closed.jaxpr.eqns:
        name, result = equation.primitive.name, equation.outvars[0]
        moves = [isinstance(atom, Var) and atom in moving for atom in equation.invars]
        if name in ("mul", "div", "dot_general") and all(moves):
            products.append(equation)
        if name == "div" and moves[1]:
            divisors[result, 1] = True
        elif name == "pow" and moves[0]:
            divisors[result, 0] = inspection.interpret(closed, trial)(equation.invars[1]) < 0
        elif (name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0)) and moves[0]:
            divisors[result, 0] = True
    if not (divisors or products):
        return lambda _: partial(inspection.result, closed, rules={})

    constant = ClosedJaxpr(closed.jaxpr, lax.stop_gradient(list(closed.consts)))
    nobody, result = jnp.zeros_like(trial), closed.jaxpr.outvars[0]
    at_trial, at_nobody = (inspection.interpret(constant, x) for x in (trial, nobody))
    factors = _shrinking_factors(products, at_trial, at_nobody)

    def masks(fair: Array | bool) -> _Masks:
        keys = divisors.keys() | factors.keys()
        return {key: divisors.get(key, False) & fair | factors.get(key, False) for key in keys}

    # Each run's verdict cannot be laid along a value whose axes have been moved, so it chooses
    # between two whole evaluations.
    unaided = abs(_held(constant, masks(True), at_trial, nobody))
    slack = 100 * float(jnp.finfo(trial.dtype).eps) * (unaided + abs(at_trial(result)))
    unfair = (unaided > abs(at_nobody(result)) + slack).any(axis=0)

    def at(reference: State) -> Function:
        read = inspection.interpret(closed, reference)
        fully, partly = (partial(_held, closed, masks(fair), read) for fair in (True, False))
        return lambda x: jnp.where(unfair, partly(x), fully(x)) if divisors else fully(x)

    return at


def _held(closed: ClosedJaxpr, masks: _Masks, reference: _Reader, x: State) -> State:
    """The function at `x`, with the operands under the `masks` at their `reference` values."""

    def rule(equation: JaxprEqn, *operands: Array) -> Array:
        chosen = list(operands)
        for index, atom in enumerate(equation.invars):
            if (mask := masks.get((equation.outvars[0], index), False)) is not False:
                chosen[index] = jnp.where(mask, reference(atom), operands[index])
        if equation.primitive.name != "dot_general":
            chosen = jnp.broadcast_arrays(*chosen)
        return equation.primitive.bind(*chosen, **equation.params)

    results = {result for result, _ in masks}
    names = {own.primitive.name for own in closed.jaxpr.eqns if own.outvars[0] in results}
    return inspection.result(closed, x, rules=dict.fromkeys(names, rule))


def _shrinking_factors(products: list[JaxprEqn], at_trial: _Reader, at_nobody: _Reader) -> _Masks:
    """In products of two terms that read the infected, the one that shrinks while the other grows.

    A divisor of a term that grows is among them.
    """
    masks: _Masks = {}
    for equation in products:
        result, name = equation.outvars[0], equation.primitive.name
        changes = [abs(at_trial(atom)) - abs(at_nobody(atom)) for atom in equation.invars]
        if name == "div":
            masks[result, 1] = changes[0] > 0
            continue
        for index in (0, 1):
            other_grows = name == "dot_general" or changes[1 - index] > 0
            masks[result, index] = (changes[index] < 0) & other_grows
    return masks


def _subtracted_logarithms(closed: ClosedJaxpr, moving: set[Var], trial: State) -> _Masks:
    """The logarithms that lower an exponent, as in `exp(log(I) - log(N))`."""
    equations = closed.jaxpr.eqns
    logarithms = [e.outvars[0] for e in equations if e.primitive.name == "log"]
    logarithms = [result for result in logarithms if result in moving]
    after = inspection.following(closed.jaxpr, logarithms, lambda own: own.primitive.name != "exp")
    exponents = [e.invars[0] for e in equations if e.primitive.name == "exp"]
    if not (exponents := [own for own in inspection.variables(exponents) if own in after]):
        return {}

    def total(shifts: list[Array]) -> Array:
        by_result = dict(zip(logarithms, shifts, strict=True))
        rules = {"log": lambda equation, x: jnp.log(x) + by_result.get(equation.outvars[0], 0)}
        read = inspection.interpret(closed, trial, rules=rules)
        return jnp.stack([read(own).sum() for own in exponents]).sum()

    slopes = jax.grad(total)([jnp.zeros(own.aval.shape, trial.dtype) for own in logarithms])
    return {(result, 0): slope < 0 for result, slope in zip(logarithms, slopes, strict=True)}
