"""A model's Python functions, traced once and run on blocks."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from epijax.errors import InputError, suggest
from epijax.expressions.strata import Value
from epijax.model.model import Field, Names
from epijax.model.system import System
from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Quantity

TIME = "the time"  # Its name in a scope, where `t` may be the user's own.


class TracedField:
    """What a function computed when this was made, whatever becomes of its globals or closure.

    It is written for one run and for the model's own strata, and is mapped over the others.

    Attributes:
        names: What it reads.
        digest: Differs whenever its values do.
        identity: Differs whenever its values or its derivatives might.
    """

    def __init__(
        self,
        function: Callable[[Mapping[str, Array]], Mapping[str, Value]],
        inputs: Sequence[str],
        system: System,
        dtype: str,
    ) -> None:
        own = system.model.strata
        self._outer = {s: len(labels) for s, labels in system.strata.labels.items() if s not in own}
        self._axes = {name: system.axes.get(name, ()) for name in inputs}

        def shape(name: str) -> tuple[int, ...]:
            return system.strata.shape([s for s in system.axes.get(name, ()) if s in own])

        def checked(*values: Array) -> dict[str, Array]:
            results = function(dict(zip(inputs, values, strict=True)))
            return {name: _real(v, shape(name), dtype, name) for name, v in results.items()}

        self._blanks = {name: jax.ShapeDtypeStruct(shape(name), dtype) for name in inputs}
        closed, outputs = jax.make_jaxpr(checked, return_shape=True)(*self._blanks.values())
        read = inspection.needed(closed.jaxpr, closed.jaxpr.outvars)
        self.names = [n for n, var in zip(inputs, closed.jaxpr.invars, strict=True) if var in read]
        self.outputs, self._function = sorted(outputs), jaxpr_as_fun(closed)
        self.digest = f"{self.outputs} {inspection.digest(closed) or uuid.uuid4()}"
        self.identity, self.text = self.digest, (text := str(closed))
        if "custom_vjp" in text or "callback" in text:  # These call back into Python.
            self.identity += str(uuid.uuid4())
        elif "custom_jvp" in text:
            tangents = jax.make_jaxpr(lambda *values: jax.jvp(self._function, values, values))
            self.identity += str(inspection.digest(tangents(*self._blanks.values())))

    @classmethod
    def of_field(cls, field: Field, role: str, system: System, dtype: str) -> "TracedField":
        model = system.model
        parameters = [*model.declared, *model.derived]

        def call(values: Mapping[str, Array]) -> Mapping[str, Value]:
            y, p = ({name: values[name] for name in names} for names in (model.initial, parameters))
            rates = field(values[TIME], Names("compartment", y), Names("parameter", p))
            if not isinstance(rates, Mapping):
                kind = type(rates).__name__
                raise InputError(f"{role} must return a dict by compartment, not {kind}")
            for name in rates.keys() - y.keys():
                hint = suggest(str(name), y)
                raise InputError(f"{role} returns {name!r}, which is no compartment. {hint}")
            if role == "field" and (missing := [name for name in y if name not in rates]):
                raise InputError(f"the field returns no derivative for {', '.join(missing)}")
            return rates

        return cls(call, [TIME, *model.initial, *parameters], system, dtype)

    @classmethod
    def of_derived(cls, name: str, system: System, dtype: str) -> "TracedField":
        derived = system.model.derived
        inputs = [*system.model.declared, *list(derived)[: list(derived).index(name)]]
        return cls(lambda p: {name: derived[name](Names("parameter", p))}, inputs, system, dtype)

    def __call__(self, scope: Mapping[str, Value]) -> dict[str, Quantity]:
        values = [jnp.atleast_1d(scope[name]) for name in self.names]
        function: Callable[..., list[Array]] = self._one
        for stratum, size in reversed(self._outer.items()):
            axes = [0 if stratum in self._axes[name] else None for name in self.names]
            function = jax.vmap(function, (axes,), axis_size=size)
        runs = [-1 if value.shape[-1] > 1 else None for value in values]
        width = max((value.shape[-1] for value in values), default=1)
        values = [
            value if axis else value[..., 0] for value, axis in zip(values, runs, strict=True)
        ]
        results = jax.vmap(function, (runs,), out_axes=-1, axis_size=width)(values)
        return dict(zip(self.outputs, results, strict=True))

    def _one(self, values: list[Array]) -> list[Array]:
        given = dict(zip(self.names, values, strict=True))
        cast = partial(jnp.asarray, dtype=next(iter(self._blanks.values())).dtype)
        return self._function(
            *(
                cast(given[name]) if name in given else np.zeros(blank.shape, blank.dtype)
                for name, blank in self._blanks.items()
            )
        )


def _real(value: Value, shape: tuple[int, ...], dtype: str, name: str) -> Array:
    zero = isinstance(value, int | float) and value == 0
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array) or (array.shape != shape and not zero):
        wanted = f"a real array of shape {shape}" if shape else "one real number"
        raise InputError(f"the value for {name} must be {wanted}, not {jax.typeof(array)}")
    return jnp.broadcast_to(array.astype(dtype), shape)
