"""Printing a *term*, which is a formula as a tree, with few brackets.

The syntax is that of a *spec*, epijax's TOML description of a model: like Python's, but without
`==` and `!=`. A term is a float, a name, or a `Node` with an `op` and its `args`. The ops "-" and
"/" are unary (negation and reciprocal), so a - b is a sum and a / b is a product.
"""

import math
import re

from epijax.errors import InputError
from epijax.sbml.terms import OPPOSITES, Node, Term, call, split_sign

# The levels of precedence, from the loosest to the tightest.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(8)


def number_text(value: float) -> str:
    """Return a short text that reads back as exactly this finite number, such as `2` or `1e-9`."""
    if not math.isfinite(value):
        raise InputError(f"the number {value} cannot be translated; a spec's numbers are finite")
    text = repr(value + 0.0).removesuffix(".0")  # Adding 0 turns -0 into 0.
    if re.search("^-?.0{6,}$", text):  # One digit and many zeros, like 2000000.
        text = f"{value:.0e}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)  # 1e+06 becomes 1e6, and 1e-09 becomes 1e-9.


def term_text(term: Term) -> str:
    """Return a term as an expression of the spec."""
    return _text_and_precedence(term)[0]


def _operand_text(needed: int, term: Term) -> str:
    """Return a term's text, in brackets if its precedence is lower than `needed`."""
    text, precedence = _text_and_precedence(term)
    return text if precedence >= needed else f"({text})"


def _text_and_precedence(term: Term) -> tuple[str, int]:
    """Return a term's text, and the precedence of its outermost operator."""
    if isinstance(term, str):
        return term, _ATOM
    if not isinstance(term, Node):
        return number_text(term), _SUM if term < 0 else _ATOM
    op, args = term.op, term.args
    match op:
        case "+":
            text = _operand_text(_SUM, args[0])
            for sign, summand in map(split_sign, args[1:]):
                text += f" {'+' if sign > 0 else '-'} {_operand_text(_PRODUCT, summand)}"
            return text, _SUM
        case "-":
            return f"-{_operand_text(_PRODUCT, args[0])}", _SUM
        case "*" | "/":
            return _product_text(args if op == "*" else (term,)), _PRODUCT
        case "**":
            return f"{_operand_text(_ATOM, args[0])}**{_operand_text(_ATOM, args[1])}", _POWER
        case "and" | "or":
            parts = [_operand_text(_NOT, arg) for arg in args]
            # A quantity may be named `not`. Before `and` or `or` it would be read as the operator.
            parts = [f"({part})" if re.search(r"\bnot$", part) else part for part in parts]
            return f" {op} ".join(parts), _AND if op == "and" else _OR
        case "==" if args[1] == 0.0:
            return f"not {_operand_text(_ATOM, args[0])}", _NOT
        case "==":  # A spec has neither == nor !=.
            left, right = (_operand_text(_SUM, arg) for arg in args)
            return f"{right} <= {left} <= {right}", _COMPARISON
        case "!=":
            return _text_and_precedence(call("or", call("<", *args), call(">", *args)))
        case _ if op in OPPOSITES:  # The remaining comparisons: <, <=, > and >=.
            return f" {op} ".join(_operand_text(_SUM, arg) for arg in args), _COMPARISON
    return f"{op}({', '.join(map(term_text, args))})", _ATOM


def _product_text(factors: tuple[Term, ...]) -> str:
    """Return the text of a product, in which each reciprocal is written as a division."""
    text = "".join(
        f"/{_operand_text(_POWER, factor.args[0])}"
        if isinstance(factor, Node) and factor.op == "/"
        else f"*{_operand_text(_POWER, factor)}"
        for factor in factors
    )
    return text[1:] if text.startswith("*") else f"1{text}"
