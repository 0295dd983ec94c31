"""A model's Python functions, traced once and then applied to many runs at a time.

The user writes `field(t, y, p)` for one run (one solve with one set of values), and for the strata
that the model itself declares. `Equations` wraps each such function in a `TracedField`, which maps
it over the runs, and over any further strata that the user's TOML file adds. A *stratum* is a way
to divide the population, such as age, and its *labels* name the groups. A `System` is a model with
all its strata.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from epijax.dynamics.traits import primitives_in
from epijax.errors import InputError, suggest
from epijax.expressions.strata import Value
from epijax.model.model import Field, Names
from epijax.model.system import System
from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Quantity

TIME = "the time"
"""The name under which a Python field gets the time, since `t` may be a name of the user's."""


class TracedField:
    """A Python function, traced to a jaxpr once and then callable on many runs.

    Later changes to the function's globals or closure have no effect.

    Args:
        function: Takes one run's values by name, and returns values by name.
        inputs: The names that it may read.

    Attributes:
        names: The `inputs` that its results depend on.
        outputs: The names that it returns.
        functions: The names of the JAX primitives that it applies.
        digest: Text that identifies what it computes. It is random if the jaxpr cannot be hashed.
        identity: The digest, extended to identify any custom derivatives too. It keys compiled
            code.
    """

    def __init__(
        self,
        function: Callable[[Mapping[str, Array]], Mapping[str, Value]],
        inputs: Sequence[str],
        system: System,
        dtype: str,
    ) -> None:
        model_strata = system.model.strata
        self._added_strata = {
            stratum: len(labels)
            for stratum, labels in system.strata.labels.items()
            if stratum not in model_strata
        }
        self._axes = {name: system.axes.get(name, ()) for name in inputs}

        def shape(name: str) -> tuple[int, ...]:
            """Return the shape of a name's value as the function sees it."""
            return system.strata.shape([s for s in system.axes.get(name, ()) if s in model_strata])

        def checked(*values: Array) -> dict[str, Array]:
            """Call the function with positional inputs, and check the type and shape of results."""
            results = function(dict(zip(inputs, values, strict=True)))
            return {name: _real_array(v, shape(name), dtype, name) for name, v in results.items()}

        self._input_types = {name: jax.ShapeDtypeStruct(shape(name), dtype) for name in inputs}
        closed, outputs = jax.make_jaxpr(checked, return_shape=True)(*self._input_types.values())
        read = inspection.needed_variables(closed.jaxpr, closed.jaxpr.outvars)
        self.names = [n for n, var in zip(inputs, closed.jaxpr.invars, strict=True) if var in read]
        self.outputs, self._function = sorted(outputs), jaxpr_as_fun(closed)
        self.functions = set(primitives_in(closed))
        self.digest = f"{self.outputs} {inspection.jaxpr_digest(closed) or uuid.uuid4()}"
        self.identity = self.digest + self._digest_of_derivatives(closed)

    def _digest_of_derivatives(self, closed: ClosedJaxpr) -> str:
        """Return text that tells apart functions with equal jaxprs but different derivatives."""
        printed = str(closed)
        if "custom_vjp" in printed or "callback" in printed:
            return str(uuid.uuid4())  # These call back into Python, so they can match no other.
        if "custom_jvp" in printed:
            tangents = jax.make_jaxpr(lambda *values: jax.jvp(self._function, values, values))
            digest = inspection.jaxpr_digest(tangents(*self._input_types.values()))
            return digest or str(uuid.uuid4())
        return ""

    @classmethod
    def of_field(cls, field: Field, argument: str, system: System, dtype: str) -> Self:
        """Trace a function `field(t, y, p)`, and raise `InputError` if its result is malformed.

        Args:
            argument: Which of the model's functions it is: "field", which must return every
                compartment, or "new_infections".
        """
        model = system.model
        parameters = [*model.declared, *model.derived]

        def call(values: Mapping[str, Array]) -> Mapping[str, Value]:
            """Call the user's field on values by name, and check the names that it returns."""
            y, p = ({name: values[name] for name in names} for names in (model.initial, parameters))
            rates = field(values[TIME], Names("compartment", y), Names("parameter", p))
            if not isinstance(rates, Mapping):
                kind = type(rates).__name__
                raise InputError(f"{argument} must return a dict by compartment, not {kind}")
            for name in rates.keys() - y.keys():
                hint = suggest(str(name), y)
                raise InputError(f"{argument} returns {name!r}, which is no compartment. {hint}")
            if argument == "field" and (missing := [name for name in y if name not in rates]):
                raise InputError(f"the field returns no derivative for {', '.join(missing)}")
            return rates

        return cls(call, [TIME, *model.initial, *parameters], system, dtype)

    @classmethod
    def of_derived(
        cls, name: str, function: Callable[[Names], Value], system: System, dtype: str
    ) -> Self:
        """Trace a derived quantity. It may read the parameters, and those derived before it."""
        derived = list(system.model.derived)
        inputs = [*system.model.declared, *derived[: derived.index(name)]]
        return cls(lambda p: {name: function(Names("parameter", p))}, inputs, system, dtype)

    def __call__(self, scope: Mapping[str, Value]) -> dict[str, Quantity]:
        """Return the outputs for all runs and labels, from the values of the `names` in `scope`.

        The last axis of each value holds the runs, and has length 1 if they share the value.
        """
        values = [jnp.atleast_1d(scope[name]) for name in self.names]
        function: Callable[..., list[Array]] = self._for_one_run
        for stratum, size in reversed(self._added_strata.items()):
            axes = [0 if stratum in self._axes[name] else None for name in self.names]
            function = jax.vmap(function, (axes,), axis_size=size)
        run_axes = [-1 if value.shape[-1] > 1 else None for value in values]
        runs = max((value.shape[-1] for value in values), default=1)
        values = [
            value if axis else value[..., 0] for value, axis in zip(values, run_axes, strict=True)
        ]
        results = jax.vmap(function, (run_axes,), out_axes=-1, axis_size=runs)(values)
        return dict(zip(self.outputs, results, strict=True))

    def _for_one_run(self, values: list[Array]) -> list[Array]:
        """Call the traced function on the values of the `names`, with zeros for unread inputs."""
        given = dict(zip(self.names, values, strict=True))
        arguments: list[Value] = []
        for name, like in self._input_types.items():
            if name in given:
                arguments.append(jnp.asarray(given[name], like.dtype))
            else:
                arguments.append(np.zeros(like.shape, like.dtype))
        return self._function(*arguments)


def _real_array(value: Value, shape: tuple[int, ...], dtype: str, name: str) -> Array:
    """Return a function's result for `name` as an array, or raise `InputError` if it is unfit.

    It must be real and have this shape, but a Python 0 fits any shape.
    """
    is_plain_zero = isinstance(value, int | float) and value == 0
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array) or (array.shape != shape and not is_plain_zero):
        wanted = f"a real array of shape {shape}" if shape else "one real number"
        raise InputError(f"the value for {name} must be {wanted}, not {jax.typeof(array)}")
    return jnp.broadcast_to(array.astype(dtype), shape)
