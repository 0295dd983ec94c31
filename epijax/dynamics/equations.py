"""`Equations`: a system's derivatives and definitions as JAX functions.

A `System` is a model with its strata, such as age groups. Its equations have no parameter values,
so they are a static part of a compiled program. They work on many runs (solves with different
values) at once, which lie along the last axis of every array. The *state* has one row for each
compartment and group. A *definition* is a named formula, such as `N = S + I + R`; a model's derived
quantities, which are functions of its parameters, are treated as definitions here. The *field* is
the right-hand side of the ODE.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Self

import jax
import jax.numpy as jnp

from epijax.dynamics.arithmetic import evaluate_formula
from epijax.dynamics.flow_rates import FlowField
from epijax.dynamics.python_field import TIME, TracedField
from epijax.dynamics.traits import Traits, traits_of
from epijax.errors import about
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Value
from epijax.model.flows import Flows, Transfer
from epijax.model.model import Field
from epijax.model.roles import Role, Roles
from epijax.model.system import System, dependency_order, with_dependencies
from epijax.numerics.shapes import Quantity, State
from epijax.user_code import blame_user_code


class Equations:
    """A system's equations in one precision.

    Two are equal if they compute the same, so that no cache can serve old equations.

    Attributes:
        field: Gives the compartments' time derivatives, from a mapping of names to values.
        infections: Gives the rates of new infection in the same way, if the model has them.
        needs: For each definition, the names that it reads. The keys are in dependency order.
        roles: Which definitions move with time or with the state. Schedules, events and controls
            are no part of the equations, so they are not in this table.
        may_jump: Whether the field, the infections or any definition may be discontinuous.
        may_discard: Whether any of them may compute a value and not use it, as `where` does.
        has_roots: Whether any of them may take a fractional power.
        fingerprint: A hash of what is computed. It is stored with results, to detect a changed
            model.
        identity: A hash of all that affects a compiled program, including the precision and any
            custom derivatives. Equality compares it.
    """

    def __init__(self, system: System, dtype: str = "float64") -> None:
        self.system, self.dtype, model = system, dtype, system.model

        def as_function(
            written: Field | Flows, flows: Sequence[Transfer], argument: str
        ) -> TracedField | FlowField:
            """Wrap flows or a Python function. `argument` names the function in messages."""
            if isinstance(written, Flows):
                return FlowField(flows, model.compartments)
            return TracedField.of_field(written, argument, system, dtype)

        with blame_user_code(), jax.enable_x64(True) if dtype == "float64" else nullcontext():
            self._python_derived = {
                name: TracedField.of_derived(name, function, system, dtype)
                for name, function in model.derived.items()
                if callable(function) and name not in system.definitions
            }
            self.field = as_function(model.field, system.flows, "field")
            self.infections = (
                None
                if model.new_infections is None
                else as_function(model.new_infections, system.infections, "new_infections")
            )
        defined: dict[str, TracedField | Formula] = {**self._python_derived, **system.definitions}
        with about("define"):
            order = dependency_order(
                {name: definition.names for name, definition in defined.items()}
            )
        self.needs = {name: defined[name].names for name in order}
        given = dict.fromkeys(system.rows, Role.STATE) | dict.fromkeys(self.time_names, Role.TIME)
        self.roles = Roles(given, self.needs)

        functions = [self.field, *filter(None, [self.infections]), *self._python_derived.values()]
        traits = traits_of([*functions, *system.definitions.values()])
        self.may_jump = traits.may_jump
        self.may_discard = traits.may_discard
        self.has_roots = traits.has_roots

        structure, has_own_t = _structure(system), "t" in system.axes
        self.fingerprint = _digest((structure, [function.digest for function in functions]))
        self.identity = _digest((structure, has_own_t, dtype, [f.identity for f in functions]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple[type[Self], tuple[System, str]]:
        """Pickle the system alone. Its Python functions are traced again where it is loaded."""
        return type(self), (self.system, self.dtype)

    def with_definitions(
        self, known: Mapping[str, Value], wanted: Iterable[str]
    ) -> dict[str, Value]:
        """Return the `known` values, with the further definitions that the `wanted` names need."""
        scope = dict(known)
        unknown = {name: reads for name, reads in self.needs.items() if name not in known}
        needed = with_dependencies(wanted, unknown)
        for name in filter(needed.__contains__, unknown):
            if name in self._python_derived:
                scope |= self._python_derived[name](scope)
            else:
                value = evaluate_formula(self.system.definitions[name], scope)
                scope[name] = jnp.atleast_1d(jnp.asarray(value, self.dtype))
        return scope

    def definitions_reading(self, names: Iterable[str]) -> set[str]:
        """Return the definitions that read these names, however indirectly."""
        roles = Roles(dict.fromkeys(names, Role.STEPS), self.needs)
        return {name for name in roles.unfixed if name not in roles.given}

    @property
    def time_names(self) -> tuple[str, ...]:
        """The names under which the time is read: `TIME`, and `t` unless the model has its own."""
        return (TIME,) if "t" in self.system.axes else (TIME, "t")

    def reads(self, formulas: Iterable[Formula] = (), *, field: bool = True) -> set[str]:
        """Return the names on which these formulas depend, plus those of the field if `field`."""
        names = [name for formula in formulas for name in formula.names]
        return with_dependencies([*(self.field.names if field else ()), *names], self.needs)

    def traits_with_definitions(self, formulas: Sequence[Formula]) -> Traits:
        """Return the `Traits`, such as `may_jump`, of these formulas and their definitions."""
        definitions = self.system.definitions
        read = self.reads(formulas, field=False) & definitions.keys()
        return traits_of([*formulas, *(definitions[name] for name in read)])

    def split_state(self, y: State) -> dict[str, Quantity]:
        """Return each compartment's part of the state, with an axis for each of its strata."""
        system = self.system
        return {
            name: y[rows].reshape(*system.shape(name), -1) for name, rows in system.rows.items()
        }

    def stack_rows(self, values: Sequence[tuple[Value, tuple[int, ...]]], width: int) -> State:
        """Return values flattened into rows, one after another, for `width` runs.

        Args:
            values: Each with the shape of its strata, to which it is broadcast first.
        """
        arrays = [
            jnp.broadcast_to(jnp.asarray(value, self.dtype), (*shape, width))
            for value, shape in values
        ]
        return jnp.concatenate([array.reshape(-1, width) for array in arrays])

    def join_state(self, values: Mapping[str, Value], width: int) -> State:
        """Return the state of `width` runs from values by compartment. A missing one is 0."""
        system = self.system
        return self.stack_rows([(values.get(c, 0.0), system.shape(c)) for c in system.rows], width)


def _structure(system: System) -> tuple:
    """Return what the equations use of a system, except its field and Python code, for hashing."""
    model = system.model
    ranges = [(name, parameter.valid) for name, parameter in model.declared.items()]
    shapes = [(name, axes, system.shape(name)) for name, axes in system.axes.items() if axes]
    formulas = [(name, formula.spelt_out()) for name, formula in system.definitions.items()]
    return model.compartments, tuple(model.infected), ranges, shapes, formulas


def _digest(parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
