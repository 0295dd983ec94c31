"""A system's rates and definitions as JAX functions of blocks."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Self

import jax
import jax.numpy as jnp

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.flow_rates import Transfers
from epijax.dynamics.python_field import TIME, TracedField
from epijax.errors import about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model.flows import Flows
from epijax.model.model import Field
from epijax.model.roles import Role, Roles
from epijax.model.system import System, in_order, reached
from epijax.numerics.shapes import Quantity, State
from epijax.user_code import blame_user_code

_JUMP_WORDS = re.compile(
    r"\b(less|greater|mod\b|[lg][te]\b|floor|ceil|round|rem\b|sign|stop_grad|[iu]\d+\[)"
)
_CHOICE_WORDS = re.compile(r"\b(where|choose|m(in|ax)(imum)?|take|select_n|clamp|cond)\b")
_ROOT_WORDS = re.compile(r"\b(sqrt|pow|power)\b")


class Equations:
    """Two are equal if they compute the same, so that no cache can serve old equations.

    Attributes:
        needs: What each definition and derived quantity reads, each after those that it does.
        roles: Which of those move with time or with the state. Schedules, events and controls
            are no part of the equations, so they are not in this table.
        fingerprint: Differs whenever the values computed do, for a store to remember.
        identity: Differs whenever a compiled program might.
        has_roots: Whether there is a power in them that may not be whole.
        may_discard: False if they surely use all that they compute, unlike a `where` or a `min`.
        may_jump: False if there is surely no comparison or rounding in them.
    """

    def __init__(self, system: System, dtype: str = "float64") -> None:
        self.system, self.dtype, model = system, dtype, system.model

        def function(field: Field | Flows, role: str) -> TracedField | Transfers:
            if isinstance(field, Flows):
                own = system.flows if role == "field" else system.infections
                return Transfers(own, model.compartments)
            return TracedField.of_field(field, role, system, dtype)

        with blame_user_code(), jax.enable_x64(True) if dtype == "float64" else nullcontext():
            self._derived = {
                name: TracedField.of_derived(name, system, dtype)
                for name in model.derived
                if name not in system.definitions
            }
            self.field = function(model.field, "field")
            new = model.new_infections
            self.infections = None if new is None else function(new, "new_infections")
        parts: dict[str, TracedField | Formula] = {**self._derived, **system.definitions}
        with about("define"):
            order = in_order({name: part.names for name, part in parts.items()})
        self.needs = {name: parts[name].names for name in order}
        given = dict.fromkeys(system.rows, Role.STATE) | dict.fromkeys(self.clock, Role.TIME)
        self.roles = Roles(given, self.needs)

        functions = [self.field, *filter(None, [self.infections]), *self._derived.values()]
        ranges = [(name, parameter.valid) for name, parameter in model.declared.items()]
        shapes = [(name, axes, system.shape(name)) for name, axes in system.axes.items() if axes]
        formulas = [(name, formula.program) for name, formula in system.definitions.items()]
        names = (model.compartments, tuple(model.infected), ranges, shapes, formulas)
        self.fingerprint = _digest((names, [function.digest for function in functions]))
        texts = [*(function.text for function in functions), repr(formulas)]
        self.may_jump = any(map(_JUMP_WORDS.search, texts))
        self.may_discard = any(map(_CHOICE_WORDS.search, texts))
        self.has_roots = any(map(_ROOT_WORDS.search, texts))
        own_t = "t" in system.axes
        self.identity = _digest((names, own_t, dtype, [f.identity for f in functions]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple[type[Self], tuple[System, str]]:
        return type(self), (self.system, self.dtype)

    def complete(self, known: Mapping[str, Value], wanted: Iterable[str]) -> dict[str, Value]:
        """`known`, and the definitions that the `wanted` names need."""
        scope = dict(known)
        needed = reached(wanted, {name: n for name, n in self.needs.items() if name not in known})
        for name in self.needs:
            if name in needed and name not in known:
                if name in self._derived:
                    scope |= self._derived[name](scope)
                else:
                    value = evaluate_formula(self.system.definitions[name], scope)
                    scope[name] = jnp.atleast_1d(jnp.asarray(value, self.dtype))
        return scope

    def following(self, names: Iterable[str]) -> set[str]:
        """The definitions that change when these names do."""
        roles = Roles(dict.fromkeys(names, Role.STEPS), self.needs)
        return {name for name in roles.unfixed if name not in roles.given}

    @property
    def clock(self) -> tuple[str, ...]:
        """The names of the time. The model's own names win over `t`."""
        return (TIME,) if "t" in self.system.axes else (TIME, "t")

    def reads(self, formulas: Iterable[Formula] = (), *, field: bool = True) -> set[str]:
        """All that these formulas, and perhaps the field, depend on."""
        names = [name for formula in formulas for name in formula.names]
        return reached([*(self.field.names if field else ()), *names], self.needs)

    def functions_in(self, formulas: Sequence[Formula]) -> set[str]:
        """The functions that these formulas call, or the definitions that they read."""
        definitions = self.system.definitions
        read = [
            definitions[name] for name in self.reads(formulas, field=False) & definitions.keys()
        ]
        return {function for formula in (*formulas, *read) for function in formula.functions}

    def split(self, y: State) -> dict[str, Quantity]:
        system = self.system
        return {
            name: y[rows].reshape(*system.shape(name), -1) for name, rows in system.rows.items()
        }

    def stack(self, values: Sequence[tuple[Value, tuple[int, ...]]], width: int) -> State:
        """Quantities, each with its shape, as rows."""
        whole = [
            jnp.broadcast_to(jnp.asarray(v, self.dtype), (*shape, width)) for v, shape in values
        ]
        return jnp.concatenate([array.reshape(-1, width) for array in whole])

    def state(self, values: Mapping[str, Value], width: int) -> State:
        """The reverse of `split`. A compartment that is left out is 0."""
        system = self.system
        return self.stack([(values.get(c, 0.0), system.shape(c)) for c in system.rows], width)


def _digest(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
