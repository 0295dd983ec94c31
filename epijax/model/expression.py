"""Arithmetic written as text, checked against a whitelist and never passed to `eval`."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from types import ModuleType
from typing import Any, NamedTuple, Self

from epijax.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_BRACKETS = 100
MAX_DEPTH = 1_000

# Values are the names that NumPy and jax.numpy share.
_BINARY = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
}
_UNARY = {ast.USub: "negative", ast.UAdd: "positive"}
_FUNCTIONS = {name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")}
_REDUCTIONS = {"min": "minimum", "max": "maximum"}
_GRAMMAR = "use numbers, names, + - * / **, brackets and " + " ".join(_FUNCTIONS | _REDUCTIONS)
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


class _Apply(NamedTuple):
    function: str
    arity: int


@dataclass(frozen=True)
class Expression:
    """A parsed expression, held as a postfix program of numbers, names and operations."""

    text: str
    program: tuple[float | str | _Apply, ...]

    @classmethod
    def parse(cls, source: str | float) -> Self:
        if not isinstance(source, str):
            return cls(f"{source:g}", (float(source),))
        text = " ".join(source.split())
        _check_size(text)
        # Python's parser would refuse `lambda` and rewrite `µ`, so it sees only placeholders.
        names: dict[str, str] = {}

        def placeholder(match: re.Match[str]) -> str:
            names[key := f"_{len(names)}"] = match[0]
            return key

        try:
            with warnings.catch_warnings(action="error"):
                tree = ast.parse(_NAME.sub(placeholder, text), mode="eval")
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError):
            raise InputError(f"cannot read {_quote(text)} as arithmetic; {_GRAMMAR}") from None
        if "#" in text:
            raise InputError(f"'#' is not allowed in {_quote(text)}; {_GRAMMAR}")
        return cls(text, _postfix(tree.body, names, text))

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(name, (name,))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(item for item in self.program if isinstance(item, str)))

    def require(self, known: Iterable[str]) -> Self:
        """Refuse any name that is not among `known`."""
        known = dict.fromkeys(known)
        for name in self.names:
            if name not in known:
                hint = suggest(name, known)
                if name == "pi":
                    hint = f"It is an ordinary name: put pi = {math.pi} under [constants]."
                raise InputError(f"unknown name {name!r} in {_quote(self.text)}. {hint}")
        return self

    def evaluate(self, scope: Mapping[str, Any], xp: ModuleType) -> Any:
        """The value, computed with `xp`, which is `numpy` or `jax.numpy`."""
        stack: list[Any] = []
        for item in self.program:
            if not isinstance(item, _Apply):
                stack.append(scope[item] if isinstance(item, str) else item)
                continue
            arguments = [stack.pop() for _ in range(item.arity)][::-1]
            if item.function == "power" and _is_small_whole_number(arguments[1]):
                arguments[1] = int(arguments[1])  # Multiplies, and is smooth through zero.
            function = getattr(xp, item.function)
            stack.append(function(*arguments) if item.arity == 1 else reduce(function, arguments))
        return stack[0]


def _is_small_whole_number(value: object) -> bool:
    return type(value) is float and value.is_integer() and abs(value) <= 64


def _quote(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


def _too_deep() -> InputError:
    return InputError(f"the expression's depth is past the limit of {MAX_DEPTH:,} operations")


def _check_size(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is {len(text):,} characters long; the limit on length is "
            f"{MAX_LENGTH:,}. Split it into several flows or write the model in Python."
        )
    depth = max(accumulate((char == "(") - (char == ")") for char in text), default=0)
    if depth > MAX_BRACKETS:
        raise InputError(
            f"the expression nests brackets {depth:,} deep; the limit on depth is {MAX_BRACKETS}"
        )


def _postfix(root: ast.expr, names: dict[str, str], text: str) -> tuple[float | str | _Apply, ...]:
    backwards = []
    pending = [(root, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep()
        item, operands = _translate(node, names, text)
        backwards.append(item)
        pending += [(operand, depth + 1) for operand in operands]
    return tuple(reversed(backwards))


def _translate(
    node: ast.expr, names: dict[str, str], text: str
) -> tuple[float | str | _Apply, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as number):
            if abs(number) > 1e308:
                raise InputError(f"a number in {_quote(text)} is too large")
            return float(number), []
        case ast.Name(id=key) if key in names:
            return names[key], []
        case ast.BinOp(op=ast.BitXor()):
            raise InputError(f"write powers with ** instead of ^ in {_quote(text)}")
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
            return _Apply(_BINARY[type(op)], 2), [left, right]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _UNARY:
            return _Apply(_UNARY[type(sign)], 1), [operand]
        case ast.Call(func=ast.Name(id=key), args=arguments, keywords=[]) if key in names:
            return _call(names[key], len(arguments), text), arguments
        case ast.Attribute(attr=attribute):
            what = f"the attribute {names.get(attribute, attribute)!r} in {_quote(text)}"
        case _:
            what = f"part of {_quote(text)}"
    raise InputError(f"{what} is not allowed; {_GRAMMAR}")


def _call(name: str, arity: int, text: str) -> _Apply:
    if name in _FUNCTIONS and arity == 1:
        return _Apply(_FUNCTIONS[name], 1)
    if name in _REDUCTIONS and arity >= 2:
        return _Apply(_REDUCTIONS[name], arity)
    if name in _FUNCTIONS | _REDUCTIONS:
        wanted = "one argument" if name in _FUNCTIONS else "two or more arguments"
        raise InputError(f"{name} takes {wanted}, not {arity}, in {_quote(text)}")
    raise InputError(
        f"{name!r} is not a function, in {_quote(text)}. To multiply, write {name}*(...); "
        f"the functions are {', '.join(_FUNCTIONS | _REDUCTIONS)}."
    )
