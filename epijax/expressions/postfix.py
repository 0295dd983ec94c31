"""`Postfix`, the base class through which parsed arithmetic is inspected and rebuilt.

Its subclasses, `Expression` and `Formula`, are stored as a postfix program: `a*(b + 1)` is
`a b 1 add multiply`. A flat program needs no recursion, so a sum of a thousand terms is safe. Other
packages see only the tree that the program stands for, through the methods of `Postfix`. The tree's
*leaves* are numbers and names.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

Result = TypeVar("Result")

Leaf = float | str
"""A number or a name."""


class Operation(NamedTuple):
    """A function that is applied to `arity` operands.

    Attributes:
        function: Its name in NumPy, or in `operations.OPERATIONS`.
        fixed: Further arguments that are no operands, such as an axis or a label.
    """

    function: str
    arity: int
    fixed: tuple = ()


Program = tuple[Leaf | Operation, ...]
"""Numbers, names and operations, in postfix order."""


@dataclass(frozen=True)
class Postfix:
    """A tree of operations on numbers and names: what `Expression` and `Formula` share."""

    program: Program

    @property
    def leaves(self) -> tuple[Leaf, ...]:
        """The numbers and names from left to right, with repeats."""
        return tuple(item for item in self.program if not isinstance(item, Operation))

    @property
    def names(self) -> tuple[str, ...]:
        """The names that are read, each once, from left to right."""
        return tuple(dict.fromkeys(item for item in self.program if isinstance(item, str)))

    @property
    def functions(self) -> set[str]:
        """The names of all the functions and operators that are applied."""
        return {item.function for item in self.program if isinstance(item, Operation)}

    @property
    def bare_number(self) -> float | None:
        """The number, if the whole tree is one number; otherwise None."""
        last = self.program[-1]
        return last if isinstance(last, float) else None

    @property
    def bare_name(self) -> str | None:
        """The name, if the whole tree is one name; otherwise None."""
        last = self.program[-1]
        return last if isinstance(last, str) else None

    @property
    def outermost(self) -> str | None:
        """The function that is applied last, as "add" in `a*b + c`. None for a single leaf."""
        last = self.program[-1]
        return last.function if isinstance(last, Operation) else None

    def operands(self) -> list[Self]:
        """Return the operands of the outermost function, or none for a single leaf.

        Each keeps the other attributes of the whole, such as its text for error messages.
        """
        starts: list[int] = []  # Where each value that is now on the stack began.
        for index, item in enumerate(self.program[:-1]):
            if isinstance(item, Operation):
                del starts[len(starts) - item.arity + 1 :]
            else:
                starts.append(index)
        ends = [*starts[1:], len(self.program) - 1]
        return [
            replace(self, program=self.program[start:end])
            for start, end in zip(starts, ends, strict=False)
        ]

    def fold(
        self,
        leaf: Callable[[Leaf], Result],
        apply: Callable[[Operation, list[Result]], Result],
    ) -> Result:
        """Reduce the tree to one result, from the leaves upwards.

        Args:
            leaf: Gives the result for a number or a name.
            apply: Gives the result for an operation, from the results for its operands.
        """
        stack: list[Result] = []
        for item in self.program:
            if isinstance(item, Operation):
                first = len(stack) - item.arity
                stack[first:] = [apply(item, stack[first:])]
            else:
                stack.append(leaf(item))
        return stack[0]

    def form(self, kind: Callable[[Leaf], Hashable] = lambda _: None) -> Hashable:
        """Return a key that is equal for trees that differ only in leaves of the same `kind`.

        By default all leaves are of one kind, so `a*S` and `2*I` have the same form.
        """
        return tuple(item if isinstance(item, Operation) else kind(item) for item in self.program)

    def with_leaves(self, leaves: Iterable[Leaf]) -> Self:
        """Return a copy with new leaves, which are given in the order of `leaves`."""
        new = iter(leaves)
        program = [item if isinstance(item, Operation) else next(new) for item in self.program]
        return replace(self, program=tuple(program))

    def then(self, function: str, *fixed: object) -> Self:
        """Return `function(self, *fixed)`."""
        return replace(self, program=(*self.program, Operation(function, 1, fixed)))

    def spelt_out(self) -> Program:
        """Return the tree as a tuple, to compare or to hash. Equal trees give equal tuples."""
        return self.program
