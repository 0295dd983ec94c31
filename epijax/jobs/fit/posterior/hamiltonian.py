"""BlackJAX's Hamiltonian Monte Carlo, on chains that are solved together as one block."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, integrators
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from epijax.jobs.fit import objective
from epijax.jobs.fit.posterior.sampling import (
    KEY,
    LENGTHS,
    POSITION,
    SCALE,
    STEP,
    STRETCH,
    TARGET,
    Sampling,
)
from epijax.model.instance import Values
from epijax.numerics.shapes import Count, Flag, Mask, PerRun, Results, Scalar, Vector
from epijax.optimise.descend import Points, prefer
from epijax.solve.stepping.wrapper import OK
from epijax.status import Status

_DIVERGENT = 1000.0  # The error in energy at which a path is given up.
_UNKNOWN = -1e200  # The log density at a start, which any move improves on.
_FAILED = -1e300  # Times its status, that of a failed solve: BlackJAX passes on nothing else.
# Nearer than this to a bound of 0, the likelihood is taken as it is here. The value itself could
# underflow to 0, at which a model may be invalid.
_LEAST_COORDINATE = 1e-100

# Gentler than by default: a wild step would only find what is slow to solve.
_adaptation = partial(dual_averaging_adaptation, gamma=0.2)


class _Chain(NamedTuple):
    """`failures` counts by status. A chain stops once its own `status` is not OK."""

    state: hmc.HMCState
    tuning: DualAveragingAdaptationState
    key: PRNGKeyArray
    status: Int[Array, ""]
    failures: Float[Array, " statuses"]


def run(sampling: Sampling, values: Values, active: Mask) -> Results:
    """The position after each transition, and whether that diverged."""
    keys = (POSITION, SCALE, STEP, TARGET, KEY)
    own = {key: jnp.moveaxis(values[key], -1, 0) for key in keys}
    overrides = {key: value for key, value in values.items() if key not in (*keys, LENGTHS)}
    # A first move of no length finds the density at the start, so the solver is compiled once.
    lengths = jnp.append(1, values[LENGTHS][:, 0])
    move = jax.vmap(partial(_move, sampling, overrides), in_axes=(0, 0, None, None))

    def advance(index: Scalar, carry: tuple[_Chain, PyTree]) -> tuple[_Chain, PyTree]:
        chains, news = move(own, carry[0], lengths[index], index == 0)
        return chains, jax.tree.map(lambda all, new: all.at[index].set(new), carry[1], news)

    blank = jnp.zeros((STRETCH + 1, *own[POSITION].shape)), jnp.zeros((STRETCH + 1, len(active)))
    start = jax.vmap(_start)(own, active), blank
    chains, (positions, divergent) = lax.fori_loop(0, jnp.sum(lengths > 0), advance, start)
    return {
        "positions": jnp.moveaxis(positions[1:], 1, -1),
        "divergences": divergent.sum(axis=0),
        "density": jnp.where(chains.state.logdensity > _UNKNOWN, chains.state.logdensity, -jnp.inf),
        "step": jnp.exp(chains.tuning.log_step_size_avg),
        "failures": chains.failures.T,
        "status": chains.status,
    }


def _start(own: Values, active: Flag) -> _Chain:
    zeros = jnp.zeros_like(own[POSITION])
    tuning = _adaptation(own[TARGET])[0](own[STEP])
    return _Chain(
        hmc.HMCState(zeros, jnp.asarray(_UNKNOWN, float), zeros),
        # The step is about right already.
        tuning._replace(mu=tuning.log_step_size, log_step_size_avg=tuning.log_step_size),
        jax.random.wrap_key_data(own[KEY], impl="threefry2x32"),
        jnp.where(active, OK, int(Status.NOT_RUN)).astype(jnp.int32),
        jnp.zeros(max(Status) + 1),
    )


def _move(
    sampling: Sampling, overrides: Values, own: Values, chain: _Chain, length: Count, first: Flag
) -> tuple[_Chain, tuple[Vector, Scalar]]:
    """One transition of one chain, whose state is in units of its scale, from its start."""

    def position(white: Vector) -> Vector:
        return own[POSITION] + (own[SCALE] * white).sum(axis=1)

    def log_density(white: Vector) -> Scalar:
        return _log_density((sampling, overrides), position(white))

    key, for_step, for_move = jax.random.split(chain.key, 3)
    # A step that is sometimes shorter gets a chain out of the narrow places.
    step = jnp.exp(chain.tuning.log_step_size) * jax.random.uniform(for_step, minval=0.5)
    step = jnp.where(chain.status == OK, jnp.where(first, 0, step), jnp.nan)
    kernel = hmc.build_kernel(partial(_leapfrog, chain.state.logdensity - _DIVERGENT), _DIVERGENT)
    metric = jnp.ones_like(own[POSITION])
    state, info = kernel(for_move, chain.state, log_density, step, metric, length)

    failure = jnp.round(info.proposal.logdensity / _FAILED).astype(jnp.int32)
    adapted = _adaptation(own[TARGET])[1](chain.tuning, info.acceptance_rate)
    chain = _Chain(
        state,
        prefer((own[TARGET] > 0) & ~first & (failure == 0), adapted, chain.tuning),
        key,
        jnp.where((chain.status == OK) & sampling.handed_on[failure], failure, chain.status),
        chain.failures + ((failure > 0) & (jnp.arange(len(chain.failures)) == failure)),
    )
    return chain, (position(state.position), (info.is_divergent & (failure == 0)).astype(float))


def _leapfrog(lowest: Scalar, *arguments: Any) -> Callable[..., integrators.IntegratorState]:
    """A path that falls below the `lowest` density stays there. It is not solved again."""
    step = integrators.velocity_verlet(*arguments)

    def careful(state: integrators.IntegratorState, size: Scalar) -> integrators.IntegratorState:
        lost = state.logdensity < lowest
        return prefer(lost, state, step(state, jnp.where(lost, jnp.nan, size)))

    return careful


@jax.custom_vjp
def _log_density(shared: tuple[Sampling, Values], z: Vector) -> Scalar:
    return _with_slope(shared, z)[0]


@custom_vmap
def _with_slope(shared: tuple[Sampling, Values], z: Vector) -> tuple[Scalar, Vector]:
    """Only its shapes are used. Chains are always mapped over, and then `_of_block` serves."""
    return jnp.nan * z[0], jnp.nan * z


@jax.jit
def _of_block(sampling: Sampling, overrides: Values, z: Points) -> tuple[PerRun, Points]:
    fit, logits = sampling.fit, sampling.logits

    def placed(z: Points) -> tuple[Points, PerRun]:
        """The points of the box, and their log prior density."""
        x = jnp.maximum(jax.nn.sigmoid(logits.at(z, jnp)), _LEAST_COORDINATE)
        return x, logits.log_prior(z, fit.box, fit.priors, jnp)

    (x, prior), pull_back = jax.vjp(placed, z)
    at = objective.evaluate_loss(replace(fit, priors=None), overrides, x, ~jnp.isnan(z).any(axis=1))
    density, (slope,) = prior - at.loss, pull_back((-at.gradient, jnp.ones_like(prior)))
    sound = jnp.isfinite(density) & jnp.isfinite(slope).all(axis=1)
    status = jnp.where((at.status == OK) & ~sound, int(Status.DIVERGED), at.status)
    failed = jnp.where(status == int(Status.NOT_RUN), 2 * _UNKNOWN, _FAILED * status)
    ok = status == OK
    return jnp.where(ok, jnp.maximum(density, _UNKNOWN), failed), jnp.where(ok[:, None], slope, 0)


_log_density.defvjp(_with_slope, lambda slope, cotangent: (None, cotangent * slope))
_with_slope.def_vmap(lambda size, mapped, shared, z: (_of_block(*shared, z), (True, True)))
