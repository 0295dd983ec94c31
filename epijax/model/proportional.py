"""Whether R0 is proportional to a parameter, read from the flows."""

from collections.abc import Mapping

from epijax.expressions.expression import Operation, Program
from epijax.model.system import System

_LINEAR = {"negative", "positive", "sum", "take", "expand_dims", "spread", "swapaxes"}


def is_proportional(system: System, parameter: str) -> bool:
    """Whether the flows show that R0 is proportional to the parameter.

    They do if every new infection's rate is proportional to it, and no other flow reads it.
    """
    degrees: dict[str, int | None] = {parameter: 1}
    for name, formula in system.definitions.items():
        degrees.setdefault(name, _degree(formula.program, degrees))
    return bool(system.infections) and all(
        _degree(transfer.rate.program, degrees) == (transfer in system.infections)
        for transfer in system.flows
    )


def _degree(program: Program, degrees: Mapping[str, int | None]) -> int | None:
    """The power of the parameter to which a program's value is proportional, or None if none.

    `degrees` has the same for the names that depend on the parameter.
    """
    stack: list[int | None] = []
    for item in program:
        if not isinstance(item, Operation):
            stack.append(degrees.get(item, 0) if isinstance(item, str) else 0)
            continue
        operands = [stack.pop() for _ in range(item.arity)][::-1]
        match item.function, operands:
            case _ if all(degree == 0 for degree in operands):
                stack.append(0)
            case "multiply" | "matmul", [int(left), int(right)]:
                stack.append(left + right)
            case "divide", [int(top), int(bottom)]:
                stack.append(top - bottom)
            case ("add" | "subtract", [left, right]) | ("where", [0, left, right]) if left == right:
                stack.append(left)
            case function, [only] if function in _LINEAR:
                stack.append(only)
            case _:
                stack.append(None)
    return stack[0]
