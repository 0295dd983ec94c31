"""diffrax's interface to a solver, narrowed to a block of runs that are solved side by side.

A `Block` is a model with the parameter values of several runs, and its state has the shape (rows,
runs). A *stepper* is a numerical method, such as Tsit5. It sits inside a stack of *wrappers*,
solvers that each add one thing. One wrapper, the *supervisor*, measures errors and drops failed
runs.

A solver's `step` returns a `Step`. Its second element describes the error, and what it is depends
only on the solver's place in the stack of wrappers. A stepper, and each wrapper inside the
supervisor, returns diffrax's usual `LocalError`. The supervisor reduces that to a `StepError`,
which is all that the wrappers outside it and the step size controller ever see.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import diffrax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Flag, Scalar, State, Time

Jumped: TypeAlias = Flag | bool
"""Whether the rates jump where the step starts. It is Python's `False` if they never can."""

LocalError: TypeAlias = State | None
"""The estimated error of each value after a step. A method for equal steps has none."""


class StepError(NamedTuple):
    """What the controller must know of a step in order to accept it and to choose the next.

    Attributes:
        ratio: The largest error of any run, divided by its tolerance. Above 1 the step is rejected.
        step_limit: How long the step should have been, if it went too far past an event or a
            *switch* (a comparison in the rates, such as `I > limit`), and otherwise infinity. It is
            None for a block that has neither.
    """

    ratio: Scalar
    step_limit: Scalar | None = None


DenseInfo: TypeAlias = dict[str, PyTree]
"""The arguments of the solver's `interpolation_cls` beside `t0` and `t1`, as diffrax wants them."""

_Error = TypeVar("_Error", bound=LocalError | StepError)
_SolverState = TypeVar("_SolverState")
Step: TypeAlias = tuple[State, _Error, DenseInfo, _SolverState, diffrax.RESULTS]
"""The state at the step's end, its error, its dense output, the solver's state, and a result."""

SUCCESSFUL = cast(diffrax.RESULTS, diffrax.RESULTS.successful)


class Stepper(diffrax.AbstractSolver):
    """A diffrax solver whose `args` are a `Block`, and whose one term is that block's rates."""

    term_structure: ClassVar = diffrax.ODETerm

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: State, args: Block) -> State:
        """Return the rates at a time and state."""
        return terms.vf(t0, y0, args)


class ImpulseStepper(Stepper):
    """A stepper with Caputo memory that can follow jumps in the rates, and differentiate them.

    The *rates* are f in D^order y = f. If a lockdown starts later by dt, the old rates act for that
    much longer, which adds the *impulse* dt (f_before - f_after). An ordinary equation adds the
    impulse to its state. Under Caputo memory it is added to the stepper's *history* of past rates
    instead.
    """

    @abstractmethod
    def add_impulse(self, state: PyTree, impulse: State) -> PyTree:
        """Return the solver's state with `impulse`, a rate times a time, added to its history."""

    @abstractmethod
    def with_rates(self, state: PyTree, rates: State) -> PyTree:
        """Return the solver's state once the rates have jumped to `rates`, between two steps."""

    @abstractmethod
    def velocity(self, state: PyTree) -> State:
        """Return dy/dt at the end of the last step, which under Caputo memory is not the rates."""
