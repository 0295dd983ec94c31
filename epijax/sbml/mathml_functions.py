"""The operators and functions of MathML, expressed in the smaller set that epijax's formulas have.

For example, `tan(x)` becomes `sin(x)/cos(x)`. Each function here takes and returns *terms*, which
are formulas as trees (`terms.py`). `mathml.py` looks the functions up in `FUNCTIONS`.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise

from epijax.sbml import terms
from epijax.sbml.terms import Term, add, all_of, any_of, call, divide, multiply, negate, subtract

UNDEFINED = divide(0.0, 0.0)
"""NaN, written as 0/0 since epijax's formulas have no name for it. A run that uses it fails."""


def _minus(first: Term, second: Term | None = None) -> Term:
    """Return `-first`, or `first - second` if there are two arguments."""
    return negate(first) if second is None else subtract(first, second)


def _root(degree: Term, x: Term) -> Term:
    """Return `x ** (1 / degree)`."""
    return terms.power(x, 0.5 if degree == 2.0 else divide(1.0, degree))


def _chain(op: str, first: Term, second: Term, *others: Term) -> Term:
    """Return a chained comparison such as `a < b < c`, as `a < b and b < c`."""
    return all_of(*(call(op, *pair) for pair in pairwise((first, second, *others))))


def _extreme(op: str, first: Term, *others: Term) -> Term:
    """Return the "min" or "max" of the arguments; of just one, that argument."""
    return call(op, first, *others) if others else first


def _xor(a: Term, b: Term) -> Term:
    """Return the condition that exactly one of `a` and `b` holds."""
    return any_of(all_of(a, terms.logical_not(b)), all_of(terms.logical_not(a), b))


def _piecewise(*args: Term) -> Term:
    """Return nested `where`s for the arguments (value, condition, value, condition, ..., default).

    The default is optional. Without it the result is `UNDEFINED` where no condition holds. But if
    the last condition negates an earlier one, as `x >= 0` does `x < 0`, its value is the default.
    """
    pieces = list(zip(args[::2], args[1::2], strict=False))
    result = args[-1] if len(args) % 2 else UNDEFINED
    if not len(args) % 2 and pieces and terms.logical_not(args[-1]) in args[1:-1:2]:
        result = pieces.pop()[0]
    for value, condition in reversed(pieces):
        result = terms.where(condition, value, result)
    return result


def _ceiling(x: Term) -> Term:
    """Return `x` rounded up, as `-floor(-x)`."""
    return negate(call("floor", negate(x)))


def _quotient(a: Term, b: Term) -> Term:
    """Return `a / b` rounded towards zero."""
    ratio = divide(a, b)
    return terms.where(call("<", ratio, 0.0), _ceiling(ratio), call("floor", ratio))


def _cosh(x: Term) -> Term:
    """Return `(exp(x) + exp(-x)) / 2`."""
    return divide(add(call("exp", x), call("exp", negate(x))), 2.0)


def _sinh(x: Term) -> Term:
    """Return `tanh(x) * cosh(x)`, which unlike a difference of exponentials is accurate near 0."""
    return multiply(call("tanh", x), _cosh(x))


FUNCTIONS: dict[str, Callable[..., Term]] = {
    "plus": add,
    "minus": _minus,
    "times": multiply,
    "divide": divide,
    "power": terms.power,
    "root": _root,
    "exp": lambda x: call("exp", x),
    "ln": lambda x: call("log", x),
    "log": lambda base, x: divide(call("log", x), call("log", base)),
    "abs": lambda x: call("abs", x),
    "floor": lambda x: call("floor", x),
    "ceiling": _ceiling,
    "quotient": _quotient,
    "rem": lambda a, b: subtract(a, multiply(b, _quotient(a, b))),
    "min": partial(_extreme, "min"),
    "max": partial(_extreme, "max"),
    "sin": lambda x: call("sin", x),
    "cos": lambda x: call("cos", x),
    "tan": lambda x: divide(call("sin", x), call("cos", x)),
    "cot": lambda x: divide(call("cos", x), call("sin", x)),
    "sec": lambda x: divide(1.0, call("cos", x)),
    "csc": lambda x: divide(1.0, call("sin", x)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": lambda x: call("tanh", x),
    "coth": lambda x: divide(1.0, call("tanh", x)),
    "sech": lambda x: divide(1.0, _cosh(x)),
    "csch": lambda x: divide(1.0, _sinh(x)),
    "lt": partial(_chain, "<"),
    "leq": partial(_chain, "<="),
    "gt": partial(_chain, ">"),
    "geq": partial(_chain, ">="),
    "eq": partial(_chain, "=="),
    "neq": lambda a, b: call("!=", a, b),
    "and": all_of,
    "or": any_of,
    "xor": lambda *args: reduce(_xor, args) if args else 0.0,
    "not": terms.logical_not,
    "implies": lambda a, b: any_of(terms.logical_not(a), b),
    "piecewise": _piecewise,
    "true": lambda: 1.0,
    "false": lambda: 0.0,
    "exponentiale": lambda: call("exp", 1.0),
}
"""For each name in MathML, the function that builds its term from those of its arguments."""
