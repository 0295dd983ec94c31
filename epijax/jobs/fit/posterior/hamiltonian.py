"""The sampler's compiled code: BlackJAX's Hamiltonian Monte Carlo, for all chains at once.

One call makes a *segment*, a batch of transitions of every chain; `chains.py` decides what to ask
for. A transition follows a *path* of leapfrog steps, and each step needs a *solve*: an integration
of the epidemic model. A transition is written for one chain and mapped over all with `vmap`. Only
the solve is not mapped: there the chains form one *block*, which shares the solver's time steps.

The *unit box* is the space of the free values, each rescaled to [0, 1] between its bounds. A
*position* is a point of that box mapped to unbounded coordinates, by `logits.py`. A chain moves in
*whitened* coordinates: its offset from the segment's start, in units of the posterior's estimated
covariance. The mass matrix is therefore the identity.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PRNGKeyArray

from epijax.jobs.fit import objective
from epijax.jobs.fit.posterior.sampling import SEGMENT_TRANSITIONS, SamplingProblem, SegmentInputs
from epijax.model.instance import Values
from epijax.numerics.shapes import Count, Flag, Mask, PerRun, Results, Scalar, Vector
from epijax.optimise.descend import Points, tree_where
from epijax.status import Status

_OK = int(Status.OK)
_DIVERGENT = 1000.0  # The error in energy at which a path has diverged, and is given up.
# For the likelihood, a coordinate of the unit box is raised to at least this. Otherwise a value
# with a lower bound of 0 could underflow to 0, at which a model may be invalid.
_LEAST_COORDINATE = 1e-100

# Gentler than by default: a wild step would only find values that are slow to solve.
_step_size_adaptation = partial(dual_averaging_adaptation, gamma=0.2)


class _Solved(NamedTuple):
    """What a solve gives beside the log density.

    BlackJAX keeps this in its states as `logdensity_grad`, a pytree that only the integrator looks
    into. That is how the status of the last solve on a path comes back in `info.proposal`.

    Attributes:
        gradient: The gradient of the log density, or 0 if the solve failed.
        status: OK, or how the solve failed.
    """

    gradient: Float[Array, "*runs size"]
    status: Int[Array, "*runs"]


_Evaluate = Callable[[Vector, Flag], tuple[Scalar, _Solved]]
"""Gives the log density at a whitened position. With the flag false it skips the solve."""


class _Chain(NamedTuple):
    """One chain between two transitions.

    Attributes:
        state: BlackJAX's state, in whitened coordinates.
        adaptation: The state of the step size's adaptation.
        key: The random key for the next transition.
        status: OK, until a solve fails in a way that another solver can handle, such as stiffness.
            The chain then stops, and the caller repeats its whole segment with the other solver.
        failures: How many transitions met a failed solve, indexed by its status.
    """

    state: hmc.HMCState
    adaptation: DualAveragingAdaptationState
    key: PRNGKeyArray
    status: Int[Array, "*runs"]
    failures: Float[Array, "*runs statuses"]


class _Draw(NamedTuple):
    """The position after a transition, no longer whitened, and 1 if it diverged or else 0."""

    position: Float[Array, "*draws size"]
    diverged: Float[Array, "*draws"]


def run(sampling: SamplingProblem, values: Values, active: Mask) -> Results:
    """Make one segment of transitions of each `active` chain.

    Args:
        values: The fields of `SegmentInputs`, and the model's values that this fit is given, as by
            a grid of fits. All have the chains on their last axis.

    Returns:
        The fields of `Segment` in `chains.py`, and each chain's `status`, with the chains last.
    """
    inputs, run_values = SegmentInputs.split_from(values)
    inputs = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), inputs)
    # An extra first transition, with a step of size 0, finds the density at the start. The solver
    # is thus called in only one place, and compiled once.
    leapfrog_steps = jnp.append(1, inputs.leapfrog_steps[0])
    transition = jax.vmap(partial(_transition, sampling, run_values), (0, 0, 0, None, None))

    def advance(index: Count, carry: tuple[_Chain, _Draw]) -> tuple[_Chain, _Draw]:
        """Make transition number `index` of every chain, and record its draws."""
        chains, draws = carry
        chains, draw = transition(inputs, chains, active, leapfrog_steps[index], index == 0)
        return chains, jax.tree.map(lambda kept, new: kept.at[index].set(new), draws, draw)

    length = SEGMENT_TRANSITIONS + 1
    no_draws = _Draw(jnp.zeros((length, *inputs.position.shape)), jnp.zeros((length, len(active))))
    start = jax.vmap(_start_chain)(inputs), no_draws
    chains, draws = lax.fori_loop(0, jnp.sum(leapfrog_steps > 0), advance, start)
    return {
        "positions": jnp.moveaxis(draws.position[1:], 1, -1),
        "divergences": draws.diverged.sum(axis=0),
        "failures": chains.failures.T,
        "log_density": chains.state.logdensity,
        "step_size": jnp.exp(chains.adaptation.log_step_size_avg),
        "status": chains.status,
    }


def _start_chain(inputs: SegmentInputs) -> _Chain:
    """Return a chain at its start, with a log density of -inf, which any solve improves on."""
    origin, ok = jnp.zeros_like(inputs.position), jnp.int32(_OK)
    start_adaptation, _, _ = _step_size_adaptation(inputs.target_acceptance)
    adaptation = start_adaptation(inputs.step_size)
    # The step size is about right already, so the adaptation is centred on it.
    log_step_size = adaptation.log_step_size
    return _Chain(
        state=hmc.HMCState(origin, jnp.asarray(-jnp.inf, float), _Solved(origin, ok)),
        adaptation=adaptation._replace(mu=log_step_size, log_step_size_avg=log_step_size),
        key=jax.random.wrap_key_data(inputs.key, impl="threefry2x32"),
        status=ok,
        failures=jnp.zeros(max(Status) + 1),
    )


def _transition(
    sampling: SamplingProblem,
    run_values: Values,
    inputs: SegmentInputs,
    chain: _Chain,
    active: Flag,
    leapfrog_steps: Count,
    is_first: Flag,
) -> tuple[_Chain, _Draw]:
    """Make one transition of one chain, and adapt its step size if the segment is a warm-up.

    A path that meets a failed solve is rejected. It is counted as a failure and not as a
    divergence, and the step size does not adapt to it.
    """
    is_moving = active & (chain.status == _OK)

    def unwhiten(whitened: Vector) -> Vector:
        """Return the position that has these whitened coordinates."""
        return inputs.position + (inputs.covariance_root * whitened).sum(axis=1)

    def evaluate(whitened: Vector, wanted: Flag) -> tuple[Scalar, _Solved]:
        """Return the log density, with its gradient in the whitened coordinates."""
        position, pull_back = jax.vjp(unwhiten, whitened)
        log_density, solved = _log_density((sampling, run_values), position, wanted & is_moving)
        return log_density, solved._replace(gradient=pull_back(solved.gradient)[0])

    key, step_key, transition_key = jax.random.split(chain.key, 3)
    # A step that is sometimes shorter gets a chain out of the narrow places.
    step_size = jnp.exp(chain.adaptation.log_step_size) * jax.random.uniform(step_key, minval=0.5)
    step_size = jnp.where(is_first, 0, step_size)
    lowest_density = chain.state.logdensity - _DIVERGENT

    def integrator(evaluate: _Evaluate, _kinetic_energy: object) -> Callable[..., IntegratorState]:
        """Return the step of a path. BlackJAX calls this with the log density's function."""
        return partial(_leapfrog_step, evaluate, lowest_density)

    kernel = hmc.build_kernel(integrator, _DIVERGENT)
    unit_mass = jnp.ones_like(inputs.position)
    state, info = kernel(
        transition_key, chain.state, evaluate, step_size, unit_mass, leapfrog_steps
    )

    status = info.proposal.logdensity_grad.status
    failed = status != _OK
    _, adapt, _ = _step_size_adaptation(inputs.target_acceptance)
    adapts = (inputs.target_acceptance > 0) & ~is_first & ~failed
    chain = _Chain(
        state=state,
        adaptation=tree_where(
            adapts, adapt(chain.adaptation, info.acceptance_rate), chain.adaptation
        ),
        key=key,
        status=jnp.where(is_moving & sampling.has_fallback[status], status, chain.status),
        failures=chain.failures + (failed & (jnp.arange(len(chain.failures)) == status)),
    )
    return chain, _Draw(unwhiten(state.position), (info.is_divergent & ~failed).astype(float))


def _leapfrog_step(
    evaluate: _Evaluate, lowest_density: Scalar, state: IntegratorState, step_size: Scalar
) -> IntegratorState:
    """Take one leapfrog step with a unit mass, unless the path has been given up.

    A path is given up once a solve fails or its log density falls below `lowest_density`. It then
    stays where it is, to be rejected, and is not solved again. BlackJAX's own integrator can
    neither skip a solve nor report how one ended.
    """
    given_up = (state.logdensity_grad.status != _OK) | (state.logdensity < lowest_density)
    momentum = state.momentum + step_size * 0.5 * state.logdensity_grad.gradient
    position = state.position + step_size * momentum
    log_density, solved = evaluate(position, ~given_up)
    momentum = momentum + step_size * 0.5 * solved.gradient
    return tree_where(given_up, state, IntegratorState(position, momentum, log_density, solved))


@custom_vmap
def _log_density(
    shared: tuple[SamplingProblem, Values], position: Vector, wanted: Flag
) -> tuple[Scalar, _Solved]:
    """Stand for the log density of one chain, which `vmap` turns into `_log_density_of_block`.

    Chains are always mapped over, so this body only tells JAX the shapes of the results.
    """
    return jnp.nan * position[0], _Solved(jnp.nan * position, jnp.int32(_OK))


@_log_density.def_vmap
def _solve_chains_together(
    _chains: int,
    _is_mapped: object,
    shared: tuple[SamplingProblem, Values],
    positions: Points,
    wanted: Mask,
) -> tuple[tuple[PerRun, _Solved], object]:
    """The `vmap` rule of `_log_density`: return all chains' results, each flagged as mapped."""
    results = _log_density_of_block(*shared, positions, wanted)
    return results, jax.tree.map(lambda _: True, results)


@jax.jit
def _log_density_of_block(
    sampling: SamplingProblem, run_values: Values, positions: Points, wanted: Mask
) -> tuple[PerRun, _Solved]:
    """Return the log posterior density, up to a constant, at each chain's position.

    It is -inf where the solve fails. It is -inf too, but with the status OK, for a chain that is
    not solved: one that is not `wanted`, or whose path has overflowed to NaN.
    """
    fit, logits = sampling.fit, sampling.logits

    def points_and_log_prior(positions: Points) -> tuple[Points, PerRun]:
        """Return the positions' points of the unit box, and their log prior density."""
        x = jnp.maximum(jax.nn.sigmoid(logits.from_position(positions, jnp)), _LEAST_COORDINATE)
        return x, logits.log_prior(positions, fit.box, fit.priors, jnp)

    (x, log_prior), pull_back = jax.vjp(points_and_log_prior, positions)
    attempted = wanted & ~jnp.isnan(positions).any(axis=1)
    likelihood = objective.evaluate_loss(replace(fit, priors=None), run_values, x, attempted)
    log_density = log_prior - likelihood.loss
    (gradient,) = pull_back((-likelihood.gradient, jnp.ones_like(log_prior)))

    is_finite = jnp.isfinite(log_density) & jnp.isfinite(gradient).all(axis=1)
    overflowed = (likelihood.status == _OK) & ~is_finite
    status = jnp.where(overflowed, int(Status.DIVERGED), likelihood.status)
    usable = attempted & (status == _OK)
    solved = _Solved(
        gradient=jnp.where(usable[:, None], gradient, 0),
        status=jnp.where(attempted, status, _OK).astype(jnp.int32),
    )
    return jnp.where(usable, log_density, -jnp.inf), solved
