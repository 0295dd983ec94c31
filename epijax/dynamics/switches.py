"""Where a model's rates jump: the comparisons and roundings in it that follow time or state.

They are read off the traced program, so those of a Python field count as those of a flow do.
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


class Switches(NamedTuple):
    """A switch is thrown when its `gap` passes zero or, if it is `periodic`, any whole number.

    Attributes:
        scale: The size of what is compared, beside which a gap may be mere rounding.
        of_state: Whether it depends on the compartments.
    """

    gap: Gaps
    scale: Gaps
    periodic: Bool[Array, "switches 1"]
    of_state: Bool[Array, "switches 1"]

    def side(self, gap: SomeGaps) -> SomeGaps:
        return jnp.where(self.periodic, jnp.floor(gap), gap > 0)

    def thrown(self, gap: SomeGaps) -> Bool[Array, "*nodes switches runs"]:
        return (self.side(gap) != self.side(self.gap)) & jnp.isfinite(gap + self.gap)

    @property
    def distance(self) -> Gaps:
        return abs(self.gap - jnp.where(self.periodic, jnp.round(self.gap), 0))


@partial(jax.jit, static_argnums=0, static_argnames=("compared", "field"))
def switches(
    watched: tuple[Formula, ...],
    block: Block,
    t: Time,
    y: State,
    *,
    compared: tuple[Formula, ...] = (),
    field: bool = True,
) -> Switches | None:
    """The switches of the `watched` formulas and perhaps the field, or None if there are none.

    The block's schedules are single pieces. `compared` are the sides of the events' tests, whose
    corners count too.
    """
    equations = block.equations
    if not (
        equations.may_jump
        or equations.traits_with_definitions((*watched, *compared)).may_jump
        or equations.traits_with_definitions(compared).has_corners
    ):
        return None

    def everything(t: Time, y: State, block: Block) -> list[State]:
        measured = [block.measure(formulas, t, y) for formulas in (watched, compared) if formulas]
        return [*([block.rates(t, y)] if field else []), *measured]

    def one_run(t: Time, y: Float[Array, " rows"], block: Block) -> Switches | None:
        arguments = (t, *jax.tree.map(lambda leaf: leaf[..., None], (y, block)))
        closed, leaves = inspection.flat_trace(everything, *arguments), jax.tree.leaves(arguments)
        places = np.arange(len(leaves))
        gaps = closed.jaxpr.outvars[-1:] if compared else []
        found = SwitchSearch(closed, list(places < 2), list(places == 1), gaps).run(leaves, y.dtype)
        parts = [
            Switches(
                gap.ravel(),
                scale.ravel(),
                np.full((gap.size, 1), kind.periodic),  # type: ignore[arg-type]
                np.full((gap.size, 1), kind.of_state),  # type: ignore[arg-type]
            )
            for gap, scale, kind in jax.tree.leaves(
                found, lambda part: isinstance(part, FoundSwitches)
            )
        ]
        return jax.tree.map(lambda *own: jnp.concatenate(own), *parts) if parts else None

    y, block = block.floor(y), replace(block, floored=False)
    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, block)
    block = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], block)
    if jax.eval_shape(jax.vmap(one_run, (0 if t.ndim else None, -1, axes)), t, y, block) is None:
        return None
    results = Switches(-1, -1, None, None)  # type: ignore[arg-type]
    return jax.vmap(one_run, (0 if t.ndim else None, -1, axes), results)(t, y, block)
