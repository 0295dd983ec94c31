"""The compiled test that each run's parameters lie within their valid ranges, for `Block.valid`.

A run is one solve with one set of values; runs lie along the last axis of every array. Most bad
values are refused beforehand by `model/ranges.py`. This module catches the rest: combinations of
values that were not tried there, and values that are JAX tracers. A range's *ends* may name other
parameters, as in `[0, psi_max]`. A *schedule* changes a parameter at given times.
"""

from collections import defaultdict
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax.dynamics.schedule import Schedule
from epijax.model.parameter import Interval
from epijax.model.system import System
from epijax.numerics.shapes import Quantity

_MANY_PARAMETERS = 32  # Beyond this, their ranges are tested as arrays, which compiles far sooner.

Test = Bool[Array, "*_entries #runs"]
"""A run passes if all its entries are true."""


def range_tests(
    system: System,
    parameters: Mapping[str, Quantity],
    schedules: Mapping[str, Schedule],
    width: int,
) -> list[Test]:
    """Return tests that the model's parameters are finite and within their ranges.

    Where a parameter or an end of its range has a schedule, each of that schedule's values is
    tested. If several of them have schedules, only the first schedule is gone through. The test is
    skipped if the parameter or an end is a *definition*: a formula that is evaluated as the run
    goes on.

    Args:
        width: The number of runs.
    """
    declared, tests = system.model.declared, []
    stackable: dict[tuple[Interval, tuple[int, ...]], list[Quantity]] = defaultdict(list)
    for name, parameter in sorted(declared.items()):
        interval = parameter.interval
        involved = (name, *interval.names)
        if not system.definitions.keys().isdisjoint(involved):
            continue
        scheduled = next((other for other in involved if other in schedules), None)
        if len(declared) > _MANY_PARAMETERS and not (scheduled or interval.names):
            value = parameters[name]
            # In a model written as flows, `model/ranges.py` has checked a value that runs share.
            if not (system.flows and value.shape[-1] == 1 < width):
                stackable[interval, value.shape].append(value)
        elif scheduled:
            values = {**parameters, scheduled: schedules[scheduled].values}
            is_valid = _is_within(values[name], interval, values)
            tests.append(jnp.logical_or(is_valid, schedules[scheduled].padding))
        else:
            tests.append(_is_within(parameters[name], interval, parameters))
    for (interval, _), group in stackable.items():
        tests.append(_is_within(jnp.stack(group), interval, {}))
    return tests


def _is_within(value: Quantity, interval: Interval, ends: Mapping[str, Quantity]) -> Array:
    """Return where `value` is finite and in the interval, whose named ends are among `ends`."""
    return jnp.isfinite(value) & interval.contains(value, ends)
