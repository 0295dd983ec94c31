"""A block of runs: what the solvers integrate together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from epijax.model.expression import Expression
from epijax.model.model import Model
from epijax.model.scenario import Scenario, Values, initial_key
from epijax.solve.schedule import Piece, Schedule


class Block(eqx.Module):
    """Runs of one model side by side, with the runs on the last axis of every array.

    Attributes:
        initial: Shape (compartments, runs).
        parameters: Parameters, constants and derived quantities, each of shape (runs,).
        schedules: What overrides some of the parameters as time goes on.
    """

    model: Model = eqx.field(static=True)
    initial: Array
    parameters: dict[str, Array]
    schedules: Mapping[str, Schedule | Piece]

    @classmethod
    def of(cls, scenario: Scenario, overrides: Values, width: int, dtype: DTypeLike) -> Self:
        """`width` runs of a scenario. Each override is a scalar or has one value per run."""
        model, values = scenario.model, scenario.resolve(overrides, jnp)

        def per_run(value: Array) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, dtype), (width,))

        def table(entries: Sequence[Expression]) -> Array:
            if all(isinstance(entry.program[-1], float) for entry in entries):
                return jnp.asarray([entry.program[-1] for entry in entries], dtype)
            return jnp.stack([per_run(scenario.evaluate(entry, values, jnp)) for entry in entries])

        schedules = {}
        for name, (times, levels) in scenario.schedules.items():
            column = table(levels).reshape(len(levels), -1)
            schedules[name] = Schedule(table(times), jnp.broadcast_to(column, (len(levels), width)))
        initial = jnp.stack([per_run(values.pop(initial_key(name))) for name in model.compartments])
        parameters = jax.vmap(model.derive)({key: per_run(value) for key, value in values.items()})
        return cls(model, initial, parameters, schedules)

    @property
    def width(self) -> int:
        return self.initial.shape[-1]

    def edges(self, *, jumps_only: bool = False) -> list[Array]:
        """Each schedule's times after the first: where the field jumps or has a corner."""
        return [
            schedule.times[1:]
            for schedule in self._whole.values()
            if len(schedule.times) > 1 and not (jumps_only and schedule.linear)
        ]

    def during(self, t: Array) -> Self:
        """This block with each schedule held to the smooth piece in force just after `t`."""
        return replace(self, schedules={name: s.piece(t) for name, s in self.schedules.items()})

    def across(self, t0: Array, t1: Array) -> Self:
        """The same for a step that was not fitted to the edges."""
        return replace(self, schedules={n: s.across(t0, t1) for n, s in self._whole.items()})

    def shortest_piece(self, stop: Array) -> Array:
        lengths = [s.shortest_piece(stop) for s in self._whole.values() if not s.linear]
        return reduce(jnp.minimum, lengths, jnp.asarray(jnp.inf, stop.dtype))

    @property
    def _whole(self) -> dict[str, Schedule]:
        return {name: s for name, s in self.schedules.items() if isinstance(s, Schedule)}

    def parameters_at(self, t: Array) -> dict[str, Array]:
        if not self.schedules:
            return self.parameters
        scheduled = {name: schedule.piece(t).at(t) for name, schedule in self.schedules.items()}
        return jax.vmap(self.model.derive)(self.parameters | scheduled)

    def apply(self, function: Callable[..., Sequence[Array]], t: Array, y: Array) -> Array:
        """Stack `function(t, y, p)`, which is written for one run, over the block.

        The compartments go through `vmap` one by one: stacking inside it would move the runs to
        the first axis, and cost a transpose at every stage.
        """
        return jnp.stack(jax.vmap(function, (None, 0, 0))(t, tuple(y), self.parameters_at(t)))

    def rates(self, t: Array, y: Array) -> Array:
        return self.apply(self.model.rates, t, y)


def vector_field(t: Any, y: Array, block: Block) -> Array:
    """The function for `diffrax.ODETerm`, with a block as its `args`."""
    return block.rates(t, y)
