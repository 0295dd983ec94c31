"""Ordinary differential equations, with adaptive steps."""

from dataclasses import dataclass
from typing import Any

import diffrax
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from epijax.solve.block import Block
from epijax.solve.controller import SharedStep, longest_step
from epijax.solve.integrate import instrument, integrate
from epijax.solve.method import Outcome, Request
from epijax.solve.rodas import Rodas5P
from epijax.solve.runwise import Runwise
from epijax.solve.supervisor import Supervisor, lowest_allowed
from epijax.solve.tsit5 import UnrolledTsit5

_OWN = {"tsit5": UnrolledTsit5, "rodas5p": Rodas5P}
_EXPLICIT = {
    "heun": diffrax.Heun,
    "midpoint": diffrax.Midpoint,
    "ralston": diffrax.Ralston,
    "bosh3": diffrax.Bosh3,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
}
_IMPLICIT = {
    "kvaerno3": diffrax.Kvaerno3,
    "kvaerno4": diffrax.Kvaerno4,
    "kvaerno5": diffrax.Kvaerno5,
}


@dataclass(frozen=True)
class Adaptive:
    """A `Method` that runs the named solver under a `Supervisor`."""

    name: str
    rtol: float
    atol: float
    max_steps: int
    dtmax: float | None
    drop_stiff: bool = False

    def __call__(self, block: Block, times: Array, request: Request, active: Array) -> Outcome:
        stop, reverse = lax.stop_gradient(times[-1]), request.differentiation == "reverse"
        shortest = stop * float(jnp.finfo(stop.dtype).eps) ** 2
        solver = Supervisor(
            instrument(self._stepper(reverse), request),
            active=active,
            lowest=lowest_allowed(block.initial, self.rtol, self.atol),
            stop=stop,
            shortest=shortest,
            rtol=self.rtol,
            atol=self.atol,
            drop_stiff=self.drop_stiff,
        )
        controller = SharedStep(stop, longest_step(block, stop, self.dtmax), shortest)
        return integrate(solver, controller, block, times, request, self.max_steps)[0]

    def _stepper(self, reverse: bool) -> diffrax.AbstractSolver:
        if self.name in _OWN:
            return _OWN[self.name]()
        scan_kind: Any = "checkpointed" if reverse else "lax"
        if self.name in _EXPLICIT:
            return Runwise(_EXPLICIT[self.name](scan_kind=scan_kind))
        newton = diffrax.VeryChord(self.rtol, self.atol + 1e-30, optimistix.max_norm)
        return Runwise(_IMPLICIT[self.name](scan_kind=scan_kind, root_finder=newton))
