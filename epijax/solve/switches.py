"""Where a model's rates jump: the comparisons and roundings in it that follow time or state.

They are read off the traced program, so those of a Python field count as those of a flow do.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Bool, Float

from epijax.model.formula import JUMPING, Formula
from epijax.solve import jaxprs
from epijax.solve.block import Block
from epijax.solve.shapes import State, Time

Gaps = Float[Array, "switches runs"]
SomeGaps = Float[Array, "*nodes switches runs"]

# For each primitive, its gap from its operands, and whether it jumps at every whole gap.
_GAPS: dict[str, tuple[Callable[..., Array], bool]] = {
    **dict.fromkeys(("gt", "le"), (lambda a, b: a - b, False)),
    **dict.fromkeys(("lt", "ge"), (lambda a, b: b - a, False)),
    "sign": (lambda a: a, False),
    **dict.fromkeys(("floor", "convert_element_type"), (lambda a: a, True)),
    "ceil": (lambda a: -a, True),
    "round": (lambda a: a + 0.5, True),
    "rem": (lambda a, b: a / b, True),
}
# A gap with a corner can dip past zero and back unseen, so the corner is a switch as well.
_CORNERS = {"abs": _GAPS["sign"], "max": _GAPS["gt"], "min": _GAPS["gt"]}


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


def is_float(var: Var) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.floating))


def jumps(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type" and is_float(equation.outvars[0]):
        return False
    return equation.primitive.name in _GAPS and is_float(equation.invars[0])  # type: ignore[arg-type]


def located(jaxpr: Jaxpr, moving: list[Var]) -> Iterator[JaxprEqn]:
    """The switches of a flat trace that follow its `moving` inputs."""
    live = jaxprs.following(jaxpr, moving) & jaxprs.needed(jaxpr, jaxpr.outvars)
    equations = [equation for equation in jaxpr.eqns if not live.isdisjoint(equation.outvars)]
    compared = jaxprs.needed(jaxpr, [var for e in filter(jumps, equations) for var in e.invars])
    for equation in equations:
        corner = equation.primitive.name in _CORNERS and is_float(equation.outvars[0])
        if jumps(equation) or (corner and equation.outvars[0] in compared):
            yield equation


@partial(jax.jit, static_argnums=0)
def switches(watched: tuple[Formula, ...], block: Block, t: Time, y: State) -> Switches | None:
    """Those of the field and of the `watched` formulas. The block's schedules are single pieces."""

    jumpy = any(formula.functions & JUMPING for formula in watched)
    if not (block.equations.may_jump or jumpy):
        return None

    def everything(t: Time, y: State, block: Block) -> list[State]:
        return [block.rates(t, y), *([block.measure(watched, t, y)] if watched else [])]

    def one_run(t: Time, y: Float[Array, " rows"], block: Block) -> Switches | None:
        arguments = (t, *jax.tree.map(lambda leaf: leaf[..., None], (y, block)))
        closed = jaxprs.flat_trace(everything, *arguments)
        jaxpr = closed.jaxpr
        if not (equations := list(located(jaxpr, jaxpr.invars[:2]))):
            return None
        read = jaxprs.interpret(closed, *jax.tree.leaves(arguments))
        of_state, found = jaxprs.following(jaxpr, jaxpr.invars[1:2]), []
        for equation in equations:
            function, periodic = (_GAPS | _CORNERS)[equation.primitive.name]
            operands = [jnp.asarray(read(var), y.dtype) for var in equation.invars]
            gap = function(*operands)
            scale = abs(gap) if periodic else sum(map(abs, operands), 0 * gap)
            flags = (np.full((gap.size, 1), f) for f in (periodic, equation.outvars[0] in of_state))
            found.append(Switches(gap.ravel(), scale.ravel(), *flags))  # type: ignore[arg-type]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    y, block = block.floor(y), replace(block, floored=False)
    axes = jax.tree.map(lambda leaf: -1 if leaf.shape[-1] > 1 else None, block)
    block = jax.tree.map(lambda leaf: leaf if leaf.shape[-1] > 1 else leaf[..., 0], block)
    if jax.eval_shape(jax.vmap(one_run, (0 if t.ndim else None, -1, axes)), t, y, block) is None:
        return None
    results = Switches(-1, -1, None, None)  # type: ignore[arg-type]
    return jax.vmap(one_run, (0 if t.ndim else None, -1, axes), results)(t, y, block)
