"""Limits such as `I <= capacity`, taken apart into their sides."""

import re
from typing import NamedTuple, Self

from epijax.errors import InputError
from epijax.expressions.expression import QUOTED, Expression, Operation, quote
from epijax.expressions.formula import CONDITIONS

_MARKS = re.compile(rf"{QUOTED}|[<>=!]=|[<>=()\[\]]")
_SIGNS = {"<": 1, "<=": 1, ">": -1, ">=": -1}


class Inequality(NamedTuple):
    """`signs[i]` is 1 if `sides[i]` is at most the next side, and -1 if it is at least that."""

    sides: list[str]
    signs: list[int]

    @classmethod
    def parse(cls, text: str) -> Self:
        sides, signs, depth, start = [], [], 0, 0
        for match in _MARKS.finditer(text):
            mark = match[0]
            depth += (mark in ("(", "[")) - (mark in (")", "]"))
            if mark in ("=", "==", "!="):
                raise InputError(
                    f"{mark} is not allowed in {quote(text)}; use <= or >=, or a range as in "
                    "0.39 <= S <= 0.41"
                )
            if mark in _SIGNS and not depth:
                sides.append(text[start : match.start()].strip())
                signs.append(_SIGNS[mark])
                start = match.end()
        sides.append(text[start:].strip())
        if not signs or not all(sides):
            raise InputError(f"{quote(text)} is no limit; compare two sides, as in I <= 0.05")
        for side in sides:
            last = Expression.parse(side).program[-1]
            if isinstance(last, Operation) and last.function in CONDITIONS:
                raise InputError(
                    f"{quote(text)} joins conditions; give each limit as an entry of its own, "
                    "without and, or, not"
                )
        return cls(sides, signs)

    def placed(self, place: str) -> dict[str, str]:
        """The sides by their places in the spec."""
        return {f"{place}, side {index}": side for index, side in enumerate(self.sides, 1)}
