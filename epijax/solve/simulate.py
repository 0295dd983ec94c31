"""One run as a pure function, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from epijax.errors import InputError, require_known
from epijax.model.builtin import builtin
from epijax.model.expression import Expression
from epijax.model.model import Model
from epijax.model.scenario import Scenario, Steps, Values, model_values
from epijax.model.summaries import summary_names
from epijax.solve.block import Block
from epijax.solve.ladder import ladder
from epijax.solve.method import Attempt, Differentiation, climb
from epijax.solve.options import Options
from epijax.solve.outputs import Outputs
from epijax.solve.single import is_traced, one_run, run_values


def simulate(
    model: Model | str,
    times: ArrayLike | Sequence[float],
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    schedules: Mapping[str, tuple[Sequence[ArrayLike], Sequence[ArrayLike]]] | None = None,
    summaries: Sequence[str] = (),
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    dtmax: float | None = None,
    steps: int | None = None,
    differentiation: Literal["reverse", "forward"] = "reverse",
) -> dict[str, Array]:
    """Integrate one run from t = 0, in JAX's current precision.

    Args:
        model: A `Model`, or the name of a built-in one.
        times: When to report the compartments. The last is the end of the run.
        parameters: Values over the model's defaults. An `order` that is traced, or below 1, turns
            on Caputo memory.
        initial: Initial values over the model's defaults.
        schedules: For a parameter, `(times, values)`: `values[i]` holds from `times[i]`.
        summaries: Names such as `I_peak`, `I_peak_time`, `R_final`, `I_integral`.
        method: With `rtol`, `atol`, `max_steps`, `dtmax` and `steps`: as in a spec's [solver].
        differentiation: "reverse" for `jax.grad`; "forward" for `jax.jvp` and `jax.jacfwd`.

    Returns:
        Each compartment along `times`, each summary, and `status`. All but `status` are NaN unless
        that is `Status.OK`. They are differentiable in `parameters`, `initial` and `schedules`.

    Example:
        >>> run = simulate("seir_holling", [0.0, 100.0, 2000.0], parameters={"beta": 0.03})
        >>> round(float(run["I"][-1]), 2)
        11.71
    """
    model = builtin(model) if isinstance(model, str) else model
    parameters, initial, schedules = parameters or {}, initial or {}, schedules or {}
    require_known("parameter", schedules, model.declared)
    require_known("summary", summaries, summary_names(model))
    values = run_values(model, parameters, initial) | _schedule_values(schedules)
    lengths = tuple((name, len(edges)) for name, (edges, _) in schedules.items())
    if not any(map(is_traced, values.values())):
        _scenario(model, lengths).check({key: np.array([v], float) for key, v in values.items()})
    if np.ndim(times) != 1 or not np.size(times):
        raise InputError("times must be a one-dimensional array, such as jnp.linspace(0, 100, 101)")
    if not is_traced(times) and not _in_order(np.asarray(times)):
        raise InputError("times must not decrease or be negative, and must end after 0")

    dtype: Any = jnp.result_type(float).name
    options = Options(
        method=method,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        dtmax=dtmax,
        steps=steps,
        dtype=dtype,
    )
    order = parameters.get("order", model.defaults["order"])
    memory = options.uses_memory(is_traced(order) or bool(order != 1))
    attempts = ladder(options, memory=memory, differentiated=True)
    values = {key: jnp.asarray(value, dtype) for key, value in values.items()}
    outputs = Outputs(model, model.compartments, tuple(summaries))
    return _simulate(outputs, lengths, attempts, differentiation, jnp.asarray(times, dtype), values)


@eqx.filter_jit
def _simulate(
    outputs: Outputs,
    lengths: tuple[tuple[str, int], ...],
    attempts: tuple[Attempt, ...],
    differentiation: Differentiation,
    times: Array,
    values: dict[str, Array],
) -> dict[str, Array]:
    scenario = _scenario(outputs.model, lengths)

    def kernel(values: Values, active: Array) -> dict[str, Array]:
        block = Block.of(scenario, values, 1, times.dtype)
        outcome = climb(attempts, block, times, outputs.request(differentiation), active)
        return outputs.read(outcome) | {"status": outcome.status}

    return one_run(scenario, values, kernel)


def _in_order(times: np.ndarray) -> bool:
    return bool(0 < times[-1] < np.inf and (np.diff(times, prepend=0) >= 0).all())


def _schedule_values(
    schedules: Mapping[str, tuple[Sequence[Any], Sequence[Any]]],
) -> dict[str, Any]:
    """Every time and level as a constant of its own, which `_scenario` refers to."""
    values: dict[str, Any] = {}
    for name, (edges, levels) in schedules.items():
        if name == "order":
            raise InputError("order cannot change over time")
        if len(edges) != len(levels):
            raise InputError(
                f"the schedule of {name} has {len(edges)} times but {len(levels)} values"
            )
        values |= {f"{name}.times[{i}]": edge for i, edge in enumerate(edges)}
        values |= {f"{name}.values[{i}]": level for i, level in enumerate(levels)}
    return values


def _scenario(model: Model, lengths: tuple[tuple[str, int], ...]) -> Scenario:
    def column(name: str, part: str, length: int) -> list[Expression]:
        return [Expression.named(f"{name}.{part}[{i}]") for i in range(length)]

    schedules = {
        name: Steps.of(name, column(name, "times", length), column(name, "values", length))
        for name, length in lengths
    }
    return Scenario(model, model_values(model), schedules=schedules)
