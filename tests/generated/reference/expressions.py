"""Expressions, turned into Python functions of the names that they read."""

import ast
import functools

import numpy as np


class Expression:
    """The text of an expression, and the `names` that it reads."""

    def __init__(self, text):
        self.text = text
        translator = _Translator()
        body = translator.visit(ast.parse(text.strip(), mode="eval").body)
        self.names = tuple(translator.names)
        self._function = eval(f"lambda {', '.join(['_', *self.names])}: {ast.unparse(body)}")

    def evaluate(self, lookup, functions):
        """Return the value, where `lookup(name)` gives the value of each name."""
        return self._function(functions, *map(lookup, self.names))


expression = functools.lru_cache(maxsize=4096)(Expression)


class Constant:
    """A number or an array of numbers, where an expression could stand."""

    names = ()

    def __init__(self, value):
        self.value = value

    def evaluate(self, lookup, functions):
        return self.value


class Array:
    """An array with an expression for each label, as pairs of a unit array and an expression."""

    def __init__(self, terms):
        self.terms = terms
        self.names = tuple(name for _, entry in terms for name in entry.names)

    def evaluate(self, lookup, functions):
        return sum(unit * entry.evaluate(lookup, functions) for unit, entry in self.terms)


class Functions:
    """The functions of the language, for one evaluation of a model.

    Every comparison and rounding is a *switch*, and is noted in `switches` in the order in which it
    is met. Given the switches of an earlier evaluation as `held`, they keep those values. The rates
    are then smooth, and the solver can look for the first time at which a switch would change.
    """

    exp, log, sqrt, sin, cos, tanh = np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh

    def __init__(self, strata, held=None):
        self.strata = strata
        self.switches = []
        self._held = held

    def switch(self, value):
        self.switches.append(value)
        return 1.0 * (value if self._held is None else self._held[len(self.switches) - 1])

    def where(self, condition, a, b):
        return np.where(condition, a, b)

    def min(self, a, b):
        return np.where(self.switch(a.real < b.real), a, b)

    def max(self, a, b):
        return np.where(self.switch(a.real > b.real), a, b)

    def abs(self, a):
        return self.max(a, -a)

    def floor(self, a):
        return self.switch(np.floor(a.real))

    def mod(self, a, b):
        return a - b * self.floor(a / b)

    def power(self, base, exponent):
        """A negative power is a division, so its base is held like any divisor."""
        return (base.real if exponent < 0 else base) ** float(exponent)

    def sum(self, value, stratum=None):
        axes = self.strata.axes[stratum] if stratum else tuple(self.strata.axes.values())
        return value.sum(axis=axes, keepdims=True) if np.ndim(value) else value

    def each(self, value):
        return value + np.zeros(self.strata.shape(self.strata.labels))

    def pick(self, value, label):
        stratum = self.strata.owner(label)
        index = self.strata.labels[stratum].index(label)
        return np.take(value, [index], axis=self.strata.axes[stratum])

    def transpose(self, matrix):
        return matrix.swapaxes(self._rows(matrix), self.strata.columns)

    def product(self, matrix, vector):
        along_columns = vector.swapaxes(self._rows(matrix), self.strata.columns)
        return (matrix * along_columns).sum(axis=self.strata.columns, keepdims=True)

    def _rows(self, matrix):
        (axis,) = (axis for axis in self.strata.axes.values() if matrix.shape[axis] > 1)
        return axis


class _Translator(ast.NodeTransformer):
    """Rewrite an expression to call `Functions`, named `_`, and collect the names that it reads.

    Derivatives are taken by complex steps. A divisor keeps only its real part, and so is held at
    its current value, as the manual asks of Rt.
    """

    def __init__(self):
        self.names = {}

    def visit_Name(self, node):
        self.names[node.id] = None
        return node

    def visit_Call(self, node):
        if node.func.id == "sum" and len(node.args) == 2:
            return _call("sum", self.visit(node.args[0]), ast.Constant(node.args[1].id))
        return _call(node.func.id, *map(self.visit, node.args))

    def visit_Subscript(self, node):
        label = node.slice.elts[-1] if isinstance(node.slice, ast.Tuple) else node.slice
        return _call("pick", self.visit(node.value), label)

    def visit_BinOp(self, node):
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult):
            return _call("product", left, right)
        if isinstance(node.op, ast.Pow):
            return _call("power", left, right)
        return ast.BinOp(left, node.op, _real(right) if isinstance(node.op, ast.Div) else right)

    def visit_Compare(self, node):
        (right,) = node.comparators
        sides = _real(self.visit(node.left)), _real(self.visit(right))
        return _call("switch", ast.Compare(sides[0], node.ops, [sides[1]]))

    def visit_BoolOp(self, node):
        name = "min" if isinstance(node.op, ast.And) else "max"
        return functools.reduce(functools.partial(_call, name), map(self.visit, node.values))

    def visit_UnaryOp(self, node):
        if isinstance(node.op, ast.Not):
            return ast.BinOp(ast.Constant(1), ast.Sub(), self.visit(node.operand))
        return self.generic_visit(node)


def _call(name, *arguments):
    return ast.Call(ast.Attribute(ast.Name("_"), name), list(arguments), [])


def _real(node):
    return ast.Attribute(node, "real")
