"""The analyses by the names that a spec lists, and the variables that each gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.analysis import bifurcation, endemic
from epijax.analysis.disease_free import DiseaseFree, disease_free
from epijax.analysis.structure import Probed
from epijax.analysis.system import Frozen
from epijax.errors import InputError, about
from epijax.model.conditions import Probes
from epijax.model.formula import Formula
from epijax.model.outputs import ANALYSES
from epijax.model.scenario import Values
from epijax.model.system import System
from epijax.pytree import pytree, static
from epijax.solve.block import Block
from epijax.solve.outputs import split_rows
from epijax.solve.problem import Problem
from epijax.solve.shapes import Mask, PerRun, Results, State
from epijax.status import Status


class Described(NamedTuple):
    description: str
    dims: tuple[str, ...] = ()


@pytree
class Analysis:
    """Some of `ANALYSES`, and of the values that the model computes from its parameters.

    Attributes:
        parameters: Those that the elasticities of R0 are taken in.
        quick: Whether to leave UNDEFINED the runs whose disease-free state is hard to find.
    """

    problem: Problem
    probed: Probed | None
    names: tuple[str, ...] = static()
    parameters: tuple[str, ...] = static()
    quick: bool = static(default=False)

    @classmethod
    def of(cls, problem: Problem, names: Sequence[str], spans: Probes) -> Self:
        """Refuses what the model does not declare enough for."""
        equations, probed = problem.equations, None
        model, wanted = equations.system.model, [name for name in names if name in ANALYSES]
        if wanted:
            with about(wanted[0]):
                probed = Probed.of(problem, spans)
            needy = [name for name in wanted if name not in ("dfe", "endemic")]
            if needy and model.new_infections is None:
                raise InputError(
                    f"{needy[0]}: the model does not say which flows are new infections; list "
                    "them under `infections`, or give the Model `new_infections`"
                )
            if "bifurcation" in wanted:
                bifurcation.require_known_sources(probed.structure)
        constants = equations.reads() - {*model.declared, *model.initial, *equations.clock}
        computed = equations.needs.keys() - equations.system.followed
        parameters = [*model.parameters, *sorted(filter(str.isidentifier, constants))]
        return cls(problem, probed, tuple(names), (*(n for n in parameters if n not in computed),))

    @property
    def system(self) -> System:
        return self.problem.equations.system

    @property
    def labels(self) -> dict[str, np.ndarray]:
        labels = {}
        if "r0_sensitivity" in self.names:
            labels["parameter"] = np.array(self.parameters, object)
        if "endemic" in self.names and self.probed:
            labels["branch"] = np.arange(endemic.branches(self.probed.structure))
        return labels

    @property
    def variables(self) -> dict[str, Described]:
        axes, branch = self.system.axes, ("branch",)
        compartments = self.system.model.compartments
        known = {
            "r0": {"r0": Described("basic reproduction number")},
            "r0_sensitivity": {"r0_sensitivity": Described("elasticity of R0", ("parameter",))},
            "dfe": {
                "dfe_exists": Described("1 if there is a disease-free equilibrium"),
                "dfe_stable": Described("1 if the disease-free equilibrium is stable"),
                **{
                    f"{c}_dfe": Described(f"{c} at the disease-free equilibrium", axes[c])
                    for c in compartments
                },
            },
            "endemic": {
                "endemic_count": Described("number of endemic equilibria"),
                "endemic_stable": Described("1 if the endemic equilibrium is stable", branch),
                **{
                    f"{c}_endemic": Described(f"{c} at the endemic equilibrium", branch + axes[c])
                    for c in compartments
                },
            },
            "bifurcation": {
                "backward_bifurcation": Described("1 if the bifurcation at R0 = 1 is backward"),
                "bifurcation_a": Described("centre-manifold coefficient a"),
                "bifurcation_b": Described("centre-manifold coefficient b"),
            },
        }
        groups = (
            known.get(name) or {name: Described(f"derived quantity {name}", axes[name])}
            for name in self.names
        )
        return {name: described for group in groups for name, described in group.items()}

    def __call__(self, values: Values, active: Mask) -> Results:
        """`status` and the `variables`, with the runs last. What is undefined is NaN by itself."""
        whole, zero = Block.of(self.problem, values, len(active)), jnp.zeros(())
        block, valid = whole.during(zero), whole.valid()
        derived = [name for name in self.names if name not in ANALYSES]
        known = block.scope(zero, block.initial, derived)
        results = {
            n: jnp.broadcast_to(known[n], (*self.system.shape(n), len(active))) for n in derived
        }
        defined = [active, *(~jnp.isnan(v).any(axis=range(v.ndim - 1)) for v in results.values())]
        if self.probed is not None:
            system, active = Frozen(block, self.probed), active & valid
            free = disease_free(system, active, quick=self.quick)
            for name in filter(ANALYSES.__contains__, self.names):
                found, sound = getattr(self, f"_{name}")(system, free, values, active)
                results |= {key: jnp.where(sound, 1, jnp.nan) * v for key, v in found.items()}
                defined.append(sound)
        status = jnp.where(jnp.stack(defined).all(axis=0), int(Status.OK), int(Status.UNDEFINED))
        return results | {"status": jnp.where(valid, status, int(Status.INVALID))}

    def _r0(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Mask]:
        r0 = system.r0(free.naive)
        return {"r0": r0}, free.found & jnp.isfinite(r0)

    def _r0_sensitivity(
        self, system: Frozen, free: DiseaseFree, values: Values, active: Mask
    ) -> tuple[Results, Mask]:
        now = system.block.scope(jnp.zeros(()), system.block.initial, self.parameters)
        calibration = self.problem.calibration
        held = {calibration.key: now[calibration.key]} if calibration else {}

        def r0(factors: Float[Array, "parameters *runs"]) -> PerRun:
            scaled = {name: now[name] * f for name, f in zip(self.parameters, factors, strict=True)}
            formulas = tuple(pair for pair in self.problem.formulas if pair[0] not in scaled)
            block = Block.of(
                replace(self.problem, formulas=formulas), {**values, **held, **scaled}, len(active)
            )
            changing = [*block.schedules, *self.system.followed.intersection(scaled)]
            block = block.holding({name: scaled.get(name, now[name]) for name in sorted(changing)})
            changed = Frozen(block, system.probed)
            return changed.r0(disease_free(changed, active, quick=self.quick).naive)

        slopes, value = jax.jacfwd(lambda f: (r0(f),) * 2, has_aux=True)(
            jnp.ones(len(self.parameters))
        )
        return {"r0_sensitivity": slopes.T / value}, free.found & jnp.isfinite(value)

    def _dfe(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Mask]:
        growing = system.structure.counters[:, None] & (system.rates(free.rest) != 0)
        state = jnp.where(free.exists & ~growing, free.rest, jnp.nan)
        stable = jnp.where(free.exists, system.is_stable(free.rest), jnp.nan)
        flags = {"dfe_exists": free.exists.astype(float), "dfe_stable": stable}
        return flags | self._by_compartment("dfe", state), free.found

    def _endemic(
        self, system: Frozen, free: DiseaseFree, values: Values, active: Mask
    ) -> tuple[Results, Mask]:
        states, complete = endemic.equilibria(system, free.naive, active)
        present = ~jnp.isnan(states[:, 0])

        def stability(branch: tuple[State, Mask]) -> PerRun:
            y, there = branch
            stable = lax.cond(there.any(), system.is_stable, lambda _: there, jnp.nan_to_num(y))
            return jnp.where(there, stable, jnp.nan)

        counts = {
            "endemic_count": present.sum(axis=0).astype(float),
            "endemic_stable": lax.map(stability, (states, present)),
        }
        states = jnp.where(system.structure.counters[:, None], jnp.nan, states)
        return counts | self._by_compartment("endemic", states), complete

    def _bifurcation(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Mask]:
        r0 = system.r0(free.rest)
        a, b = bifurcation.coefficients(system, free.rest, r0)
        # With no disease-free equilibrium, or no transmission to scale, there is no bifurcation.
        absent = ~free.exists | (system.r0(free.naive) == 0)
        found = {"backward_bifurcation": (a > 0) & (b > 0), "bifurcation_a": a, "bifurcation_b": b}
        found = {name: jnp.where(absent, jnp.nan, value) for name, value in found.items()}
        return found, free.found & (absent | jnp.isfinite(a + b))

    def _by_compartment(self, suffix: str, rows: Float[Array, "*any rows runs"]) -> Results:
        system = self.system
        quantities = [Formula.named(name, system.axes[name]) for name in system.rows]
        parts = zip(system.rows, split_rows(rows, quantities, system), strict=True)
        return {f"{name}_{suffix}": part for name, part in parts}


def run(analysis: Analysis, values: Values, active: Mask) -> Results:
    """The kernel."""
    return analysis(values, active)
