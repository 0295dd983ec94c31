"""Switches: the comparisons and roundings in a model that depend on time or on the state.

A rate such as `beta*(t > 10)` jumps when its switch *flips*. Each switch has a *gap*, here
`t - 10`, which is smooth, so the solver can find the moment of the flip as a root of the gap.
Switches are read off the traced program, so they are found in a model written in Python as well as
in formulas. A *corner* is a kink, as in `abs`, `min` or `max`. A `Block` is a model with the values
of several runs (solves with different values) side by side, along the last axis.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.dynamics.block import Block
from epijax.expressions.formula import Formula
from epijax.numerics.jaxprs import inspection
from epijax.numerics.jaxprs.comparisons import FoundSwitches, SwitchSearch
from epijax.numerics.shapes import State, Time

Gaps = Float[Array, "switches runs"]
SomeGaps = Float[Array, "*nodes switches runs"]
"""Gaps at one time, or at each of several nodes within a step."""


class Switches(NamedTuple):
    """All the switches of a block at one moment.

    Attributes:
        gap: A switch flips when this passes zero.
        scale: The magnitude of the values compared. A gap that is tiny relative to it may be
            rounding error.
        periodic: Whether it flips at every whole number instead, as `floor` does.
        of_state: Whether it depends on the compartments.
    """

    gap: Gaps
    scale: Gaps
    periodic: Bool[Array, "switches 1"]
    of_state: Bool[Array, "switches 1"]

    def side(self, gap: SomeGaps) -> SomeGaps:
        """Return a number that changes just when a switch flips: `gap > 0`, or `floor(gap)`."""
        return jnp.where(self.periodic, jnp.floor(gap), gap > 0)

    def flipped(self, gap: SomeGaps) -> Bool[Array, "*nodes switches runs"]:
        """Return which switches have flipped between this moment and one with these gaps."""
        return (self.side(gap) != self.side(self.gap)) & jnp.isfinite(gap + self.gap)

    @property
    def distance(self) -> Gaps:
        """How far each gap is from the nearest value at which its switch flips."""
        return abs(self.gap - jnp.where(self.periodic, jnp.round(self.gap), 0))


@partial(jax.jit, static_argnums=0, static_argnames=("compared", "field"))
def find_switches(
    watched: tuple[Formula, ...],
    block: Block,
    t: Time,
    y: State,
    *,
    compared: tuple[Formula, ...] = (),
    field: bool = True,
) -> Switches | None:
    """Return the switches at time `t` and in the state `y`, or None if the model has none.

    Args:
        watched: Formulas whose switches count, such as those whose peaks are wanted.
        block: Each of its schedules (parameters that change at given times) must be narrowed to the
            one smooth piece that is in force, as by `Block.during`.
        compared: The sides of the events' conditions. Their corners count as switches too, since at
            a corner a side can cross its threshold and come back unseen.
        field: Whether the switches of the model's own equations count.
    """
    equations = block.equations
    if not (
        equations.may_jump
        or equations.traits_with_definitions((*watched, *compared)).may_jump
        or equations.traits_with_definitions(compared).has_corners
    ):
        return None

    def everything(t: Time, y: State, block: Block) -> list[State]:
        """Evaluate all that is searched for switches. The `compared` formulas come last."""
        measured = [block.measure(formulas, t, y) for formulas in (watched, compared) if formulas]
        return [*([block.rates(t, y)] if field else []), *measured]

    def one_run(t: Time, y: Float[Array, " rows"], block: Block) -> Switches | None:
        """Return the switches of one run, from arrays without the axis of runs."""
        arguments = (t, *jax.tree.map(lambda leaf: leaf[..., None], (y, block)))
        closed, leaves = inspection.flat_trace(everything, *arguments), jax.tree.leaves(arguments)
        # The first input is the time, and the second is the state.
        is_moving = [position < 2 for position in range(len(leaves))]
        is_state = [position == 1 for position in range(len(leaves))]
        compared_outputs = closed.jaxpr.outvars[-1:] if compared else []
        found = SwitchSearch(closed, is_moving, is_state, compared_outputs).run(leaves, y.dtype)
        groups = jax.tree.leaves(found, lambda part: isinstance(part, FoundSwitches))
        if not groups:
            return None
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(_flattened, groups))

    y, block = block.floor(y), replace(block, floored=False)
    # What all the runs share is not mapped over.
    block_axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, block)
    block = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], block)
    in_axes = (0 if t.ndim else None, -1, block_axes)
    if jax.eval_shape(jax.vmap(one_run, in_axes), t, y, block) is None:
        return None
    out_axes = Switches(-1, -1, None, None)  # type: ignore[arg-type]
    return jax.vmap(one_run, in_axes, out_axes)(t, y, block)


def _flattened(found: FoundSwitches) -> Switches:
    """Return one run's switches for one comparison of arrays: a switch for each entry."""
    gap, scale, kind = found
    return Switches(
        gap.ravel(),
        scale.ravel(),
        np.full((gap.size, 1), kind.periodic),  # type: ignore[arg-type]
        np.full((gap.size, 1), kind.of_state),  # type: ignore[arg-type]
    )
