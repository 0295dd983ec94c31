"""The keys `optimiser` and `learning_rate`, which [objective] and [fit] share.

They are checked here without importing JAX or optax, so that a mistake is refused at once.
docs/optimisers.md says what they mean, and `optimise/optimiser.py` turns them into optax's objects.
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

ITERATIONS = 5000  # The default beside an optimiser, which needs more steps than our own searches.

_RECORDED_OBJECT = (
    "an optax.GradientTransformation"  # Its digest is among the store's fingerprints.
)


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
        optimiser: A name, an `optax.GradientTransformation`, or None for the job's own search.
        learning_rate: For a name, in shares of the bounds on the scale that is searched.
    """

    optimiser: Annotated[Any, BeforeValidator(_optimiser)] = None
    learning_rate: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, data: Any) -> Any:
        """Return the table with the defaults that go with its optimiser, for a store to record."""
        if not isinstance(data, Mapping) or (optimiser := data.get("optimiser")) is None:
            return data
        filled = {"iterations": ITERATIONS, **data}
        if isinstance(optimiser, str) and data.get("learning_rate") is None:
            filled["learning_rate"] = LEARNING_RATES.get(optimiser)
        return filled

    @model_validator(mode="after")
    def _require_name_for_rate(self) -> Self:
        """Refuse a learning rate that nothing would read."""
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
        return optimiser if isinstance(optimiser, str) else _RECORDED_OBJECT
