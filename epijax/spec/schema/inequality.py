"""The constraints, or *limits*, of an optimal control, such as `I <= capacity`, split in sides."""

from typing import NamedTuple, Self

from epijax.errors import InputError
from epijax.expressions.expression import ComparisonChain, Expression, quote
from epijax.expressions.formula import CONDITIONS


class Inequality(NamedTuple):
    """One limit, or a chain of them such as `0.39 <= S <= 0.41`.

    Attributes:
        sides: The text of each side, from left to right.
        signs: `signs[i]` is 1 if `sides[i]` must be at most the next side, and -1 if it must be at
            least the next side. `<` counts as `<=`, and `>` as `>=`.
    """

    sides: list[str]
    signs: list[int]

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the sides and signs of a text.

        Raises:
            InputError: The text is no comparison, or uses `and`, `or` or `not`.
        """
        chain = ComparisonChain.parse(text)
        if chain and any(Expression.parse(side).outermost in CONDITIONS for side in chain.sides):
            raise InputError(
                f"{quote(text)} joins conditions; give each limit as an entry of its own, "
                "without and, or, not"
            )
        if not (chain and chain.comparisons):
            raise InputError(f"{quote(text)} is no limit; compare two sides, as in I <= 0.05")
        return cls(chain.sides, [1 if c.startswith("less") else -1 for c in chain.comparisons])

    def placed(self, place: str) -> dict[str, str]:
        """Return the text of each side, keyed by its location in the user's file, for messages.

        Args:
            place: The location of the whole limit.

        Example:
            >>> list(Inequality(["I", "0.05"], [1]).placed("objective.finally[0]"))
            ['objective.finally[0], side 1', 'objective.finally[0], side 2']
        """
        return {f"{place}, side {index}": side for index, side in enumerate(self.sides, 1)}
