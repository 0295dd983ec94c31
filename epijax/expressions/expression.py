"""Arithmetic written as text, checked against a whitelist and never passed to `eval`."""

import ast
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Self

from epijax.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_BRACKETS = 100
MAX_DEPTH = 1_000

# Where they can be, the values are names that NumPy and jax.numpy share.
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.MatMult: "matmul",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
}
COMPARISONS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"}
_ARITIES = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor"), 1),
    **{"mod": 2, "where": 3, "transpose": 1, "each": 1},
}
_EXTREMES = {"min": "minimum", "max": "maximum"}
_FUNCTIONS = (*_ARITIES, *_EXTREMES, "sum")
_GRAMMAR = f"use numbers, names, + - * / ** @ < <= > >=, and or not, and {' '.join(_FUNCTIONS)}"

QUOTED = r"'[^']*'|\"[^\"]*\""
_TOKEN = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]\w*")


class Operation(NamedTuple):
    """Takes `arity` values off the stack. `fixed` holds its other arguments, such as a label."""

    function: str
    arity: int
    fixed: tuple = ()


Program = tuple[float | str | Operation, ...]
"""Numbers, names and operations, in postfix order."""


def names_in(program: Program) -> tuple[str, ...]:
    return tuple(dict.fromkeys(item for item in program if isinstance(item, str)))


def quote(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `Formula.of` matches its strata, and makes it ready to evaluate."""

    text: str
    program: Program

    @classmethod
    def parse(cls, source: str | float) -> Self:
        if not isinstance(source, str):
            return cls(f"{source:g}", (float(source),))
        text = re.sub(rf"({QUOTED})|\s+", lambda match: match[1] or " ", source).strip()
        _check_size(text)
        hidden, words = _hide_words(text)
        try:
            with warnings.catch_warnings(action="error"):
                tree = ast.parse(hidden, mode="eval")
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError):
            raise InputError(f"cannot read {quote(text)} as arithmetic; {_GRAMMAR}") from None
        if "#" in hidden:
            raise InputError(f"'#' is not allowed in {quote(text)}; {_GRAMMAR}")
        return cls(text, _Translator(text, words).postfix(tree.body))

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(name, (name,))

    @property
    def names(self) -> tuple[str, ...]:
        return names_in(self.program)

    def require(self, known: Iterable[str]) -> Self:
        """Refuse any name that is not among `known`."""
        known = dict.fromkeys(known)
        for name in self.names:
            if name not in known:
                hint = suggest(name, filter(str.isidentifier, known))  # The rest are internal.
                if name == "pi":
                    hint = f"It is an ordinary name: put pi = {math.pi} under [constants]."
                raise InputError(f"unknown name {name!r} in {quote(self.text)}. {hint}")
        return self


def _too_deep() -> InputError:
    return InputError(f"the expression's depth is past the limit of {MAX_DEPTH:,} operations")


def _check_size(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is {len(text):,} characters long; the limit on length is "
            f"{MAX_LENGTH:,}. Split it into several flows or write the model in Python."
        )
    depth = max(accumulate((char in "([") - (char in ")]") for char in text), default=0)
    if depth > MAX_BRACKETS:
        raise InputError(
            f"the expression nests brackets {depth:,} deep; the limit on depth is {MAX_BRACKETS}"
        )


def _hide_words(text: str) -> tuple[str, dict[str, str]]:
    """The text with placeholders for names and labels, and what each stands for.

    Python's parser would refuse `lambda` and rewrite `µ`. `and`, `or` and `not` are operators only
    where a name could not stand, so they too can be a user's names.
    """
    words: dict[str, str] = {}
    hidden, end, after_keyword = "", 0, False
    for match in _TOKEN.finditer(text):
        word, between, end = match[0], text[end : match.start()], match.end()
        hidden += between
        follows_value = bool(re.search(r"[\w.)\]] ?$", hidden[-2:])) and not (
            after_keyword and not between.strip()
        )
        after_keyword = (word in ("and", "or") and follows_value) or (
            word == "not" and bool(re.match(r" ?[\w.(]", text[end : end + 2]))
        )
        if not after_keyword:
            words[key := f"_{len(words)}"] = word
        hidden += word if after_keyword else key
    return hidden + text[end:], words


@dataclass(frozen=True)
class _Translator:
    text: str
    words: dict[str, str]

    def postfix(self, root: ast.expr) -> Program:
        backwards = []
        pending = [(root, 1)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise _too_deep()
            item, operands = self._translate(node)
            backwards.append(item)
            pending += [(operand, depth + 1) for operand in operands]
            if len(backwards) > 10 * MAX_LENGTH:  # The middle of `a < b < c` counts twice.
                raise _too_deep()
        return tuple(reversed(backwards))

    def _translate(self, node: ast.expr) -> tuple[float | str | Operation, list[ast.expr]]:
        text, what = quote(self.text), "part"
        match node:
            case ast.Constant(value=int() | float() as number):
                if abs(number) > 1e308:
                    raise InputError(f"a number in {text} is too large")
                return float(number), []
            case ast.Name() if name := self._name(node):
                return name, []
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"write powers with ** instead of ^ in {text}")
            case ast.BinOp(op=ast.Mod()):
                raise InputError(f"write mod(a, b) instead of a % b in {text}")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Operation(_OPERATORS[type(op)], 2), [left, right]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return Operation(_OPERATORS[type(sign)], 1), [operand]
            case ast.BoolOp(op=connective, values=values):
                return Operation(_OPERATORS[type(connective)], len(values)), values
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                if type(test) in COMPARISONS:
                    return Operation(COMPARISONS[type(test)], 2), [left, right]
            case ast.Compare(left=left, ops=tests, comparators=others):
                pairs = zip([left, *others], tests, others, strict=False)
                links: list[ast.expr] = [ast.Compare(a, [test], [b]) for a, test, b in pairs]
                return Operation("logical_and", len(links)), links
            case ast.Subscript(value=value, slice=index) if picks := self._picks(index):
                return Operation("pick", 1, picks), [value]
            case ast.Subscript():
                raise InputError(
                    f"the index in {text} is not allowed; pick a label in quotes, as in X['40+'] "
                    "or X[age, '40+']"
                )
            case ast.Call(func=function, args=arguments, keywords=[]) if self._name(function):
                return self._call(self._name(function), arguments)
            case ast.Attribute(attr=attribute):
                what = f"the attribute {self.words.get(attribute, attribute)!r}"
        raise InputError(f"{what} of {text} is not allowed; {_GRAMMAR}")

    def _word(self, node: ast.expr) -> str:
        return self.words.get(node.id, "") if isinstance(node, ast.Name) else ""

    def _name(self, node: ast.expr) -> str:
        return "" if (word := self._word(node)).startswith(("'", '"')) else word

    def _picks(self, index: ast.expr) -> tuple[tuple[str, str], ...]:
        """Each label with its stratum, which is empty where it is not given."""
        picks, stratum = [], ""
        for node in index.elts if isinstance(index, ast.Tuple) else [index]:
            if not self._word(node) or (stratum and self._name(node)):
                return ()
            if not self._name(node):
                picks.append((stratum, self._word(node)[1:-1]))
            stratum = self._name(node)
        return () if stratum else tuple(picks)

    def _call(self, name: str, arguments: list[ast.expr]) -> tuple[Operation, list[ast.expr]]:
        arity, text = len(arguments), quote(self.text)
        if _ARITIES.get(name) == arity or (name in _EXTREMES and arity >= 2):
            return Operation(_EXTREMES.get(name, name), arity), arguments
        if name == "sum":
            strata = tuple(map(self._name, arguments[1:]))
            if not arguments or not all(strata):
                raise InputError(f"write sum(X), or sum(X, age) for one stratum, in {text}")
            return Operation("sum", 1, strata), arguments[:1]
        if name in _FUNCTIONS:
            wanted = ("two or more arguments", "one argument", "two arguments", "three arguments")
            raise InputError(
                f"{name} takes {wanted[_ARITIES.get(name, 0)]}, not {arity}, in {text}"
            )
        if any(self._name(node) == "t" for argument in arguments for node in ast.walk(argument)):  # type: ignore[arg-type]
            raise InputError(
                f"{name}(...) in {text} reads as a value at another time, and delays are not "
                "supported. Model a delay as a chain of stages, such as E1 -> E2 -> E3, each left "
                f"at the rate 3/delay. For its value now, write {name}; to multiply, {name}*(...)."
            )
        raise InputError(
            f"{name!r} is not a function, in {text}. To multiply, write {name}*(...); "
            f"the functions are {', '.join(_FUNCTIONS)}."
        )
