"""Which methods to try, in which order."""

from dataclasses import replace

from epijax.errors import InputError
from epijax.solve.adaptive import Adaptive
from epijax.solve.method import Attempt
from epijax.solve.options import Options
from epijax.status import Status

_RTOL = {"float64": 1e-6, "float32": 1e-5}
_MAX_STEPS = 200_000


def ladder(options: Options, *, memory: bool) -> tuple[Attempt, ...]:
    """The attempts for these options; `memory` is the answer of `Options.uses_memory`."""
    if memory:
        raise InputError("fractional orders are not supported")
    auto = options.method == "auto"
    method = Adaptive(
        name="tsit5" if auto else options.method,
        rtol=options.rtol or _RTOL[options.dtype],
        atol=options.atol or 0.0,
        max_steps=options.max_steps or _MAX_STEPS,
        dtmax=options.dtmax,
        drop_stiff=auto,
    )
    attempts = [Attempt(method, (Status.NOT_RUN,), 64)]
    if auto:
        # A run that used up the steps may have had only its block to blame.
        attempts.append(Attempt(method, (Status.MAX_STEPS,), 1))
        method = replace(method, name="rodas5p", drop_stiff=False)
        attempts.append(Attempt(method, (Status.STIFF, Status.MAX_STEPS), 32))
    return (*attempts, Attempt(method, (Status.MAX_STEPS,), 1))
