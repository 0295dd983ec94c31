"""The `Model` class: a vector field with named compartments and parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property
from numbers import Real
from typing import Any

from epijax.deferred import Array, ArrayLike, jax, jnp
from epijax.errors import InputError, suggest
from epijax.model.expression import Expression
from epijax.model.parameter import ORDER, Parameter


class Names:
    """The `y` and `p` that a field reads: `y.S`, `p.beta`, or `p["lambda"]`."""

    def __init__(self, kind: str, values: Mapping[str, Any], /) -> None:
        self.__kind = kind
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise InputError(f"there is no {self.__kind} {name!r}. {suggest(name, self.__values)}")
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


Field = Callable[[Array, Names, Names], Mapping[str, ArrayLike]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A compartmental model, written for one run. The engine batches it.

    Args:
        name: A short identifier.
        field: `field(t, y, p)` reads `y.S` and `p.beta` and returns a dict with the derivative
            of every compartment. It must be traceable by JAX.
        initial: Each compartment's default initial value.
        parameters: Each parameter's default, as a number or a `Parameter`.
        infected: The infected compartments, for R0 and equilibria.
        new_infections: Like `field`, but returns only the rate of new infections into those
            infected compartments that receive any. It may add what their sources lose, as negative
            rates; only `bifurcation` with several sources needs that.
        derived: Quantities that depend on the parameters alone, each a function of `p`. They are
            computed in order, outside the time loop; the field reads them from `p`, and a spec
            can list them as outputs.
        description: A line for `epijax models`.
    """

    name: str
    field: Field
    initial: Mapping[str, float]
    parameters: Mapping[str, float | Parameter]
    infected: Sequence[str] = ()
    new_infections: Field | None = None
    derived: Mapping[str, Callable[[Names], ArrayLike]] = dataclass_field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        if not self.initial:
            raise InputError("a model needs at least one compartment")
        names = [*self.initial, *self.declared, *self.derived]
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()) or name.startswith("__"):
                raise InputError(f"{name!r} cannot be a name; use letters, digits and underscores")
            if names.count(name) > 1:
                raise InputError(f"{name!r} names two things in the model; rename one of them")
        for name, value in {**self.initial, **self.defaults}.items():
            if not isinstance(value, Real) and getattr(value, "shape", None) != ():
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
        return tuple(self.initial)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """Every parameter in its long form, the reserved `order` included."""
        declared = {
            name: value if isinstance(value, Parameter) else Parameter(value)
            for name, value in self.parameters.items()
        }
        return declared | {"order": replace(ORDER, default=declared.get("order", ORDER).default)}

    @cached_property
    def defaults(self) -> dict[str, float]:
        return {name: parameter.default for name, parameter in self.declared.items()}

    def derive(self, parameters: Mapping[str, Array]) -> dict[str, Array]:
        """One run's parameters together with its derived quantities."""
        known = dict(parameters)
        for name, formula in self.derived.items():
            value = formula(Names("parameter", known))
            known[name] = _scalar(value, known["order"], f"the derived quantity {name}")
        return known

    def rates(self, t: Array, y: Sequence[Array], p: Mapping[str, Array]) -> tuple[Array, ...]:
        """One run's derivatives, in the order of `compartments`. `p` comes from `derive`."""
        rates = self._call(self.field, "field", t, y, p)
        if missing := [name for name in self.compartments if name not in rates]:
            raise InputError(f"the field returns no derivative for {', '.join(missing)}")
        return tuple(rates[name] for name in self.compartments)

    def infections(self, t: Array, y: Sequence[Array], p: Mapping[str, Array]) -> tuple[Array, ...]:
        """One run's rates of new infection into each compartment, in the same order."""
        if self.new_infections is None:
            raise InputError(f"the model {self.name} does not say which flows are new infections")
        rates = self._call(self.new_infections, "new_infections", t, y, p)
        return tuple(rates.get(name, jnp.zeros_like(y[0])) for name in self.compartments)

    def measure(
        self, expression: Expression, t: Array, y: Sequence[Array], p: Mapping[str, Array]
    ) -> Array:
        """An expression's value in one run. The model's own names win over `t`."""
        scope = {"t": t, **p, **dict(zip(self.compartments, y, strict=True))}
        return jnp.asarray(expression.evaluate(scope, jnp), y[0].dtype)

    def trace(self) -> Any:
        """Everything the model computes for one run; its first input is `t`."""

        def everything(t: Array, y: list[Array], parameters: dict[str, Array]) -> Any:
            p = self.derive(parameters)
            return self.rates(t, y, p), p, self.new_infections and self.infections(t, y, p)

        y, p = [0.0] * len(self.initial), dict.fromkeys(self.declared, 0.0)
        return jax.jit(everything, keep_unused=True).trace(0.0, y, p)

    @cached_property
    def reads_time(self) -> bool:
        with jax.enable_x64(True):
            jaxpr = self.trace().jaxpr.jaxpr
        read = [*jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
        return any(var is jaxpr.invars[0] for var in read)

    def _call(
        self, function: Field, role: str, t: Array, y: Sequence[Array], p: Mapping[str, Array]
    ) -> dict[str, Array]:
        state = dict(zip(self.compartments, y, strict=True))
        rates = function(t, Names("compartment", state), Names("parameter", p))
        if not isinstance(rates, Mapping):
            raise InputError(
                f"{role} must return a dict by compartment, not {type(rates).__name__}"
            )
        for name in rates:
            if name not in state:
                hint = suggest(str(name), state)
                raise InputError(f"{role} returns {name!r}, which is no compartment. {hint}")
        return {name: _scalar(rates[name], y[0], f"the rate of {name}") for name in rates}


def _scalar(value: ArrayLike, like: Array, what: str) -> Array:
    if jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise InputError(f"{what} must be one real number, not {jax.typeof(jnp.asarray(value))}")
    return jnp.asarray(value, jnp.result_type(like))
