"""Converting libsbml's formulas to *terms*, the trees from which a spec's formulas are printed.

A *spec* is epijax's TOML description of a model. It cannot define functions, so calls of the SBML
model's own functions are inlined.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache

import libsbml

from epijax.errors import InputError, about
from epijax.sbml.mathml_functions import FUNCTIONS, UNDEFINED
from epijax.sbml.terms import TIME, Term, divide, substitute, term_size

MAX_TOTAL_SIZE = 1_000_000
"""The most nodes in all of a model's formulas. Nested function calls can grow exponentially."""

_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
}
# Some tools write a derivative or a random draw as a function with a dummy body, and put one of
# these addresses in its annotation.
_DERIVATIVE_MARK = "wikipedia.org/wiki/Derivative"
_RANDOM_MARK = "sbml.org/annotations/distribution"

_signature = cache(inspect.signature)


@dataclass
class FormulaReader:
    """Converts the formulas of one model, and limits their total size.

    Attributes:
        model: The model, for its function definitions.
        rate_of: Gives the term for the time derivative of a term.
        pi: Gives the term that stands for the number pi.
        bodies: The body of each function read so far, with the placeholders "0", "1" and so on for
            its arguments. A body is None while it is being read, which reveals recursion.
        total_size: The number of nodes read or written out so far.
    """

    model: libsbml.Model
    rate_of: Callable[[Term], Term]
    pi: Callable[[], Term]
    bodies: dict[str, Term | None] = field(default_factory=dict)
    total_size: int = 0

    def read(self, node: libsbml.ASTNode | None, value_of: Callable[[str], Term]) -> Term:
        """Return the term for a formula. `value_of` gives the term for each id that it reads."""
        if node is None:
            raise InputError("it has no formula")
        self._add_to_size(1)
        match kind := node.getType():
            case libsbml.AST_NAME:
                return value_of(node.getName())
            case libsbml.AST_NAME_TIME:
                return TIME
            case libsbml.AST_NAME_AVOGADRO:
                return node.getReal()
            case libsbml.AST_CONSTANT_PI:
                return self.pi()
            case libsbml.AST_RATIONAL:
                return divide(float(node.getNumerator()), float(node.getDenominator()))
            case libsbml.AST_FUNCTION_DELAY:
                raise InputError(
                    "a delay cannot be translated; model it as a chain of stages, such as "
                    "E1 -> E2 -> E3"
                )
        if node.isNumber():
            return _number_term(node)
        args = [self.read(child, value_of) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return _apply("rateOf", self.rate_of, args)
        name = _OPERATORS.get(kind) or node.getName()
        if kind == libsbml.AST_FUNCTION:
            return self._expand_call(name, args)
        if kind == libsbml.AST_CSYMBOL_FUNCTION or name not in FUNCTIONS:
            raise InputError(f"the function {name!r} cannot be translated; a spec has none like it")
        return _apply(name, FUNCTIONS[name], args)

    def _expand_call(self, name: str, args: list[Term]) -> Term:
        """Return the body of the model's function `name`, with `args` for its arguments."""
        function = self.model.getFunctionDefinition(name)
        if function is None:
            raise InputError(f"it calls {name!r}, which the model does not define")
        if _DERIVATIVE_MARK in (annotation := function.getAnnotationString()):
            return _apply(name, self.rate_of, args)
        if _RANDOM_MARK in annotation:
            raise InputError(f"the function {name!r} draws random numbers and cannot be translated")
        if len(args) != (count := function.getNumArguments()):
            raise InputError(f"{name!r} takes {count} arguments, not {len(args)}")
        values = {str(index): arg for index, arg in enumerate(args)}
        body = self._function_body(name, function)
        self._add_to_size(term_size(body))
        result = substitute(body, lambda placeholder: values.get(placeholder, placeholder))
        self._add_to_size(term_size(result))
        return result

    def _function_body(self, name: str, function: libsbml.FunctionDefinition) -> Term:
        """Return a function's body with placeholders for its arguments, reading it only once."""
        arguments = map(function.getArgument, range(function.getNumArguments()))
        placeholders = {argument.getName(): str(index) for index, argument in enumerate(arguments)}

        def placeholder(sbml_id: str) -> Term:
            """Return the placeholder of an argument. A function may read no other id."""
            if sbml_id not in placeholders:
                raise InputError(f"it reads {sbml_id!r}, which is none of its arguments")
            return placeholders[sbml_id]

        if name not in self.bodies:
            self.bodies[name] = None
            with about(f"function {name!r}"):
                self.bodies[name] = self.read(function.getBody(), placeholder)
        if (body := self.bodies[name]) is None:
            raise InputError(f"the function {name!r} calls itself")
        return body

    def _add_to_size(self, parts: int) -> None:
        """Add `parts` nodes to `total_size`, and raise `InputError` past `MAX_TOTAL_SIZE`."""
        self.total_size += parts
        if self.total_size > MAX_TOTAL_SIZE:
            raise InputError(
                f"written out, the model's formulas are past the limit on size, "
                f"{MAX_TOTAL_SIZE:,} parts"
            )


def _number_term(node: libsbml.ASTNode) -> Term:
    """Return the term for a number in a formula."""
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libsbml's own product can be a digit off.
        return float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}")
    return UNDEFINED if math.isnan(value := node.getValue()) else float(value)


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """Return the operands of a node, with a long sum or product as one flat list.

    libsbml stores a + b + c as (a + b) + c, so a long sum would otherwise nest too deeply.
    """
    kind = node.getType()
    later: list[libsbml.ASTNode] = []
    while True:
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        nested = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and children
        if not nested or children[0].getType() != kind:
            return [*children, *reversed(later)]
        node = children[0]
        later += reversed(children[1:])


def _apply(name: str, function: Callable[..., Term], args: list[Term]) -> Term:
    """Return `function(*args)`, or raise `InputError` if it takes another number of arguments."""
    try:
        _signature(function).bind(*args)
    except TypeError:
        raise InputError(f"{name!r} cannot take {len(args)} arguments") from None
    return function(*args)
