"""*Terms*: the formulas of an imported SBML model, as trees.

The functions here build terms without needless ones, zeros and signs, so that the imported model
reads as if a person had written it. `printing.py` turns a term into text. A condition is true if it
is not 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from epijax.errors import InputError

MAX_TERM_SIZE = 10_000  # Nodes, numbers and names in one formula.
MAX_TERM_DEPTH = 100  # Levels of nodes, which bounds the recursion over a term.
TIME = "t"  # The name of time in epijax's formulas.

OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
"""Each operator of comparison, and the one that is true exactly when it is false."""


@dataclass(frozen=True)
class Node:
    """An operator or a function, applied to terms.

    Attributes:
        op: Its symbol or name. "-" negates one argument and "/" takes the reciprocal of one, so a -
            b is a sum, and a / b is a product. "+", "*", "and" and "or" take any number of
            arguments.
        args: Its arguments.
        size: The number of nodes, numbers and names in the tree.
        depth: The number of levels of nodes in the tree.
    """

    op: str
    args: tuple["Term", ...]
    size: int = field(compare=False)
    depth: int = field(compare=False)


Term = float | str | Node
"""A number, a name, or an operation on other terms."""


def term_size(term: Term) -> int:
    """Return the number of nodes, numbers and names in a term."""
    return term.size if isinstance(term, Node) else 1


def call(op: str, *args: Term) -> Node:
    """Return the node for `op(*args)`, unsimplified. Raises `InputError` if it is too large."""
    size = 1 + sum(map(term_size, args))
    depth = 1 + max((arg.depth for arg in args if isinstance(arg, Node)), default=0)
    if size > MAX_TERM_SIZE:
        raise InputError(
            f"written out, the formula is past the limit on size, {MAX_TERM_SIZE:,} parts"
        )
    if depth > MAX_TERM_DEPTH:
        raise InputError(f"written out, the formula is past the limit on depth, {MAX_TERM_DEPTH}")
    return Node(op, args, size, depth)


def operands(op: str, term: Term) -> tuple[Term, ...]:
    """Return the term's arguments if its operator is `op`, or else just the term."""
    return term.args if isinstance(term, Node) and term.op == op else (term,)


def split_sign(term: Term) -> tuple[int, Term]:
    """Return a term's leading sign, 1 or -1, and the term without it."""
    if isinstance(term, float) and term < 0:
        return -1, -term
    return (-1, term.args[0]) if isinstance(term, Node) and term.op == "-" else (1, term)


def negate(term: Term) -> Term:
    """Return `-term`. Two minus signs cancel."""
    if isinstance(term, float):
        return 0.0 - term
    sign, rest = split_sign(term)
    return rest if sign < 0 else call("-", term)


def _associative(op: str, terms: tuple[Term, ...], neutral: float) -> Term:
    """Return the terms joined by `op` in one flat node, without any that equal `neutral`."""
    parts = [part for term in terms for part in operands(op, term) if part != neutral]
    if len(parts) > 1:
        return call(op, *parts)
    return parts[0] if parts else neutral


def add(*terms: Term) -> Term:
    """Return the sum of the terms, without zeros."""
    return _associative("+", terms, 0.0)


def subtract(left: Term, right: Term) -> Term:
    """Return `left - right`."""
    return add(left, negate(right))


def multiply(*terms: Term) -> Term:
    """Return the product of the terms, without ones and with any minus sign in front."""
    pairs = [split_sign(term) for term in terms]
    product = _associative("*", tuple(rest for _, rest in pairs), 1.0)
    return negate(product) if sum(sign < 0 for sign, _ in pairs) % 2 else product


def reciprocal(term: Term) -> Term:
    """Return `1 / term`."""
    return term if term == 1.0 else call("/", term)


def divide(numerator: Term, denominator: Term) -> Term:
    """Return `numerator / denominator`. Nothing cancels, since the denominator may be 0."""
    return multiply(numerator, reciprocal(denominator))


def divide_cancelling(numerator: Term, denominator: Term) -> Term:
    """Return the quotient, cancelling a `denominator` that is a factor: (V*k*S) / V is k*S.

    Use this only for a denominator that is never 0.
    """
    sign, rest = split_sign(numerator)
    factors = list(operands("*", rest))
    if denominator not in factors:
        return divide(numerator, denominator)
    factors.remove(denominator)
    return multiply(float(sign), *factors)


def power(base: Term, exponent: Term) -> Term:
    """Return `base ** exponent`, written with `exp` or `sqrt` where one of them fits."""
    if base == call("exp", 1.0):
        return call("exp", exponent)
    if exponent == 0.5:
        return call("sqrt", base)
    return base if exponent == 1.0 else call("**", base, exponent)


def all_of(*terms: Term) -> Term:
    """Return the condition that all the terms are true."""
    return _associative("and", terms, 1.0)


def any_of(*terms: Term) -> Term:
    """Return the condition that any of the terms is true."""
    return _associative("or", terms, 0.0)


def logical_not(term: Term) -> Term:
    """Return the condition that a term is false, with the negation moved into its comparisons."""
    if isinstance(term, Node) and term.op in OPPOSITES:
        return call(OPPOSITES[term.op], *term.args)
    if isinstance(term, Node) and term.op in ("and", "or"):
        return (any_of if term.op == "and" else all_of)(*map(logical_not, term.args))
    return call("==", term, 0.0)


def where(condition: Term, if_true: Term, if_false: Term) -> Term:
    """Return the term that is `if_true` where the condition holds, and `if_false` elsewhere."""
    if isinstance(condition, float):
        return if_true if condition else if_false
    if isinstance(condition, Node) and condition.op in ("==", "!=") and condition.args[1] == 0.0:
        if_true, if_false = (if_false, if_true) if condition.op == "==" else (if_true, if_false)
        condition = condition.args[0]
    return if_true if if_true == if_false else call("where", condition, if_true, if_false)


_BUILDERS: dict[str, Callable[..., Term]] = {
    "+": add,
    "-": negate,
    "*": multiply,
    "/": reciprocal,
    "**": power,
    "and": all_of,
    "or": any_of,
    "where": where,
}


def _rebuild(op: str, *args: Term) -> Term:
    """Return `op(*args)`, simplified by the function that builds such nodes, if there is one."""
    return _BUILDERS[op](*args) if op in _BUILDERS else call(op, *args)


def substitute(term: Term, value_of: Callable[[str], Term]) -> Term:
    """Return the term with each name replaced by `value_of(name)`, and simplified again."""
    if isinstance(term, Node):
        return _rebuild(term.op, *[substitute(arg, value_of) for arg in term.args])
    return value_of(term) if isinstance(term, str) else term


def subterms(term: Term) -> Iterator[Term]:
    """Yield the term and every term inside it, from left to right."""
    pending = [term]
    while pending:
        yield (part := pending.pop())
        pending += reversed(part.args) if isinstance(part, Node) else ()


def names_in(term: Term) -> list[str]:
    """Return the distinct names in a term, from left to right."""
    return list(dict.fromkeys(part for part in subterms(term) if isinstance(part, str)))
