"""The keys `optimiser` and `learning_rate`, which [objective] and [fit] share.

In a *spec*, the user's TOML file or dict, `optimiser = "adam"` replaces the built-in optimiser of a
control problem or a fit by one from optax. The keys are checked here without importing JAX or
optax, so that a mistake is refused at once. docs/optimisers.md says what they mean, and
`optimise/optimiser.py` turns them into optax's objects.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from epijax.errors import InputError, suggest
from epijax.spec.schema.base import Number, Table, show_value

LEARNING_RATES = {
    **dict.fromkeys(["adabelief", "adam", "adamax", "adamaxw", "adamw", "adan", "amsgrad"], 0.05),
    **dict.fromkeys(["lamb", "lion", "nadam", "nadamw", "novograd", "radam", "rmsprop"], 0.05),
    **dict.fromkeys(["rprop", "sign_sgd", "sm3", "yogi", "adafactor", "fromage"], 0.05),
    **dict.fromkeys(["adadelta", "adagrad", "lars", "lbfgs", "polyak_sgd", "sgd"], 1.0),
}
"""The functions of optax that a spec may name, each with its default learning rate."""

ITERATIONS = 5000  # The default `iterations` with optax, which needs more than the built-in search.

# Stands for an optax object when a spec is saved as JSON. The object's digest is saved separately.
_RECORDED_OBJECT = "an optax.GradientTransformation"


def _optimiser(value: Any) -> Any:
    """Return a known name, or an object with optax's `init` and `update`; refuse anything else."""
    if isinstance(value, str):
        if value in LEARNING_RATES:
            return value
        raise InputError(
            f"{show_value(value)} is not one of the optimisers of optax that can be named. "
            f"{suggest(value, sorted(LEARNING_RATES))} From Python, any other can be given as an "
            "optax.GradientTransformation."
        )
    if value is None or all(callable(getattr(value, key, None)) for key in ("init", "update")):
        return value
    if callable(value):
        raise InputError("this is a function; call it, as in optax.adam(0.05), or give a name")
    raise InputError(
        'expected a name such as "adam", or from Python an optax.GradientTransformation, '
        f"not {show_value(value)}"
    )


class OptimiserKeys(Table):
    """The base of a table that may choose an optimiser. That table must have `iterations`.

    Attributes:
        optimiser: A name, an `optax.GradientTransformation`, or None for the built-in optimiser.
        learning_rate: For a named optimiser, as a fraction of the range between a value's bounds:
            at 0.05, Adam's first step is a twentieth of the range. For a value that is fitted on a
            log scale, the range is that of its logarithm.
    """

    optimiser: Annotated[Any, BeforeValidator(_optimiser)] = None
    learning_rate: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, data: Any) -> Any:
        """Return the table with the default `iterations` and `learning_rate` of its optimiser.

        They are filled in here so that the spec which is saved with the results shows them.
        """
        if not isinstance(data, Mapping) or (optimiser := data.get("optimiser")) is None:
            return data
        filled = {"iterations": ITERATIONS, **data}
        if isinstance(optimiser, str) and data.get("learning_rate") is None:
            filled["learning_rate"] = LEARNING_RATES.get(optimiser)
        return filled

    @model_validator(mode="after")
    def _require_name_for_rate(self) -> Self:
        """Refuse a learning rate unless the optimiser is given by name: it would be unused."""
        if self.learning_rate is None or isinstance(self.optimiser, str):
            return self
        if self.optimiser is None:
            raise InputError(
                'learning_rate needs an optimiser, such as optimiser = "adam"; the default search '
                "finds its own step sizes"
            )
        raise InputError(
            "learning_rate goes with an optimiser's name. A GradientTransformation has its own "
            "rate, as in optax.adam(0.05), so leave the key out"
        )

    @field_serializer("optimiser", when_used="json-unless-none")
    def _optimiser_as_text(self, optimiser: Any) -> str:
        """Return the optimiser for JSON: its name, or a placeholder for an optax object."""
        return optimiser if isinstance(optimiser, str) else _RECORDED_OBJECT
