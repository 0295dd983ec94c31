"""The `Model` class: named compartments and parameters, and the equations that join them.

Users write the equations as a Python function. The built-in models, and the [model] table of a
*spec* (the user's TOML file), write them as `Flows` such as `S -> I: beta*S*I`. A *run* is one
solve of a model with one set of values. A *stratum* is a way to divide the population, such as age,
and its *labels* name the groups.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property
from numbers import Real

import numpy as np

from epijax.errors import InputError, about, require_known, suggest
from epijax.expressions.expression import Expression
from epijax.expressions.strata import Axes, Strata, Value, describe_axes
from epijax.model.flows import Flows
from epijax.model.parameter import ORDER, Parameter


class Names:
    """The `y` and `p` that a field reads: `y.S`, `p.beta`, or `p["lambda"]`.

    An unknown name raises `InputError`, which says what `kind` of name was expected.
    """

    def __init__(self, kind: str, values: Mapping[str, Value], /) -> None:
        self.__kind = kind
        self.__values = values

    def __getitem__(self, name: str) -> Value:
        if name not in self.__values:
            raise InputError(f"there is no {self.__kind} {name!r}. {suggest(name, self.__values)}")
        return self.__values[name]

    def __getattr__(self, name: str) -> Value:
        if name.startswith("__"):  # Python and libraries probe for these, and expect this error.
            raise AttributeError(name)
        return self[name]


Field = Callable[[Value, Names, Names], Mapping[str, Value]]
"""A function `(t, y, p)` that returns a rate for each compartment."""

Derived = Callable[[Names], Value] | Expression
"""A quantity that depends on the parameters alone: a function of `p`, or in a model written as
flows, an expression."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A compartmental model, written for one run. The engine batches it.

    Args:
        name: A short identifier.
        field: `field(t, y, p)` reads `y.S` and `p.beta` and returns a dict with the derivative of
            every compartment. It must be traceable by JAX.
        initial: Each compartment's default initial value.
        parameters: Each parameter's default, as a number or a `Parameter`.
        infected: The infected compartments, for R0 and equilibria.
        new_infections: Like `field`, but returns only the rate of new infections into those
            infected compartments that receive any. It may also return, as negative rates, what the
            susceptible compartments lose to infection. Only the `bifurcation` analysis needs those
            losses, and only if infections come from several compartments.
        derived: Quantities that depend on the parameters alone, each a function of `p`. They are
            computed in order, outside the time loop; the field reads them from `p`, and a spec can
            list them as outputs.
        description: A line for `epijax models`.
        strata: The labels of each stratum. A quantity with strata is an array with an axis for
            each, in this order; a matrix has one stratum twice, for its rows and then its columns.
        by: The strata of a compartment, parameter or derived quantity. For example,
            `{"C": ("age", "age")}`. By default a compartment has all the strata, and anything else
            has none.
        words: A description for each name, such as `{"S": "Susceptible"}`. It appears on the axes
            of pictures, and as the `long_name` of stored results.
    """

    name: str
    field: Field | Flows
    initial: Mapping[str, Value]
    parameters: Mapping[str, Value | Parameter]
    infected: Sequence[str] = ()
    new_infections: Field | Flows | None = None
    derived: Mapping[str, Derived] = dataclass_field(default_factory=dict)
    description: str = ""
    strata: Mapping[str, Sequence[str]] = dataclass_field(default_factory=dict)
    by: Mapping[str, str | Sequence[str]] = dataclass_field(default_factory=dict)
    words: Mapping[str, str] = dataclass_field(default_factory=dict)

    def __post_init__(self) -> None:
        """Raise `InputError` for a bad or repeated name, a misshapen default or a bad range."""
        if not self.initial:
            raise InputError("a model needs at least one compartment")
        names = Counter([*self.initial, *self.declared, *self.derived])
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()) or name.startswith("__"):
                raise InputError(f"{name!r} cannot be a name; use letters, digits and underscores")
            if names[name] > 1:
                raise InputError(f"{name!r} names two things in the model; rename one of them")
        require_known("compartment, parameter or derived quantity", self.by, names)
        for name, value in {**self.initial, **self.defaults}.items():
            if self.axes(name):
                self.laid_out(name, value)
            elif not isinstance(value, Real) and getattr(value, "shape", None) != ():
                raise InputError(f"the default of {name} must be one number, not {value!r}")
        for name in self.infected:
            if name not in self.initial:
                hint = suggest(name, self.initial)
                raise InputError(f"infected lists {name!r}, which is no compartment. {hint}")
        for name, parameter in self.declared.items():
            for end in parameter.interval.names:
                if end not in self.declared:
                    hint = suggest(end, self.declared)
                    raise InputError(f"the range of {name} names the unknown {end!r}. {hint}")

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        """The compartments' names, in the order in which the state holds them."""
        return tuple(self.initial)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """Every parameter as a `Parameter`, with the reserved `order` of the time derivative."""
        declared = {
            name: value if isinstance(value, Parameter) else Parameter(value)
            for name, value in self.parameters.items()
        }
        return declared | {"order": replace(ORDER, default=declared.get("order", ORDER).default)}

    @cached_property
    def defaults(self) -> dict[str, Value]:
        """The default value of every parameter, `order` included."""
        return {name: parameter.default for name, parameter in self.declared.items()}

    def axes(self, name: str) -> Axes:
        """Return the strata that the model gives to a compartment, parameter or derived name."""
        by = self.by.get(name, tuple(self.strata) if name in self.initial else ())
        by = (by,) if isinstance(by, str) else tuple(by)
        with about(f"by[{name!r}]"):
            axes = self.own_strata.axes_for(by, most=1 if name in self.initial else 2)
            if axes != by:
                raise InputError(f"list the strata in their declared order, which is {axes}")
        return axes

    @cached_property
    def own_strata(self) -> Strata:
        """The model's own strata, checked, with each label as text."""
        return Strata({name: tuple(map(str, labels)) for name, labels in self.strata.items()})

    def laid_out(self, name: str, value: Value) -> Value:
        """Return a value that is given in Python for `name`, with the shape (*strata, 1).

        The last axis is for the runs. A value without strata is returned as it is. A single number
        is broadcast over a parameter's strata. For a compartment only 0 is broadcast, since any
        other number could mean that many in each group or that many in all.

        Raises:
            InputError: The value has the wrong shape.
        """
        axes = self.axes(name)
        shape = self.own_strata.shape(axes)
        if np.shape(value) == shape:
            array = np.asarray(value) if isinstance(value, Sequence) else value
            return array[..., None] if axes else value
        if not axes:
            raise InputError(f"{name} must be one number; use jax.vmap or epijax.run for many runs")
        may_be_spread = name not in self.initial or (isinstance(value, Real) and value == 0)
        if np.ndim(value) or not may_be_spread:
            raise InputError(
                f"{name} is {describe_axes(axes)}, so its shape must be {shape}, not "
                f"{np.shape(value)}"
            )
        return value * np.ones((*shape, 1))
