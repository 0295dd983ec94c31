"""The optax optimiser that a user chooses, in a form that can be passed to compiled code.

The choice is a name, as in `optimiser = "adam"`, or the user's own `optax.GradientTransformation`.
A compiled program is cached under the static parts of its arguments. A name is static and its
learning rate is traced, so editing the rate does not recompile. A user's own transformation is
static as a whole, and is identified by a *digest*: a hash of its jaxpr.

optax is imported only when a transformation is built, which a cached program does not need.
"""

import uuid
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epijax.errors import InputError
from epijax.numerics.jaxprs import inspection
from epijax.numerics.shapes import Scalar, Vector
from epijax.pytree import pytree, static

NOT_CONVERGED_HINT = (
    "the optimiser did not converge; allow more iterations, try another learning rate, or leave "
    "optimiser out for the default search, which needs far fewer steps"
)


@dataclass(frozen=True, eq=False)
class Transformation:
    """An `optax.GradientTransformation`, called with the extra arguments `value` and `grad`.

    Attributes:
        optax: The transformation itself.
        identity: For a user's own transformation, a digest that differs whenever its steps might.
    """

    optax: Any
    identity: str = ""

    @classmethod
    def checked(cls, transformation: Any, size: int) -> Self:
        """Return a user's `transformation` with its digest, for vectors of `size` numbers.

        The digest covers the traced `init` and `update`, with the constants that they close over.

        Raises:
            InputError: It cannot be applied to such a vector, or needs the objective itself.
        """
        unnamed = cls(transformation)

        def start_and_step(x: Vector, gradient: Vector, value: Scalar) -> PyTree:
            """Run `init` and one `update`: the code that is traced for the digest."""
            state = unnamed.initial_state(x)
            # Behind the barrier the state is unknown, so no later step's code is left out.
            step, after = unnamed.update(gradient, jax.lax.optimization_barrier(state), x, value)
            if jnp.shape(step) != x.shape:
                raise ValueError(f"its update has the shape {jnp.shape(step)}")
            return step, after

        with jax.enable_x64(True):
            vector, scalar = (jax.ShapeDtypeStruct(shape, float) for shape in ((size,), ()))
            try:
                traced = jax.make_jaxpr(start_and_step)(vector, vector, scalar)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"this transformation cannot be applied to one vector of {size} numbers, with "
                    f"the extra arguments value and grad: {type(error).__name__}: {error}"
                ) from error
        calls_python = "callback" in str(traced)  # What that code does cannot be seen.
        return cls(
            transformation, (not calls_python and inspection.jaxpr_digest(traced)) or _unique()
        )

    def initial_state(self, x: Vector) -> PyTree:
        """Return the state at `x`, with the dtypes that it has after an update, as a loop needs."""
        state = self.optax.init(x)
        _, later = jax.eval_shape(self.update, x, state, x, x[0])
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, later)

    def update(
        self, gradient: Vector, state: PyTree, x: Vector, value: Scalar
    ) -> tuple[Vector, PyTree]:
        """Return the step that optax proposes from `x`, and the next state."""
        extended = import_module("optax").with_extra_args_support(self.optax)
        return extended.update(
            gradient, state, x, value=value, grad=gradient, value_fn=_refuse_line_search
        )


@pytree
class Optimiser:
    """A name in optax with its learning rate, or else a user's own transformation."""

    choice: str | Transformation = static()
    learning_rate: float | None

    @classmethod
    def chosen(cls, optimiser: Any, learning_rate: float | None, size: int) -> Self | None:
        """Return the optimiser for the user's two options, or None if `optimiser` is None.

        `size` is the number of variables, on which a user's own transformation is tried out.
        """
        if optimiser is None:
            return None
        if isinstance(optimiser, str):
            return cls(optimiser, learning_rate)
        return cls(Transformation.checked(optimiser, size), None)

    @property
    def fingerprints(self) -> dict[str, str]:
        """The digest of a user's own transformation, by name; empty for a named optimiser.

        It is saved with the results, so that they cannot be resumed with another transformation.
        """
        return {} if isinstance(self.choice, str) else {"optimiser": self.choice.identity}

    def transformation(self) -> Transformation:
        """Return the transformation. Call this in compiled code, where the rate is traced."""
        if not isinstance(self.choice, str):
            return self.choice
        optax = import_module("optax")
        if self.choice != "lbfgs":
            return Transformation(getattr(optax, self.choice)(self.learning_rate))
        downhill = optax.GradientTransformationExtraArgs(optax.init_empty_state, _turn_downhill)
        return Transformation(optax.lbfgs(self.learning_rate, linesearch=downhill))


def _turn_downhill(
    step: Vector, state: PyTree, params: Vector, *, grad: Vector, **_: object
) -> tuple[Vector, PyTree]:
    """Return `step`, reversed if it climbs. This stands in for L-BFGS's line search.

    Without a line search, L-BFGS steps uphill wherever it has measured a negative curvature.
    """
    return jnp.where(step @ grad > 0, -step, step), state


def _unique() -> str:
    """Return an identity that nothing else has, for what cannot be given a digest."""
    return uuid.uuid4().hex


def _refuse_line_search(*_: object, **__: object) -> NoReturn:
    """Raise in place of optax's `value_fn`: a search cannot solve the model within an update."""
    raise InputError(
        "this transformation calls value_fn, as a line search does, and the model cannot be solved "
        "inside an update. Leave the line search out, as in optax.lbfgs(linesearch=None); steps "
        "that gain nothing are shortened without it"
    )
