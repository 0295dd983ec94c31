"""Descending from a block of starts."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from epijax.engine.design.design import variable_name
from epijax.jobs.control.descents import Descent
from epijax.jobs.control.problem import RUNNING, TERMINAL, ControlProblem, StartKind
from epijax.model.instance import Values
from epijax.numerics.shapes import Mask, Results, Scalar
from epijax.optimise.descend import Evaluated, Points, descend
from epijax.optimise.feasible import Feasible
from epijax.optimise.gap import GapTest
from epijax.optimise.lbfgs import ProjectedLbfgs
from epijax.solve.integrate import integrate
from epijax.status import Status

_STRAGGLERS = 0.5  # Under limits, where a descent can be taken up again.


def feasible_of(control: ControlProblem, values: Values, width: int) -> tuple[Feasible, Mask]:
    """The constraints, with the runs on the first axis, and whether each run's can be met."""
    caps, capped = (
        control.caps(values, width),
        tuple(c.budget is not None for c in control.controls),
    )
    return Feasible(jnp.clip(caps, 0, 1), control.shapes, capped), (caps >= -1e-12).all(axis=1)


def split(values: Values) -> tuple[Results, Values]:
    """The job's own settings, and the model's values."""
    own = {key: jnp.asarray(value) for key, value in values.items() if key.startswith("control.")}
    rest = {key: value for key, value in values.items() if key not in own}
    return {key.removeprefix("control."): value for key, value in own.items()}, rest


def run(descent: Descent, values: Values, active: Mask) -> Results:
    """Where each descent ends, and under `last ...` the outputs of the last evaluation."""
    control, width, outputs = descent.control, len(active), descent.outputs
    given, values = split(values)
    values, kind = control.settled(values, width), given["start"]
    feasible, affordable = feasible_of(control, values, width)
    uncontrolled = control.uncontrolled(values, width)
    along = any(limit.always and not limit.windows for limit in control.limits)
    request = replace(outputs.request("reverse"), slopes_of_paths=along)

    def total(x: Points, active: Mask) -> tuple[Scalar, tuple[Evaluated, Results]]:
        pairs = zip(uncontrolled, control.curves(feasible.by_group(x)), strict=True)
        curves = [jnp.where(kind == int(StartKind.UNCONTROLLED), *pair) for pair in pairs]
        block = control.block(values, curves, given.get("shifts"))
        outcome = integrate(descent.method, block, descent.times, request, active)
        found = outputs.read(block, descent.times[-1], outcome)
        value = found["objective"] = found.pop(RUNNING) + found.pop(TERMINAL)
        size = abs(value)
        if control.constraints:
            excess = found["excess"] = control.constraints.excess(found)
            found["multipliers"], penalty = control.constraints.penalty(
                excess + given["margins"], given["multipliers"], given["penalty"]
            )
            value += penalty
            size += found["multipliers"].sum(axis=0)
        for own, curve in zip(control.controls, curves, strict=True):
            found[variable_name(own.key)] = curve[0] if own.constant else curve
        point = Evaluated(x, value, x, descent.method.rtol * size, outcome.status)
        return value.sum(), lax.stop_gradient((point, found))

    def evaluate(x: Points, active: Mask) -> tuple[Evaluated, Results]:
        traced: tuple[Any, ...] = jax.vjp(lambda x: total(x, active), x, has_aux=True)
        _, pull_back, (point, found) = traced
        gradient = lax.cond(given["slopes"].any(), lambda: pull_back(1.0)[0], lambda: 0 * x)
        return point._replace(gradient=gradient), found

    own = jnp.hstack(
        [c.part(curve) for c, curve in zip(control.controls, uncontrolled, strict=True)]
    )
    x = jnp.where(kind[:, None] == int(StartKind.GIVEN), given["x"].T, own)
    searches = jax.vmap(ProjectedLbfgs.start)(
        GapTest(feasible, given["guessed"].T, given["tolerance"]),
        jax.vmap(Feasible.project)(feasible, x)[0],
        *(given[key].T for key in ("rival", "lengths")),
    )
    most, stragglers = given["evaluations"].max(), _STRAGGLERS * bool(control.constraints)
    end, last = descend(evaluate, searches, active & affordable, most, stragglers)
    x, gain, scale, usable = jax.vmap(
        lambda s: (s.solution, s.test.remaining_gain(s.best), s.test.scale(s.best), s.best.usable)
    )(end)
    return {f"last {name}": array for name, array in last.items()} | {
        "x": x.T,
        "evaluated": end.best.x.T,
        "value": jnp.where(usable, end.best.value, jnp.nan),
        "gradient": end.best.gradient.T,
        "gain": jnp.where(usable, gain, jnp.nan),
        "scale": scale,
        "lengths": end.step_sizes.T,
        "spent": end.evaluations,
        "done": end.done,
        "status": jnp.where(affordable, end.best.status, int(Status.INVALID)),
    }
