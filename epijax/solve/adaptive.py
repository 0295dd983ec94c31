"""Ordinary differential equations, with adaptive steps."""

from typing import Any

import diffrax
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from epijax.solve.block import Block
from epijax.solve.controller import SharedStep, longest_step
from epijax.solve.integrate import instrument, integrate
from epijax.solve.method import Outcome, Request
from epijax.solve.methods import Adaptive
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


def solve(method: Adaptive, block: Block, times: Array, request: Request, active: Array) -> Outcome:
    stop, reverse = lax.stop_gradient(times[-1]), request.differentiation == "reverse"
    shortest = stop * float(jnp.finfo(stop.dtype).eps) ** 2
    solver = Supervisor(
        instrument(_stepper(method, reverse), request),
        active=active,
        lowest=lowest_allowed(block.initial, method.rtol, method.atol),
        stop=stop,
        shortest=shortest,
        rtol=method.rtol,
        atol=method.atol,
        drop_stiff=method.drop_stiff,
    )
    controller = SharedStep(stop, longest_step(block, stop, method.dtmax), shortest)
    return integrate(solver, controller, block, times, request, method.max_steps)[0]


def _stepper(method: Adaptive, reverse: bool) -> diffrax.AbstractSolver:
    if method.name in _OWN:
        return _OWN[method.name]()
    scan_kind: Any = "checkpointed" if reverse else "lax"
    if method.name in _EXPLICIT:
        return Runwise(_EXPLICIT[method.name](scan_kind=scan_kind))
    newton = diffrax.VeryChord(method.rtol, method.atol + 1e-30, optimistix.max_norm)
    return Runwise(_IMPLICIT[method.name](scan_kind=scan_kind, root_finder=newton))
