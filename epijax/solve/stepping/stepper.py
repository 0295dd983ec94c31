"""diffrax's interface to a solver, narrowed to a block of runs."""

from typing import ClassVar, TypeAlias, TypeVar, cast

import diffrax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Flag, State, Time

Carried = TypeVar("Carried")

Jumped: TypeAlias = Flag | bool
"""Whether the field jumps where the step starts. It is plainly `False` if it never can."""

Error: TypeAlias = PyTree
"""A stepper's estimate as a `State`, or None. The wrappers reduce it to one number, which with
switches or events is paired with how long the step should have been."""

Dense: TypeAlias = dict[str, PyTree]
"""What the solver's `interpolation_cls` takes, beside `t0` and `t1`."""

Step: TypeAlias = tuple[State, Error, Dense, Carried, diffrax.RESULTS]

SUCCESSFUL = cast(diffrax.RESULTS, diffrax.RESULTS.successful)


class Stepper(diffrax.AbstractSolver):
    """Its `args` are a `Block`, and its one term is that block's rates."""

    term_structure: ClassVar = diffrax.ODETerm

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: State, args: Block) -> State:
        return terms.vf(t0, y0, args)
