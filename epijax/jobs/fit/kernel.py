"""The compiled functions of a fit: `run` minimises the loss, and `predict` only integrates.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. Each
function takes several points of the box, which are integrated together. The solver calls these
points *runs*, and integrates only the `active` ones. `values` and the results have the points on
their last axis. A *series* is a fitted column of data, and its *trajectories* are the model's
outputs that it is compared with.

A `Batcher` looks these functions up by name, so this file is imported only to compile them.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.jobs.fit import objective
from epijax.jobs.fit.objective import LossEvaluation, Predictions
from epijax.jobs.fit.problem import HELD, START, FitProblem, Trajectories, is_least_squares
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, Results
from epijax.optimise.descend import Evaluated, Points, descend
from epijax.optimise.gauss_newton import Curvature
from epijax.optimise.marquardt import Marquardt
from epijax.optimise.optax_search import OptaxSearch
from epijax.status import Status

_OK = int(Status.OK)
_RESOLUTION = 1e-9  # A gain in the loss too small to matter, in units of log-likelihood.
_ROUNDING = 1e-14  # The rounding error of the loss, relative to the loss.


def run(fit: FitProblem, values: Values, active: Mask) -> Results:
    """Minimise the loss from each point, for at most `fit.evaluations` evaluations.

    The steps are those of the fit's optimiser, or else Levenberg-Marquardt's. The optimiser's state
    is reset in each call. Both kinds have the same test of convergence.

    Args:
        values: Under `START`, the starting points, by (coordinate, point). Under `HELD`, 1 for each
            coordinate that must not move. The rest are the model's values that this fit is given,
            as by a grid of fits.

    Returns:
        For each start, the best point `x` with its `loss` and the other fields of `DescentEnds` in
        `estimate/search.py`. Also the series' trajectories at the last point that was evaluated.
    """
    run_values = {key: value for key, value in values.items() if key not in (START, HELD)}
    x, step_limit = values[START].T, jnp.asarray(fit.priors.step_limit) if fit.priors else None
    start_search = partial(OptaxSearch.for_fit, fit.optimiser) if fit.optimiser else Marquardt.start
    searches = jax.vmap(partial(start_search, reach=step_limit))(x, values[HELD].T == 0)
    evaluate = partial(_evaluate, fit, run_values)
    ends, trajectories = descend(evaluate, searches, active, jnp.asarray(fit.evaluations))
    best = ends.best
    has_no_loss = (best.status == _OK) & jnp.isnan(best.value)
    status = jnp.where(has_no_loss, int(Status.DIVERGED), best.status)
    # An unconverged start reports any failed integration, so that the next solver takes it over.
    status = jnp.where((status == _OK) & ~ends.converged, ends.solver_failure, status)
    return {
        **trajectories,
        "x": best.x.T,
        "loss": best.value,
        "converged": ends.converged.astype(float),
        "remaining_gain": ends.remaining_gain,
        "finished": ends.done.astype(float),
        "information": jnp.moveaxis(best.extra.information, 0, -1),
        "status": status,
    }


def predict(fit: FitProblem, values: Values, active: Mask) -> Results:
    """Return the series' trajectories at each `START`, without the cost of any derivatives."""
    run_values = {key: value for key, value in values.items() if key != START}
    trajectories, status = objective.solve_series(fit, run_values, values[START].T, active, "none")
    return {**trajectories, "status": status}


def _evaluate(
    fit: FitProblem, run_values: Values, x: Points, active: Mask
) -> tuple[Evaluated, Trajectories]:
    """Return the loss at each point in the form that the search takes, and the trajectories."""
    evaluation = objective.evaluate_loss(fit, run_values, x, active)
    curvature = _curvature(fit, evaluation)
    # How far the loss may be off, if each prediction is off by the solver's tolerance.
    sensitivity = abs(evaluation.prediction_gradient * evaluation.predictions).sum(axis=0)
    error = fit.method.rtol * sensitivity + _ROUNDING * abs(evaluation.loss)
    point = Evaluated(x, evaluation.loss, evaluation.gradient, error, evaluation.status, curvature)
    return point, evaluation.trajectories


def _curvature(fit: FitProblem, evaluation: LossEvaluation) -> Curvature:
    """Return the Gauss-Newton matrix, for steps, and the Fisher information, for intervals.

    With them come two scales of the loss: `unit`, the change that counts as one unit of
    log-likelihood, and `resolution`, a gain too small to matter.
    """
    jacobian, prior, identity = evaluation.jacobian, evaluation.prior, jnp.eye(fit.box.size)

    def weighted_gram(weights: Predictions) -> Float[Array, "runs coordinates coordinates"]:
        """Return J diag(weights) J^T for each run's Jacobian J."""
        return jnp.moveaxis((jacobian[:, None] * jacobian * weights).sum(axis=2), -1, 0)

    matrix, information = weighted_gram(evaluation.curvature), weighted_gram(evaluation.information)
    unit = jnp.ones_like(evaluation.loss)
    if fit.priors:
        # A prior may be concave, or straight as the exponential is. The matrix must stay positive,
        # and with the gradient added a prior alone asks for a step no longer than the box.
        matrix += identity * (abs(prior.curvature) + abs(prior.gradient))[:, None]
        information += identity * jnp.maximum(prior.curvature, 0)[:, None]
    if fit.has_dispersion:
        # The last coordinate is a negative binomial's size, on a log scale. As the counts become
        # Poisson, the loss levels off exponentially in it, so |loss''| = decay * |loss'|.
        decay = jnp.log(fit.box.high[-1] / fit.box.low[-1])
        matrix = matrix.at[:, -1, -1].max(decay * abs(evaluation.gradient[:, -1]))
    if is_least_squares(fit.series):
        unit = evaluation.loss / sum(jnp.sum(~jnp.isnan(series.values)) for series in fit.series)
    # A gain is negligible beside one unit of log-likelihood, or beside the solver's own error.
    weighted_squares = (evaluation.information * evaluation.predictions**2).sum(axis=0)
    resolution = _RESOLUTION * unit + (0.1 * fit.method.rtol) ** 2 * weighted_squares
    return Curvature(matrix, unit, resolution, information)
