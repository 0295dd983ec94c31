"""Ordinary differential equations, with adaptive steps."""

from dataclasses import dataclass
from typing import Any

import diffrax
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from epijax.solve.block import Block, vector_field
from epijax.solve.controller import SharedStep
from epijax.solve.method import Outcome, Request
from epijax.solve.recorder import Recorder
from epijax.solve.rodas import Rodas5P
from epijax.solve.runwise import Runwise
from epijax.solve.shield import Shielded
from epijax.solve.supervisor import OK, Supervisor, lowest_allowed
from epijax.solve.tsit5 import UnrolledTsit5
from epijax.status import Status

# A field that reads `t` may hide a pulse anywhere, so by default it gets at least this many steps.
_STEPS_IF_FORCED = 1000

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
        solver: diffrax.AbstractSolver = Recorder(
            self._stepper(reverse), request.summaries, request.differentiation != "none"
        )
        solver = Supervisor(
            Shielded(solver) if reverse else solver,
            active=active,
            lowest=lowest_allowed(block.initial, self.rtol, self.atol),
            stop=stop,
            rtol=self.rtol,
            atol=self.atol,
            drop_stiff=self.drop_stiff,
        )
        longest = self.dtmax or (stop / _STEPS_IF_FORCED if block.model.reads_time else stop)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            solver,
            t0=jnp.zeros_like(stop),
            t1=stop,
            dt0=None,
            y0=block.initial,
            args=block,
            saveat=save_at(times, request),
            stepsize_controller=SharedStep(stop, jnp.asarray(longest, stop.dtype)),
            adjoint=diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        health: Any = solution.solver_state
        saved: Any = solution.ys
        unfinished = (health.status == OK) & (solution.result != diffrax.RESULTS.successful)
        status = jnp.where(unfinished, int(Status.MAX_STEPS), health.status)
        return Outcome(status, saved["final"][0], saved.get("path"), health.inner.tally)

    def _stepper(self, reverse: bool) -> diffrax.AbstractSolver:
        if self.name in _OWN:
            return _OWN[self.name]()
        scan_kind: Any = "checkpointed" if reverse else "lax"
        if self.name in _EXPLICIT:
            return Runwise(_EXPLICIT[self.name](scan_kind=scan_kind))
        newton = diffrax.VeryChord(self.rtol, self.atol + 1e-30, optimistix.max_norm)
        return Runwise(_IMPLICIT[self.name](scan_kind=scan_kind, root_finder=newton))


def save_at(times: Array, request: Request) -> diffrax.SaveAt:
    """Save the solver's state, the `final` state and, if asked for, the `path`."""
    rows = request.trajectories

    def pick(t: Any, y: Array, args: Any) -> Array:
        return y if rows == tuple(range(len(y))) else jnp.stack([y[row] for row in rows])

    subs = {"final": diffrax.SubSaveAt(t1=True)}
    if rows:
        subs["path"] = diffrax.SubSaveAt(ts=times, fn=pick)
    return diffrax.SaveAt(subs=subs, solver_state=True)
