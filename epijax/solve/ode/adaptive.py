"""Assembles and runs the solve of ordinary differential equations, with adaptive steps.

`integrate.advance` calls `solve` on a *block*, which is several runs that share each step. The
*carry* is the time and state to start from, with the peaks, integrals and events so far. The
*request* says what to save. The *stepper* is the numerical method, and the *supervisor* around it
measures errors and drops the runs that fail.
"""

from typing import Literal

import diffrax
import jax.numpy as jnp
import optimistix
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.request import Differentiation, SolveRequest, SolveResult
from epijax.numerics.shapes import Mask, Times
from epijax.solve.carry import Carry
from epijax.solve.loop import run_loop, wrap_stepper
from epijax.solve.methods import AdaptiveOde
from epijax.solve.ode.rodas import Rodas5P
from epijax.solve.ode.runwise import Runwise
from epijax.solve.ode.supervisor import Supervisor, lowest_allowed
from epijax.solve.ode.tsit5 import UnrolledTsit5
from epijax.solve.stepping.controller import SharedStep, longest_step
from epijax.solve.stepping.span import Span

# diffrax's own solvers, by the names that users give as `solver.method`.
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


def solve(
    method: AdaptiveOde,
    block: Block,
    carry: Carry,
    times: Times,
    request: SolveRequest,
    active: Mask,
) -> tuple[Carry, SolveResult]:
    """Solve the `active` runs from `carry` to the last of `times`, and return the carry there too.

    The caller must already have set the block's initial state to the carry's `y`.
    """
    span = Span(carry.t, lax.stop_gradient(times[-1]))
    shortest = span.length * float(jnp.finfo(times.dtype).eps) ** 2
    stepper = _stepper(method, request.differentiation)
    solver, block = wrap_stepper(stepper, block, carry, span, request)
    supervisor = Supervisor(
        solver,
        active=active,
        lowest=lowest_allowed(block.initial, method.rtol, method.atol),
        empty=carry.empty,
        span=span,
        shortest=shortest,
        rtol=method.rtol,
        atol=method.atol,
        drop_grazing=method.drop_grazing,
        drop_stiff=method.drop_stiff,
    )
    longest = longest_step(block, request, span, method.dtmax)
    controller = SharedStep(span, longest, shortest, method.max_steps)
    end = run_loop(supervisor, controller, block, carry, times, request)
    return end.carry._replace(empty=supervisor.still_empty(end.supervisor_state)), end.result


def _stepper(method: AdaptiveOde, differentiation: Differentiation) -> diffrax.AbstractSolver:
    """Return the stepper called `method.name`, in a form that supports this `differentiation`."""
    if method.name == "tsit5":
        return UnrolledTsit5(stages_in_branches=differentiation == "none")
    if method.name == "rodas5p":
        return Rodas5P()
    reverse = differentiation == "reverse"
    scan_kind: Literal["checkpointed", "lax"] = "checkpointed" if reverse else "lax"
    if method.name in _EXPLICIT:
        return Runwise(_EXPLICIT[method.name](scan_kind=scan_kind))
    newton = diffrax.VeryChord(method.rtol, method.atol + 1e-30, optimistix.max_norm)
    return Runwise(_IMPLICIT[method.name](scan_kind=scan_kind, root_finder=newton))
