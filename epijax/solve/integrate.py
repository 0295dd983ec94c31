"""The one call of `diffeqsolve` that every method goes through."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from epijax.solve.block import Block, vector_field
from epijax.solve.method import Outcome, Request
from epijax.solve.recorder import Recorder
from epijax.solve.shield import Shielded
from epijax.solve.supervisor import OK
from epijax.status import Status


def instrument(
    solver: diffrax.AbstractSolver, request: Request, *, equal_steps: bool = False
) -> diffrax.AbstractSolver:
    """The solver, made to follow schedules, keep summaries and be differentiated as requested."""
    moving_edges = request.differentiation != "none"
    recorder = Recorder(solver, request.summaries, moving_edges, equal_steps)
    return Shielded(recorder) if request.differentiation == "reverse" else recorder


def integrate(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    block: Block,
    times: Array,
    request: Request,
    max_steps: int,
    probes: Array | None = None,
) -> tuple[Outcome, Any, Any]:
    """The outcome, the solver's last state, and all compartments at the `probes`.

    `solver` wraps an `instrument`ed one, and its state has that one's as `inner`, and a `status`.
    """
    stop, rows = lax.stop_gradient(times[-1]), request.trajectories

    def pick(t: Any, y: Array, args: Any) -> Array:
        return y if rows == tuple(range(len(y))) else jnp.stack([y[row] for row in rows])

    subs = {"final": diffrax.SubSaveAt(t1=True)}
    if rows:
        subs["path"] = diffrax.SubSaveAt(ts=times, fn=pick)
    if probes is not None:
        subs["probes"] = diffrax.SubSaveAt(ts=probes)
    reverse = request.differentiation == "reverse"
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        solver,
        t0=jnp.zeros_like(stop),
        t1=stop,
        dt0=None,
        y0=block.initial,
        args=block,
        saveat=diffrax.SaveAt(subs=subs, solver_state=True),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    state: Any = solution.solver_state
    saved: Any = solution.ys
    unfinished = (state.status == OK) & (solution.result != diffrax.RESULTS.successful)
    status = jnp.where(unfinished, int(Status.MAX_STEPS), state.status)
    outcome = Outcome(status, saved["final"][0], saved.get("path"), state.inner.tally)
    return outcome, state, saved.get("probes")
