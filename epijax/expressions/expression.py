"""The parser: from arithmetic written as text to an `Expression`.

Python's own parser reads the text, and only the syntax on a whitelist is translated. Nothing is
passed to `eval`. The result is a *postfix program*, in which `a*(b + 1)` is `a b 1 add multiply`. A
*stratum* is a way to divide the population, such as age. A *label* names one group of a stratum, as
`'40+'` does in `I['40+']`.
"""

import ast
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple, Self

from epijax.errors import InputError, suggest
from epijax.expressions.postfix import Leaf, Operation, Postfix, Program

# Limits on one expression. They keep Python's parser from running out of stack or memory.
MAX_LENGTH = 10_000  # Characters.
MAX_BRACKETS = 100  # Brackets open at once.
MAX_DEPTH = 1_000  # Operations from the root of the tree to a leaf.

# The function for each piece of syntax, by the name that NumPy and jax.numpy share.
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
_ARITIES = {  # How many arguments each function takes, where that number is fixed.
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor"), 1),
    **{"mod": 2, "where": 3, "transpose": 1, "each": 1},
}
_EXTREMES = {"min": "minimum", "max": "maximum"}
_FUNCTIONS = (*_ARITIES, *_EXTREMES, "sum")
_GRAMMAR = f"use numbers, names, + - * / ** @ < <= > >=, and or not, and {' '.join(_FUNCTIONS)}"

QUOTED = r"'[^']*'|\"[^\"]*\""
"""A regular expression for a label in single or double quotes."""
_WORD = re.compile(rf"{QUOTED}|(?<![\w.])[^\W\d]\w*")  # A quoted label, or a name.


def quote(text: str) -> str:
    """Return the text in quotes for an error message, cut to 120 characters."""
    return repr(text if len(text) <= 120 else text[:117] + "...")


@dataclass(frozen=True)
class Expression(Postfix):
    """A parsed expression, whose strata `Formula.from_expression` has yet to match.

    Two expressions are equal if they differ at most in spelling, as `2*a` and `(2.0 * a)` do.

    Attributes:
        text: What the user wrote, for messages.
    """

    text: str = field(default="", compare=False)

    @classmethod
    def parse(cls, source: str | float) -> Self:
        """Return the expression for a text or a number, or raise `InputError`."""
        if not isinstance(source, str):
            return cls((float(source),), f"{source:g}")
        syntax = _Syntax.of_text(source)
        return cls(syntax.to_postfix(syntax.tree()), syntax.text)

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the expression that reads one name, which need not be an identifier."""
        return cls((name,), name)

    @classmethod
    def call(cls, function: str, *names: str) -> Self:
        """Return the expression that applies `function` to names, which need not be identifiers."""
        return cls((*names, Operation(function, len(names))), f"{function}({', '.join(names)})")

    def require_names(self, known: Iterable[str]) -> Self:
        """Return this expression, or raise `InputError` if it reads a name that is not `known`."""
        known = dict.fromkeys(known)
        for name in self.names:
            if name not in known:
                hint = suggest(name, filter(str.isidentifier, known))  # The rest are internal.
                if name == "pi":
                    hint = f"It is an ordinary name: put pi = {math.pi} under [constants]."
                raise InputError(f"unknown name {name!r} in {quote(self.text)}. {hint}")
        return self


class ComparisonChain(NamedTuple):
    """A text such as `0 < a + b <= 1`, cut at its outermost comparisons.

    Attributes:
        sides: The text of each side, as "0", "a + b" and "1".
        comparisons: The function between each side and the next, as "less" and "less_equal".
    """

    sides: list[str]
    comparisons: list[str]

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Cut the text into its sides. A text with no outermost comparison is a single side.

        Returns:
            None if the text is empty, or if it starts or ends with a comparison's sign.

        Raises:
            InputError: The text is no expression, or tests for equality.
        """
        syntax = _Syntax.of_text(text)
        # Finds ==, != and a lone =, but not <= or >=.
        if equality := re.search(r"[=!]=|(?<![<>])=", syntax.masked):
            raise InputError(
                f"{equality[0]} is not allowed in {quote(text)}; use <= or >=, or a range as in "
                "0.39 <= S <= 0.41"
            )
        if not syntax.masked or syntax.masked[0] in "<>" or syntax.masked[-1] in "<>=":
            return None
        root = syntax.tree()
        syntax.to_postfix(root)  # Refuses whatever is not on the whitelist.
        if not isinstance(root, ast.Compare):
            return cls([syntax.text], [])
        sides = [syntax.text_of(side) for side in (root.left, *root.comparators)]
        return cls(sides, [COMPARISONS[type(sign)] for sign in root.ops])


def names_in_text(text: str) -> list[str]:
    """Return the words that could be names in any text, such as a whole flow, without parsing it.

    Functions and keywords are among them. Quoted labels, and the `e` of `1e5`, are not.
    """
    return [word for word in _WORD.findall(text) if not _is_label(word)]


def _is_label(word: str) -> bool:
    return word.startswith(("'", '"'))


def _too_deep() -> InputError:
    return InputError(f"the expression's depth is past the limit of {MAX_DEPTH:,} operations")


def _check_size(text: str) -> None:
    """Raise `InputError` if the text is too long, or nests its brackets too deep."""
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


def _mask_words(text: str) -> tuple[str, dict[str, str]]:
    """Return the text with a placeholder for each name and label, and each placeholder's word.

    `lambda*I['40+']` becomes `_0*_1[_2]`. Without that, Python's parser would refuse `lambda` and
    rewrite `µ`. `and`, `or` and `not` are operators only where a name could not stand, so they too
    can be a user's names.
    """
    words: dict[str, str] = {}
    masked, end, is_keyword = "", 0, False
    for match in _WORD.finditer(text):
        word, between, end = match[0], text[end : match.start()], match.end()
        masked += between
        follows_keyword = is_keyword and not between.strip()
        # A value ends with a name, a number, ")" or "]". It starts with a name, a number or "(".
        follows_value = bool(re.search(r"[\w.)\]] ?$", masked[-2:])) and not follows_keyword
        precedes_value = bool(re.match(r" ?[\w.(]", text[end : end + 2]))
        is_keyword = (word in ("and", "or") and follows_value) or (word == "not" and precedes_value)
        if is_keyword:
            masked += word
        else:
            placeholder = f"_{len(words)}"
            words[placeholder] = word
            masked += placeholder
    return masked + text[end:], words


@dataclass(frozen=True)
class _Syntax:
    """One text on its way through Python's parser.

    Attributes:
        text: What the user wrote, with each run of white space made one space.
        masked: The text that Python parses, with placeholders for names and labels.
        words: The name or the quoted label that each placeholder stands for.
    """

    text: str
    masked: str
    words: dict[str, str]

    @classmethod
    def of_text(cls, source: str) -> Self:
        """Tidy the text's white space, check its size, and mask its words."""
        text = re.sub(rf"({QUOTED})|\s+", lambda match: match[1] or " ", source).strip()
        _check_size(text)
        return cls(text, *_mask_words(text))

    def tree(self) -> ast.expr:
        """Return Python's syntax tree of the masked text, or raise `InputError`."""
        try:
            with warnings.catch_warnings(action="error"):
                tree = ast.parse(self.masked, mode="eval")
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError):
            raise InputError(f"cannot read {quote(self.text)} as arithmetic; {_GRAMMAR}") from None
        if "#" in self.masked:
            raise InputError(f"'#' is not allowed in {quote(self.text)}; {_GRAMMAR}")
        return tree.body

    def text_of(self, node: ast.expr) -> str:
        """Return the part of the user's text that one node of the tree was read from."""
        masked = ast.get_source_segment(self.masked, node) or ""
        return _WORD.sub(lambda match: self.words.get(match[0], match[0]), masked)

    def to_postfix(self, root: ast.expr) -> Program:
        """Translate a syntax tree, without recursion. Refuse whatever is not on the whitelist."""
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

    def _translate(self, node: ast.expr) -> tuple[Leaf | Operation, list[ast.expr]]:
        """Return the leaf or the operation for one node, and the nodes of its operands."""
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
            case ast.Compare(left=left, ops=tests, comparators=others):  # A chain, as a < b < c.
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
        """Return the name or the quoted label that a node stands for, or "" if it is neither."""
        return self.words.get(node.id, "") if isinstance(node, ast.Name) else ""

    def _name(self, node: ast.expr) -> str:
        """Return the name that a node stands for, or "" if it is no name."""
        word = self._word(node)
        return "" if _is_label(word) else word

    def _picks(self, index: ast.expr) -> tuple[tuple[str, str], ...]:
        """Return the (stratum, label) pairs of an index such as `[age, '40+', 'north']`.

        A stratum that is not named is "". An index of any other form gives no pairs.
        """
        picks, stratum = [], ""
        for node in index.elts if isinstance(index, ast.Tuple) else [index]:
            if not self._word(node) or (stratum and self._name(node)):
                return ()
            if not self._name(node):
                picks.append((stratum, self._word(node)[1:-1]))
            stratum = self._name(node)
        return () if stratum else tuple(picks)

    def _call(self, name: str, arguments: list[ast.expr]) -> tuple[Operation, list[ast.expr]]:
        """Return the operation for a call and its operands, or explain why it is no call."""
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
