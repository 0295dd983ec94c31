"""Parsing arithmetic, evaluating it, refusing bad text, and taking expressions apart."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epijax import InputError
from epijax.expressions.expression import ComparisonChain, Expression, names_in_text
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Strata


def value(text, **scope):
    return Formula.from_expression(Expression.parse(text), Strata(), {}).evaluate(scope, np)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3", -4),
        ("2**3**2 / 4 / 2", 64),
        ("-2**2 + 2**-1", -3.5),
        ("min(3, 1e-1, 2) + max(1., .5)", 1.1),
        ("exp(log(3)) * sqrt(16) + abs(-tanh(0)) + sin(0) + cos(0)", 13),
        ("1 +\n 2", 3),
        ("(1 < 2) + (2 <= 2) - (1 > 2) + 4*(1 < 3 < 2)", 2),
        ("where(1 > 2 or not 3 >= 4 and 1, 5, 6)", 5),
        ("floor(-1.5) + mod(-1, 7) + mod(7.5, 2)", 5.5),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_any_identifier_is_an_ordinary_name():
    scope = {"lambda": 2.0, "pi": 3.0, "µ": 5.0, "E": 7.0, "exp": 11.0, "True": 13.0, "_0": 17.0}
    assert value("lambda*pi*µ*E*exp*True*_0*exp(0)", **scope) == math.prod(scope.values())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("I.__class__", "__class__"),
        ("__import__('os')", "__import__"),
        ("I[0]", "not allowed"),
        ("I == 1", "not allowed"),
        ("I(t - 5)", "delays are not supported.*chain of stages"),
        ("t % 7", "mod"),
        ("'a'", "not allowed"),
        ("1j", "not allowed"),
        ("I # note", "not allowed"),
        ("I^2", r"\*\*"),
        ("2 I", "cannot read"),
        ("", "cannot read"),
        ("beta(1 - u)", r"beta\*"),
        ("exp(1, 2)", "one argument"),
        ("1e999", "too large"),
        ("(" * 101 + "1" + ")" * 101, "101 deep"),
        ("-" * 5000 + "1", "depth"),
        ("1" + "+1" * 1500, "depth"),
        ("1" + "+1" * 6000, "12,001 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_text_is_refused_with_the_reason(text, words):
    with pytest.raises(InputError, match=words):
        Expression.parse(text)


def test_the_words_of_logic_and_the_names_of_functions_are_still_a_users_names():
    scope = {"or": 2.0, "and": 3.0, "not": 5.0, "where": 7.0, "sum": 11.0}
    assert value("or*and - not + where*sum", **scope) == 78
    assert value("where(or > 1 and and > 4 or not not > 6, where, sum)", **scope) == 7


def test_long_sums_are_within_the_limits():
    assert value("+".join(["x"] * 900), x=2.0) == 1800


def test_a_tower_of_powers_overflows_at_once():
    with np.errstate(over="ignore"):
        assert value("9**9**9**9") == np.inf


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("x12e.+-*/(), _[]'\\:\0é", max_size=12))
def test_any_text_is_evaluated_or_refused(text):
    try:
        expression = Formula.from_expression(Expression.parse(text), Strata(), {})
    except InputError:
        return
    with np.errstate(all="ignore"):
        assert np.ndim(expression.evaluate(dict.fromkeys(expression.names, 1.5), np)) == 0


def test_operands_are_the_subexpressions_of_the_outermost_function():
    whole = Expression.parse("min(a*(b + 1), -c, 2)")
    assert whole.outermost == "minimum"
    assert whole.operands() == [Expression.parse(text) for text in ("a*(b+1)", "-c", "2.0")]
    product, _, number = whole.operands()
    assert (number.bare_number, number.bare_name, number.operands()) == (2, None, [])
    assert [part.bare_name for part in product.operands()] == ["a", None]


def test_expressions_that_differ_only_in_their_leaves_have_one_form():
    first, second, other = map(Expression.parse, ("2*S + b", "a*I + 3", "2*(S + b)"))
    assert first.form() == second.form() != other.form()
    assert first.with_leaves(second.leaves) == second


def test_formulas_are_built_from_formulas_names_and_numbers():
    formula = (Formula.named("a") - "b") * 3 / Formula.call("maximum", "a", 8)
    assert formula.evaluate({"a": 6.0, "b": 2.0}, np) == 1.5


def test_a_chain_is_cut_at_its_outermost_comparisons_only():
    chain = ComparisonChain.parse("0 < (µ + 1)*I['<=5']  <= where(t > 2 and u, 1e-3, 2)")
    assert chain.sides == ["0", "(µ + 1)*I['<=5']", "where(t > 2 and u, 1e-3, 2)"]
    assert chain.comparisons == ["less", "less_equal"]


def test_names_are_found_in_text_that_is_no_expression():
    assert names_in_text("S['young'] -> I: 1e5*beta") == ["S", "I", "beta"]
