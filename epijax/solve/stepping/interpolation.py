"""The base of a step's dense output: the solution at any time between the step's two ends."""

from abc import abstractmethod

import diffrax

from epijax.numerics.shapes import Scalar, Share, State, Time


class Interpolation(diffrax.AbstractLocalInterpolation):
    """Dense output from `t0` to `t1`, for several runs, with states of the shape (rows, runs).

    `t0` is one time for each run if the step restarts from the runs' own events.
    """

    t0: Time  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]

    @abstractmethod
    def at_share(self, x: Share) -> State:
        """Return the state at the time t0 + x (t1 - t0), for `x` from 0 to 1."""

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:
        """Return the state at `t0`, or its change from `t0` to `t1`, as diffrax requires."""
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.at_share((t0 - self.t0) / (self.t1 - self.t0))


class LinearInterpolation(Interpolation):
    """The straight line from `y0` to `y1`."""

    y0: State
    y1: State

    def at_share(self, x: Share) -> State:
        return self.y0 + x * (self.y1 - self.y0)
