"""Descending from a block of starts, and solving at a block of points."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.jobs.fit import objective
from epijax.jobs.fit.objective import Rows
from epijax.jobs.fit.problem import DISPERSION, HELD, START, FitProblem, Levels
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, Results
from epijax.optimise.descend import Evaluated, Points, descend
from epijax.optimise.marquardt import Curvature, Marquardt
from epijax.solve.stepping.wrapper import OK
from epijax.spec.resolve.noise import SQUARES
from epijax.status import Status


def run(fit: FitProblem, values: Values, active: Mask) -> Results:
    """Where a round of steps ends, and the last levels. It is no minimum unless `converged`."""
    x, overrides = values[START].T, {k: v for k, v in values.items() if k not in (START, HELD)}
    start = partial(Marquardt.start, reach=jnp.asarray(fit.priors.reach) if fit.priors else None)
    searches = jax.vmap(start)(x, values[HELD].T == 0)
    evaluate = partial(_evaluate, fit, overrides)
    end, levels = descend(evaluate, searches, active, jnp.asarray(fit.evaluations))
    here = end.here
    status = jnp.where(
        (here.status == OK) & jnp.isnan(here.value), int(Status.DIVERGED), here.status
    )
    # A start that stopped at the edge of what this solver can do goes on to the next one.
    status = jnp.where((status == OK) & ~end.converged, end.solver_failure, status)
    return {
        **levels,
        "x": here.x.T,
        "loss": here.value,
        "converged": end.converged.astype(float),
        "left": end.left,
        "stuck": end.done.astype(float),
        "information": jnp.moveaxis(here.extra.information, 0, -1),
        "status": status,
    }


def predict(fit: FitProblem, values: Values, active: Mask) -> Results:
    """The levels alone, for when there are too many points to pay for their slopes."""
    overrides = {key: value for key, value in values.items() if key != START}
    levels, status = objective.solve_series(fit, overrides, values[START].T, active, "none")
    return {**levels, "status": status}


def _evaluate(
    fit: FitProblem, overrides: Values, x: Points, active: Mask
) -> tuple[Evaluated, Levels]:
    at, rtol, eye = (
        objective.evaluate_loss(fit, overrides, x, active),
        fit.method.rtol,
        jnp.eye(len(x.T)),
    )

    def gram(weights: Rows) -> Float[Array, "runs coordinates coordinates"]:
        return jnp.moveaxis((at.slopes[:, None] * at.slopes * weights).sum(axis=2), -1, 0)

    matrix, information, unit = gram(at.guiding), gram(at.expected), jnp.ones_like(at.loss)
    if fit.priors:
        matrix += eye * (abs(at.bend) + abs(at.lean))[:, None]
        information += eye * jnp.maximum(at.bend, 0)[:, None]
    if DISPERSION in dict(fit.box.shapes):  # Towards Poisson's, the loss levels off exponentially.
        decay = jnp.log(fit.box.high[-1] / fit.box.low[-1])
        matrix = matrix.at[:, -1, -1].max(decay * abs(at.gradient[:, -1]))
    if fit.series[0].noise == SQUARES:
        unit = at.loss / sum(jnp.sum(~jnp.isnan(series.values)) for series in fit.series)
    # A gain is negligible beside one unit of log-likelihood, or beside the solver's own error.
    resolution = 1e-9 * unit + (0.1 * rtol) ** 2 * (at.expected * at.rows**2).sum(axis=0)
    noise = rtol * abs(at.pull * at.rows).sum(axis=0) + 1e-14 * abs(at.loss)
    extra = Curvature(matrix, unit, resolution, information)
    return Evaluated(x, at.loss, at.gradient, noise, at.status, extra), at.levels
