"""Freezing the denominators of infection rates, for the effective reproduction number Rt.

Under `beta*S*I/N` with `N = S + I + R`, each case causes new ones at the rate `beta*S/N`. The
derivative in I is less than that, since raising I also raises N. So the function is differentiated
with its divisors *frozen*: held constant at their values in the current state.

A divisor is recognised however it is spelt: after `/`, as a negative power, as a logarithm that is
subtracted in an exponent, or as any factor that shrinks as infection grows, such as `exp(-m*I)` or
`1 - x`.

A state has the shape (rows, runs): a *row* is a compartment or one stratum of it, and a *run* is
one set of the model's values. An *equation* is one operation of a jaxpr, and an *atom* is a
variable or a literal in it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from epijax.numerics.jaxprs import inspection
from epijax.numerics.jaxprs.one_sided import StateFunction
from epijax.numerics.shapes import State

_Reader = Callable[[Var | Literal], Array]
"""Gives the value of any atom in one evaluation of a jaxpr."""
_Masks = dict[tuple[Var, int], Array | bool]
"""Which elements of an operand are frozen. A key is (its equation's output, operand index)."""


def freezing_divisors(closed: ClosedJaxpr, trial: State) -> Callable[[State], StateFunction]:
    """Return a map from a state to the traced function with its divisors frozen at that state.

    `freezing_divisors(closed,
    trial)(reference)(x)` evaluates the rates at `x`, with the divisors as they are at `reference`.

    Freezing every divisor is wrong for a rate such as `1 - 1/(1 + I)`, which would then be positive
    with nobody infected. In a run where that happens, a divisor is frozen only if its numerator
    grows with the infected.

    Args:
        closed: A jaxpr without inner `jit`s, from the infected rows of a state to rates. Both have
            the runs on their last axis.
        trial: A value of those rows that is positive throughout. Whether a factor grows or shrinks
            is judged by comparing it there with its value when nobody is infected.
    """
    dependent = inspection.dependent_variables(closed.jaxpr, closed.jaxpr.invars)
    divisors, products = _subtracted_logarithms(closed, dependent, trial), []
    for equation in closed.jaxpr.eqns:
        name, result = equation.primitive.name, equation.outvars[0]
        depends = [isinstance(atom, Var) and atom in dependent for atom in equation.invars]
        if name in ("mul", "div", "dot_general") and all(depends):
            products.append(equation)
        if name == "div" and depends[1]:
            divisors[result, 1] = True
        elif name == "pow" and depends[0]:
            divisors[result, 0] = inspection.interpret(closed, trial)(equation.invars[1]) < 0
        elif (name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0)) and depends[
            0
        ]:
            divisors[result, 0] = True
    if not (divisors or products):
        return lambda _: partial(inspection.first_output, closed, rules={})

    constant = ClosedJaxpr(closed.jaxpr, lax.stop_gradient(list(closed.consts)))
    nobody, result = jnp.zeros_like(trial), closed.jaxpr.outvars[0]
    at_trial, at_nobody = (inspection.interpret(constant, x) for x in (trial, nobody))
    factors = _shrinking_factors(products, at_trial, at_nobody)

    def masks(all_divisors: bool) -> _Masks:
        """Return what to freeze: the shrinking factors, and perhaps all divisors too."""
        keys = divisors | factors
        return {
            key: divisors.get(key, False) & all_divisors | factors.get(key, False) for key in keys
        }

    # Would people be infected by nobody if all divisors were frozen? The answer differs by run, and
    # an operand may have its axis of runs anywhere, so it chooses between two whole evaluations.
    frozen_at_nobody = abs(_evaluate_frozen(constant, masks(True), at_trial, nobody))
    slack = 100 * float(jnp.finfo(trial.dtype).eps) * (frozen_at_nobody + abs(at_trial(result)))
    overshoots = (frozen_at_nobody > abs(at_nobody(result)) + slack).any(axis=0)

    def frozen_at(reference: State) -> StateFunction:
        """Return the function with its divisors held at their values in the state `reference`."""
        read = inspection.interpret(closed, reference)
        fully, partly = (
            partial(_evaluate_frozen, closed, masks(flag), read) for flag in (True, False)
        )
        return lambda x: jnp.where(overshoots, partly(x), fully(x)) if divisors else fully(x)

    return frozen_at


def _evaluate_frozen(closed: ClosedJaxpr, masks: _Masks, reference: _Reader, x: State) -> State:
    """Return the function at `x`, with the operands under `masks` at their `reference` values."""

    def rule(equation: JaxprEqn, *operands: Array) -> Array:
        chosen = list(operands)
        for index, atom in enumerate(equation.invars):
            if (mask := masks.get((equation.outvars[0], index), False)) is not False:
                chosen[index] = jnp.where(mask, reference(atom), operands[index])
        if equation.primitive.name != "dot_general":
            chosen = jnp.broadcast_arrays(*chosen)
        return equation.primitive.bind(*chosen, **equation.params)

    results = {result for result, _ in masks}
    names = {each.primitive.name for each in closed.jaxpr.eqns if each.outvars[0] in results}
    return inspection.first_output(closed, x, rules=dict.fromkeys(names, rule))


def _shrinking_factors(products: list[JaxprEqn], at_trial: _Reader, at_nobody: _Reader) -> _Masks:
    """Return masks of the factors that shrink with infection while the other factor grows.

    In `I * exp(-m*I)`, the second factor is masked. So is the divisor of any numerator that grows.

    Args:
        products: The multiplications and divisions in which both operands depend on the infected.
        at_trial: The value of each atom with some people infected.
        at_nobody: The value of each atom with nobody infected.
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


def _subtracted_logarithms(closed: ClosedJaxpr, dependent: set[Var], trial: State) -> _Masks:
    """Return masks of the arguments of logarithms that lower an exponent.

    N in `exp(log(I) - log(N))` is one. They are found by the sign of the exponents' gradient in
    each logarithm, at the `trial` state. Only logarithms among the `dependent` variables count.
    """
    equations = closed.jaxpr.eqns
    logarithms = [e.outvars[0] for e in equations if e.primitive.name == "log"]
    logarithms = [result for result in logarithms if result in dependent]
    after = inspection.dependent_variables(
        closed.jaxpr, logarithms, lambda e: e.primitive.name != "exp"
    )
    exponents = [e.invars[0] for e in equations if e.primitive.name == "exp"]
    exponents = [var for var in inspection.variables(exponents) if var in after]
    if not exponents:
        return {}

    def sum_of_exponents(shifts: list[Array]) -> Array:
        """Return the sum of the exponents, with each logarithm's result raised by its shift."""
        by_result = dict(zip(logarithms, shifts, strict=True))
        rules = {"log": lambda equation, x: jnp.log(x) + by_result.get(equation.outvars[0], 0)}
        read = inspection.interpret(closed, trial, rules=rules)
        return jnp.stack([read(var).sum() for var in exponents]).sum()

    gradients = jax.grad(sum_of_exponents)(
        [jnp.zeros(var.aval.shape, trial.dtype) for var in logarithms]
    )
    return {
        (result, 0): gradient < 0 for result, gradient in zip(logarithms, gradients, strict=True)
    }
