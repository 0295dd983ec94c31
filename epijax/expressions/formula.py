"""Formulas: expressions with their strata matched by name, ready to evaluate.

A *stratum* is a way to divide the population, such as age, and a *label* is one of its groups. A
value's *axes* are the strata that it has, and its array has the shape (*strata, runs). A matrix,
such as the contacts C, has one stratum twice. An `Expression` is parsed text: it says `S*(C @ I)`
and leaves the axes to their names. Its formula has the `expand_dims`, `swapaxes` and `sum` written
in, so that it works on arrays by position, with NumPy or with JAX.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Self, TypeAlias

from epijax.errors import InputError, about, require_known, suggest
from epijax.expressions.expression import COMPARISONS, Expression, quote
from epijax.expressions.operations import OPERATIONS, Operations
from epijax.expressions.postfix import Leaf, Operation, Postfix
from epijax.expressions.strata import Axes, Strata, Value, describe_axes

_LOGIC = ("logical_and", "logical_or", "logical_not")
# These take any number of operands in an expression, but two in NumPy.
_PAIRWISE = ("minimum", "maximum", "logical_and", "logical_or")
_LARGEST_WHOLE_POWER = 64  # Up to this exponent, a whole power is computed by multiplying.

CONDITIONS = (*COMPARISONS.values(), *_LOGIC, "to_condition")
"""The functions whose value is true or false."""

Operand: TypeAlias = "Formula | Leaf"
"""A formula, or a number or a name that stands for one without strata."""


@dataclass(frozen=True)
class Formula(Postfix):
    """A computation on arrays by position.

    The operators `+ - * /` build new formulas, as `call` does.

    Attributes:
        axes: The strata of its value.
        text: What the user wrote, for messages. It has no part in equality.
    """

    axes: Axes = ()
    text: str = field(default="", compare=False)

    @classmethod
    def from_expression(
        cls,
        expression: Expression,
        strata: Strata,
        known: Mapping[str, Axes],
        each: Axes | None = None,
    ) -> "Formula":
        """Match an expression's strata, or raise `InputError` where they do not fit together.

        A true or false result becomes 1 or 0.

        Args:
            known: The axes of each name that has strata.
            each: The strata over which `each(x)` spreads x. By default, all of them.
        """

        def leaf(item: Leaf) -> Formula:
            return cls((item,), known.get(item, ()) if isinstance(item, str) else ())

        matcher = _StrataMatcher(strata, strata.names if each is None else each)
        with about(f"in {quote(expression.text)}"):
            formula = expression.fold(leaf, matcher.apply)
        return replace(formula.as_number(), text=expression.text)

    @classmethod
    def named(cls, name: str, axes: Axes = ()) -> Self:
        """Return the formula that reads one name, whose value has these axes."""
        return cls((name,), axes, name)

    @classmethod
    def constant(cls, number: float) -> Self:
        """Return the formula whose value is this number."""
        return cls((float(number),))

    @classmethod
    def call(
        cls,
        function: str,
        *operands: Operand,
        fixed: tuple = (),
        axes: Axes | None = None,
        text: str = "",
    ) -> "Formula":
        """Return `function(*operands, *fixed)`.

        No strata are matched, so the operands must broadcast by position: for an elementwise
        function, all operands that have strata must have the same strata.

        Args:
            function: Its name in NumPy, or in `operations.OPERATIONS`.
            fixed: Further arguments that are no formulas, such as an axis.
            axes: The result's axes. By default, the axes of the operand that has the most.
        """
        formulas = [_as_formula(operand) for operand in operands]
        if axes is None:
            axes = max((formula.axes for formula in formulas), key=len)
        program = [item for formula in formulas for item in formula.program]
        return cls((*program, Operation(function, len(formulas), fixed)), axes, text)

    def __add__(self, other: Operand) -> "Formula":
        return Formula.call("add", self, other)

    def __sub__(self, other: Operand) -> "Formula":
        return Formula.call("subtract", self, other)

    def __mul__(self, other: Operand) -> "Formula":
        return Formula.call("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Formula":
        return Formula.call("divide", self, other)

    def evaluate(
        self, scope: Mapping[str, Value], xp: ModuleType, operations: Operations = OPERATIONS
    ) -> Value:
        """Return the formula's value.

        Args:
            scope: The value of each name that it reads.
            xp: `numpy` or `jax.numpy`.
            operations: The functions that `xp` lacks, or that take the place of its own.
        """

        def apply(operation: Operation, arguments: list[Value]) -> Value:
            function, _, fixed = operation
            if function in operations:
                return operations[function](xp, *arguments, *fixed)
            if function in _PAIRWISE:
                return reduce(getattr(xp, function), arguments)
            return getattr(xp, function)(*arguments, *fixed)

        return self.fold(lambda item: scope[item] if isinstance(item, str) else item, apply)

    def then(self, function: str, *fixed: object, axes: Axes | None = None) -> Self:
        """Return `function(self, *fixed)`. `axes` are those of the result, if they differ."""
        program = (*self.program, Operation(function, 1, fixed))
        return replace(self, program=program, axes=self.axes if axes is None else axes)

    def renamed(self, names: Mapping[str, str]) -> Self:
        """Return a copy that reads `names[name]` wherever this reads one of those names."""
        return self.with_leaves(
            names.get(leaf, leaf) if isinstance(leaf, str) else leaf for leaf in self.leaves
        )

    def replacing(self, name: str, formula: "Formula") -> Self:
        """Return a copy with `formula` written out wherever this reads `name`."""
        parts = (formula.program if item == name else (item,) for item in self.program)
        return replace(self, program=tuple(item for part in parts for item in part))

    def with_numbers_named(self, constants: dict[str, Value]) -> Self:
        """Return a copy that reads each of its numbers by a new name, and add those to `constants`.

        A compiled program can then take the numbers as inputs, so that editing one does not
        compile it again.
        """

        def named(leaf: Leaf) -> str:
            if isinstance(leaf, str):
                return leaf
            name = f"number {len(constants)}"
            constants[name] = leaf
            return name

        return self.with_leaves(map(named, self.leaves))

    def as_number(self) -> Self:
        """Return this formula, with true and false turned into 1 and 0 if it is a condition."""
        return self.then("to_number") if self.outermost in CONDITIONS else self

    def as_condition(self) -> Self:
        """Return this formula if it is a condition, and otherwise the test that it is not 0."""
        return self if self.outermost in CONDITIONS else self.then("to_condition")

    def aligned(self, axes: Axes) -> Self:
        """Return a copy that broadcasts against `axes`, with length 1 for its missing axes.

        Against a matrix, a vector is indexed by the row: it gets the shape (n, 1, runs). The
        result's `axes` attribute is left as it was.
        """
        lacking = tuple(
            i for i, name in enumerate(axes) if axes[: i + 1].count(name) > self.axes.count(name)
        )
        return self.then("expand_dims", lacking) if self.axes and lacking else self

    def spread(self, axes: Axes, strata: Strata) -> Self:
        """Return a copy that is broadcast to these axes, by repeating it along its missing axes."""
        if axes == self.axes:
            return self
        return self.aligned(axes).then("spread", strata.shape(axes), axes=axes)

    def summed(self, over: Sequence[str]) -> Self:
        """Return the sum over the labels of these strata. Strata that it lacks are ignored."""
        positions = tuple(i for i, name in enumerate(self.axes) if name in over)
        left = tuple(name for name in self.axes if name not in over)
        return self.then("sum", positions, axes=left) if positions else self

    def requiring_axes(self, axes: Axes, strata: Strata, owner: str) -> Self:
        """Return this formula if it has just these axes, and otherwise raise `InputError`.

        A literal 0 is broadcast to the axes. No other number is: 100 could mean 100 in each group,
        or 100 in all.

        Args:
            owner: The name of what must have these axes, such as a compartment, for the message.
        """
        if self.axes == axes or self.bare_number == 0:
            return self.spread(axes, strata)
        text = self.text if len(self.text) <= 40 else "..."
        has, needs = describe_axes(self.axes), describe_axes(axes)
        problem = f"{quote(self.text)} is {has}, but {owner} is {needs}"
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


def _as_formula(operand: Operand) -> Formula:
    if isinstance(operand, Formula):
        return operand
    return Formula.named(operand) if isinstance(operand, str) else Formula.constant(operand)


@dataclass(frozen=True)
class _StrataMatcher:
    """Turns each operation of an expression into operations on arrays by position.

    Attributes:
        each: The strata over which `each(x)` spreads x.
    """

    strata: Strata
    each: Axes

    def apply(self, operation: Operation, operands: list[Formula]) -> Formula:
        """Return the formula for one operation, from the formulas for its operands."""
        function, _, fixed = operation
        # How many of the first operands are conditions. The others are numbers.
        conditions = len(operands) if function in _LOGIC else int(function == "where")
        operands = [
            operand.as_condition() if index < conditions else operand.as_number()
            for index, operand in enumerate(operands)
        ]
        first = operands[0]
        match function:
            case "pick":
                return reduce(self._pick, fixed, first)
            case "sum":
                require_known("stratum", fixed, self.strata.names)
                if lacking := [name for name in fixed if name not in first.axes]:
                    raise InputError(
                        f"what is summed over {lacking[0]} is {describe_axes(first.axes)}"
                    )
                return first.summed(fixed or first.axes)
            case "each":
                return first.spread(self.strata.union([first.axes, self.each]), self.strata)
            case "transpose":
                return _transposed(first)
            case "matmul":
                return self._matrix_times_vector(*operands)
            case "power" if (exponent := _whole_exponent(operands[1])) is not None:
                return first.then("whole_power", exponent)  # Multiplies, and is smooth through 0.
        axes = self.strata.union(operand.axes for operand in operands)
        return Formula.call(function, *(operand.aligned(axes) for operand in operands), axes=axes)

    def _pick(self, value: Formula, pick: tuple[str, str]) -> Formula:
        """Return the part of `value` at one (stratum, label) pair, without that axis."""
        stratum = stratum_of(self.strata, value.axes, *pick)
        axis, index = value.axes.index(stratum), self.strata.labels[stratum].index(pick[1])
        return value.then("take", axis, index, axes=value.axes[:axis] + value.axes[axis + 1 :])

    def _matrix_times_vector(self, matrix: Formula, vector: Formula) -> Formula:
        """Return `matrix @ vector`. `vector @ matrix` is read as `transpose(matrix) @ vector`."""
        if not doubled_strata(matrix.axes) and doubled_strata(vector.axes):
            matrix, vector = _transposed(vector), matrix
        stratum = matrix.axes[_row_axis(matrix, "@")]
        if vector.axes.count(stratum) != 1:
            raise InputError(
                f"@ takes a matrix by {stratum} and a vector by {stratum}, but the other side is "
                f"{describe_axes(vector.axes)}"
            )
        both = tuple(
            name
            for name in self.strata.names
            for _ in range(max(matrix.axes.count(name), vector.axes.count(name)))
        )
        rows = both.index(stratum)
        columns = vector.aligned(both).then("swapaxes", rows, rows + 1)
        axes = self.strata.union([both[:rows] + both[rows + 1 :]])
        return Formula.call("matmul", matrix.aligned(both), columns, fixed=(rows + 1,), axes=axes)


def stratum_of(strata: Strata, axes: Axes, stratum: str, label: str) -> str:
    """Return the stratum among `axes` that has this label. Raise `InputError` unless just one does.

    Args:
        stratum: The stratum that the user named, or "" if they named none.
    """
    if not axes or (stratum and stratum not in axes):
        raise InputError(f"{label!r} is picked from what is {describe_axes(axes)}")
    among = [stratum] if stratum else list(dict.fromkeys(axes))
    owners = [name for name in among if label in strata.labels[name]]
    if len(owners) > 1:
        raise InputError(
            f"{label!r} is a label of {' and '.join(owners)}; say which, as in "
            f"X[{owners[0]}, {label!r}]"
        )
    if not owners:
        hint = suggest(label, [known for name in among for known in strata.labels[name]])
        raise InputError(f"{' or '.join(among)} has no label {label!r}. {hint}")
    return owners[0]


def doubled_strata(axes: Axes) -> list[str]:
    """Return the strata that appear twice, as a matrix's rows and columns."""
    return [name for name in dict.fromkeys(axes) if axes.count(name) > 1]


def _row_axis(matrix: Formula, use: str) -> int:
    """Return the axis of a matrix's rows, or raise `InputError` that `use` needs a matrix."""
    if len(twice := doubled_strata(matrix.axes)) != 1:
        raise InputError(
            f'{use} needs a matrix, which has one stratum twice, as in by = ["age", "age"]; '
            f"this is {describe_axes(matrix.axes)}"
        )
    return matrix.axes.index(twice[0])


def _transposed(matrix: Formula) -> Formula:
    rows = _row_axis(matrix, "transpose")
    return matrix.then("swapaxes", rows, rows + 1)


def _whole_exponent(exponent: Formula) -> int | None:
    """Return the exponent as an integer if it is written as a small whole number, or else None."""
    value = exponent.bare_number
    if value is not None and value.is_integer() and abs(value) <= _LARGEST_WHOLE_POWER:
        return int(value)
    return None
