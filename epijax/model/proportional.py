"""Whether R0 is proportional to a parameter, read from the model's flows.

A user may prescribe R0 over time, and have beta computed from it. If R0 is proportional to beta,
then beta(t) = c * R0(t) with one factor c for each run. Otherwise R0 has to be tabulated against
beta (see `expressions/r0_response.py`).

The test finds each rate's *degree* in the parameter: in beta, `beta*S*I/N` has degree 1, `gamma*I`
has degree 0, and `beta + 1` has none. A `System` is a model with its named formulas, the
*definitions*.
"""

from collections.abc import Mapping

from epijax.expressions.formula import Formula
from epijax.expressions.postfix import Leaf, Operation
from epijax.model.system import System, dependency_order

Degree = int | None
"""The k for which a value is proportional to `parameter**k`, or None if no such k is evident."""

# The functions of one operand that are linear in it.
_LINEAR = {"negative", "positive", "sum", "take", "expand_dims", "spread", "swapaxes"}


def is_proportional(system: System, parameter: str) -> bool:
    """Return whether the flows show that R0 is proportional to the parameter.

    That is so if the rate of every new infection has degree 1, and every other rate has degree 0.
    """
    definitions = system.definitions
    degrees: dict[str, Degree] = {parameter: 1}
    for name in dependency_order({name: formula.names for name, formula in definitions.items()}):
        degrees.setdefault(name, _degree(definitions[name], degrees))
    return bool(system.infections) and all(
        _degree(flow.rate, degrees) == (1 if flow in system.infections else 0)
        for flow in system.flows
    )


def _degree(formula: Formula, degrees: Mapping[str, Degree]) -> Degree:
    """Return a formula's degree, from the `degrees` of names. Other names have degree 0."""

    def of_leaf(leaf: Leaf) -> Degree:
        return degrees.get(leaf, 0) if isinstance(leaf, str) else 0

    return formula.fold(of_leaf, _degree_of_result)


def _degree_of_result(operation: Operation, operands: list[Degree]) -> Degree:
    """Return the degree of an operation's result, from the degrees of its operands."""
    match operation.function, operands:
        case _ if all(degree == 0 for degree in operands):
            return 0
        case "multiply" | "matmul", [int(left), int(right)]:
            return left + right
        case "divide", [int(top), int(bottom)]:
            return top - bottom
        case ("add" | "subtract", [left, right]) | ("where", [0, left, right]) if left == right:
            return left
        case function, [only] if function in _LINEAR:
            return only
    return None
