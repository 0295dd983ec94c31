"""Ordinary differential equations, with adaptive steps."""

from typing import Literal

import diffrax
import jax.numpy as jnp
import optimistix
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.request import Differentiation, SolveRequest, SolveResult
from epijax.numerics.shapes import Mask, Times
from epijax.solve.loop import instrument, run
from epijax.solve.methods import Adaptive
from epijax.solve.ode.rodas import Rodas5P
from epijax.solve.ode.runwise import Runwise
from epijax.solve.ode.supervisor import Supervisor, lowest_allowed
from epijax.solve.ode.tsit5 import UnrolledTsit5
from epijax.solve.stepping.controller import SharedStep, longest_step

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
    method: Adaptive, block: Block, times: Times, request: SolveRequest, active: Mask
) -> SolveResult:
    stop = lax.stop_gradient(times[-1])
    shortest = stop * float(jnp.finfo(stop.dtype).eps) ** 2
    stepper, block = instrument(_stepper(method, request.differentiation), block, stop, request)
    solver = Supervisor(
        stepper,
        active=active,
        lowest=lowest_allowed(block.initial, method.rtol, method.atol),
        stop=stop,
        shortest=shortest,
        rtol=method.rtol,
        atol=method.atol,
        drop_grazing=method.drop_grazing,
        drop_stiff=method.drop_stiff,
    )
    longest = longest_step(block, request, stop, method.dtmax)
    controller = SharedStep(stop, longest, shortest, method.max_steps)
    return run(solver, controller, block, times, request)[0]


def _stepper(method: Adaptive, differentiation: Differentiation) -> diffrax.AbstractSolver:
    if method.name == "tsit5":
        return UnrolledTsit5(branches=differentiation == "none")
    if method.name == "rodas5p":
        return Rodas5P()
    reverse = differentiation == "reverse"
    scan_kind: Literal["checkpointed", "lax"] = "checkpointed" if reverse else "lax"
    if method.name in _EXPLICIT:
        return Runwise(_EXPLICIT[method.name](scan_kind=scan_kind))
    newton = diffrax.VeryChord(method.rtol, method.atol + 1e-30, optimistix.max_norm)
    return Runwise(_IMPLICIT[method.name](scan_kind=scan_kind, root_finder=newton))
