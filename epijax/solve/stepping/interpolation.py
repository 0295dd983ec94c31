"""The base of a step's dense output."""

from abc import abstractmethod

import diffrax

from epijax.numerics.shapes import Scalar, Share, State, Time


class Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]

    @abstractmethod
    def at(self, x: Share) -> State:
        """The state at the share `x` of the step."""

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.at((t0 - self.t0) / (self.t1 - self.t0))


class Straight(Interpolation):
    y0: State
    y1: State

    def at(self, x: Share) -> State:
        return self.y0 + x * (self.y1 - self.y0)
