"""Expressions with their strata matched by name, ready to evaluate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Self

from epijax.errors import InputError, about, require_known, suggest
from epijax.expressions.expression import (
    COMPARISONS,
    Expression,
    Operation,
    Program,
    names_in,
    quote,
)
from epijax.expressions.operations import OPERATIONS, Operations
from epijax.expressions.strata import Axes, Strata, Value, in_words

_LOGIC = ("logical_and", "logical_or", "logical_not")
_PAIRWISE = ("minimum", "maximum", "logical_and", "logical_or")

CONDITIONS = (*COMPARISONS.values(), *_LOGIC, "to_condition")
"""The functions whose value is true or false."""
JUMPING = {*COMPARISONS.values(), "floor", "mod"}
"""The functions whose value can jump while their arguments change smoothly."""


@dataclass(frozen=True)
class Formula:
    """A program that works on arrays by position, and the strata of its value."""

    program: Program
    axes: Axes = ()
    text: str = field(default="", compare=False)

    @classmethod
    def of(
        cls,
        expression: Expression,
        strata: Strata,
        known: Mapping[str, Axes],
        each: Axes | None = None,
    ) -> "Formula":
        """`known` has the axes of the names that have any. `each(x)` spreads x over `each`."""
        matcher = _Matcher(strata, strata.all if each is None else each)
        stack: list[Formula] = []
        with about(f"in {quote(expression.text)}"):
            for item in expression.program:
                if isinstance(item, Operation):
                    operands = [stack.pop() for _ in range(item.arity)][::-1]
                    stack.append(matcher.apply(item, operands))
                else:
                    stack.append(cls((item,), known.get(item, ()) if isinstance(item, str) else ()))
        return replace(stack[0].as_number(), text=expression.text)

    @classmethod
    def named(cls, name: str, axes: Axes = ()) -> Self:
        return cls((name,), axes, name)

    @property
    def names(self) -> tuple[str, ...]:
        return names_in(self.program)

    @property
    def functions(self) -> set[str]:
        return {item.function for item in self.program if isinstance(item, Operation)}

    def evaluate(
        self, scope: Mapping[str, Value], xp: ModuleType, operations: Operations = OPERATIONS
    ) -> Value:
        """The value, computed with `xp`, which is `numpy` or `jax.numpy`."""
        stack: list[Value] = []
        for item in self.program:
            if not isinstance(item, Operation):
                stack.append(scope[item] if isinstance(item, str) else item)
                continue
            arguments = [stack.pop() for _ in range(item.arity)][::-1]
            if item.function in operations:
                stack.append(operations[item.function](xp, *arguments, *item.fixed))
            elif item.function in _PAIRWISE:
                stack.append(reduce(getattr(xp, item.function), arguments))
            else:
                stack.append(getattr(xp, item.function)(*arguments, *item.fixed))
        return stack[0]

    def then(self, function: str, *fixed: object, axes: Axes | None = None) -> Self:
        """`function` of this. `axes` are those of the result, if they differ."""
        program = (*self.program, Operation(function, 1, fixed))
        return replace(self, program=program, axes=self.axes if axes is None else axes)

    def renamed(self, names: Mapping[str, str]) -> Self:
        program = (
            names.get(item, item) if isinstance(item, str) else item for item in self.program
        )
        return replace(self, program=tuple(program))

    def replacing(self, name: str, formula: "Formula") -> Self:
        parts = (formula.program if item == name else (item,) for item in self.program)
        return replace(self, program=tuple(item for part in parts for item in part))

    def without_numbers(self, constants: dict[str, Value]) -> Self:
        """The same with a new name for each number, which is added to `constants`."""
        program = list(self.program)
        for index, item in enumerate(program):
            if isinstance(item, float):
                program[index] = name = f"number {len(constants)}"
                constants[name] = item
        return replace(self, program=tuple(program))

    def as_number(self) -> Self:
        return self.then("to_number") if self._is_condition else self

    def as_condition(self) -> Self:
        return self if self._is_condition else self.then("to_condition")

    @property
    def _is_condition(self) -> bool:
        return isinstance(last := self.program[-1], Operation) and last.function in CONDITIONS

    def aligned(self, axes: Axes) -> Self:
        """With axes of length 1 for those it lacks. A vector lies along a matrix's rows."""
        lacking = tuple(
            i for i, name in enumerate(axes) if axes[: i + 1].count(name) > self.axes.count(name)
        )
        return self.then("expand_dims", lacking) if self.axes and lacking else self

    def spread(self, axes: Axes, strata: Strata) -> Self:
        if axes == self.axes:
            return self
        return self.aligned(axes).then("spread", strata.shape(axes), axes=axes)

    def summed(self, over: Sequence[str]) -> Self:
        positions = tuple(i for i, name in enumerate(self.axes) if name in over)
        left = tuple(name for name in self.axes if name not in over)
        return self.then("sum", positions, axes=left) if positions else self

    def exactly(self, axes: Axes, strata: Strata, owner: str) -> Self:
        """This, if it has just the strata of `owner` or is 0. A bare number is ambiguous."""
        if self.axes == axes or self.program == (0.0,):
            return self.spread(axes, strata)
        text = self.text if len(self.text) <= 40 else "..."
        problem = f"{quote(self.text)} is {in_words(self.axes)}, but {owner} is {in_words(axes)}"
        if extra := [name for name in self.axes if self.axes.count(name) > axes.count(name)]:
            remedy = f"add it up with sum({text}, {extra[0]}), or pick a label"
            if self.axes.count(extra[0]) > 1:
                remedy = "a matrix acts on a vector through @"
            raise InputError(f"{problem}; {remedy}")
        lacking = " and ".join(name for name in axes if name not in self.axes) or axes[0]
        raise InputError(
            f"{problem}. For that much in each {lacking}, write each({text}); for that much in "
            f"all, share it out, as in ({text})*N/sum(N)"
        )


@dataclass(frozen=True)
class _Matcher:
    strata: Strata
    each: Axes

    def apply(self, operation: Operation, operands: list[Formula]) -> Formula:
        function, _, fixed = operation
        conditions = len(operands) if function in _LOGIC else function == "where"
        operands = [
            operand.as_condition() if index < conditions else operand.as_number()
            for index, operand in enumerate(operands)
        ]
        first = operands[0]
        match function:
            case "pick":
                return reduce(self._pick, fixed, first)
            case "sum":
                require_known("stratum", fixed, self.strata.all)
                if lacking := [name for name in fixed if name not in first.axes]:
                    raise InputError(f"what is summed over {lacking[0]} is {in_words(first.axes)}")
                return first.summed(fixed or first.axes)
            case "each":
                return first.spread(self.strata.union([first.axes, self.each]), self.strata)
            case "transpose":
                return _transposed(first)
            case "matmul":
                return self._product(*operands)
            case "power" if (exponent := _small_whole_number(operands[1].program)) is not None:
                return first.then("whole_power", exponent)  # Multiplies, and is smooth through 0.
        axes = self.strata.union(operand.axes for operand in operands)
        program = [item for operand in operands for item in operand.aligned(axes).program]
        return Formula((*program, operation), axes)

    def _pick(self, value: Formula, pick: tuple[str, str]) -> Formula:
        stratum = stratum_of(self.strata, value.axes, *pick)
        axis, index = value.axes.index(stratum), self.strata.labels[stratum].index(pick[1])
        return value.then("take", axis, index, axes=value.axes[:axis] + value.axes[axis + 1 :])

    def _product(self, matrix: Formula, vector: Formula) -> Formula:
        if not doubled(matrix.axes) and doubled(vector.axes):
            matrix, vector = _transposed(vector), matrix
        stratum = matrix.axes[_rows(matrix, "@")]
        if vector.axes.count(stratum) != 1:
            raise InputError(
                f"@ takes a matrix by {stratum} and a vector by {stratum}, but the other side is "
                f"{in_words(vector.axes)}"
            )
        both = tuple(
            name
            for name in self.strata.all
            for _ in range(max(matrix.axes.count(name), vector.axes.count(name)))
        )
        rows = both.index(stratum)
        columns = vector.aligned(both).then("swapaxes", rows, rows + 1)
        program = (*matrix.aligned(both).program, *columns.program)
        axes = self.strata.union([both[:rows] + both[rows + 1 :]])
        return Formula((*program, Operation("matmul", 2, (rows + 1,))), axes)


def stratum_of(strata: Strata, axes: Axes, stratum: str, label: str) -> str:
    """Which of `axes` a label is picked from; `stratum` is empty if the user did not say."""
    if not axes or (stratum and stratum not in axes):
        raise InputError(f"{label!r} is picked from what is {in_words(axes)}")
    among = [stratum] if stratum else list(dict.fromkeys(axes))
    owners = [name for name in among if label in strata.labels[name]]
    if len(owners) > 1:
        raise InputError(
            f"{label!r} is a label of {' and '.join(owners)}; say which, as in "
            f"X[{owners[0]}, {label!r}]"
        )
    if not owners:
        hint = suggest(label, [own for name in among for own in strata.labels[name]])
        raise InputError(f"{' or '.join(among)} has no label {label!r}. {hint}")
    return owners[0]


def doubled(axes: Axes) -> list[str]:
    """The strata that appear twice, as a matrix's rows and columns."""
    return [name for name in dict.fromkeys(axes) if axes.count(name) > 1]


def _rows(matrix: Formula, use: str) -> int:
    if len(twice := doubled(matrix.axes)) != 1:
        raise InputError(
            f'{use} needs a matrix, which has one stratum twice, as in by = ["age", "age"]; '
            f"this is {in_words(matrix.axes)}"
        )
    return matrix.axes.index(twice[0])


def _transposed(matrix: Formula) -> Formula:
    return matrix.then("swapaxes", rows := _rows(matrix, "transpose"), rows + 1)


def _small_whole_number(program: Program) -> int | None:
    match program:
        case (float() as value,) if value.is_integer() and abs(value) <= 64:
            return int(value)
    return None
