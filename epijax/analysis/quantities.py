"""The analyses by the names that a spec lists, and the variables that each gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.analysis import bifurcation, endemic, reproduction
from epijax.analysis.disease_free import DiseaseFree, disease_free
from epijax.analysis.names import ANALYSES
from epijax.analysis.structure import Structure
from epijax.analysis.system import Frozen
from epijax.errors import InputError, about
from epijax.model.scenario import Scenario, Values
from epijax.solve.block import Block
from epijax.status import Status

Results = dict[str, Array]


class Described(NamedTuple):
    description: str
    dims: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Analysis:
    """Some of `ANALYSES` and of the model's derived quantities, for blocks of a scenario."""

    scenario: Scenario
    names: tuple[str, ...]
    structure: Structure | None

    @classmethod
    def of(cls, scenario: Scenario, names: Sequence[str], spans: Mapping[str, np.ndarray]) -> Self:
        """Refuses what the model does not declare enough for."""
        structure, wanted = None, [name for name in names if name in ANALYSES]
        if wanted:
            with about(wanted[0]):
                structure = Structure.of(scenario, spans)
            needy = [name for name in wanted if name not in ("dfe", "endemic")]
            if needy and scenario.model.new_infections is None:
                raise InputError(
                    f"{needy[0]}: the model does not say which flows are new infections; list "
                    "them under `infections`, or give the Model `new_infections`"
                )
            if "bifurcation" in wanted:
                bifurcation.require_known_sources(structure)
        return cls(scenario, tuple(names), structure)

    @property
    def parameters(self) -> list[str]:
        return list(self.scenario.model.parameters)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        labels = {}
        if "r0_sensitivity" in self.names:
            labels["parameter"] = np.array(self.parameters, object)
        if "endemic" in self.names and self.structure:
            labels["branch"] = np.arange(endemic.branches(self.structure))
        return labels

    @property
    def variables(self) -> dict[str, Described]:
        compartments, branch = self.scenario.model.compartments, ("branch",)
        known = {
            "r0": {"r0": Described("basic reproduction number")},
            "r0_sensitivity": {"r0_sensitivity": Described("elasticity of R0", ("parameter",))},
            "dfe": {
                "dfe_exists": Described("1 if there is a disease-free equilibrium"),
                "dfe_stable": Described("1 if the disease-free equilibrium is stable"),
                **{
                    f"{c}_dfe": Described(f"{c} at the disease-free equilibrium")
                    for c in compartments
                },
            },
            "endemic": {
                "endemic_count": Described("number of endemic equilibria"),
                "endemic_stable": Described("1 if the endemic equilibrium is stable", branch),
                **{
                    f"{c}_endemic": Described(f"{c} at the endemic equilibrium", branch)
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
            known.get(name, {name: Described(f"derived quantity {name}")}) for name in self.names
        )
        return {name: described for group in groups for name, described in group.items()}

    def __call__(self, values: Values, active: Array) -> Results:
        """`status` and the `variables`, with the runs on the last axis."""
        block = self._block(values, len(active))
        known = block.parameters_at(jnp.zeros(()))
        results = {name: known[name] for name in self.names if name not in ANALYSES}
        defined = [active, *(~jnp.isnan(value) for value in results.values())]
        if self.structure is not None:
            system = Frozen(block, self.structure)
            free = disease_free(system, active)
            for name in filter(ANALYSES.__contains__, self.names):
                found, sound = getattr(self, f"_{name}")(system, free, values, active)
                results, defined = results | found, [*defined, sound]
        status = jnp.where(jnp.stack(defined).all(axis=0), int(Status.OK), int(Status.UNDEFINED))
        return results | {"status": status}

    def _block(self, values: Values, width: int) -> Block:
        return Block.of(self.scenario, values, width, float).during(jnp.zeros(()))

    def _r0(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Array]:
        r0 = reproduction.r0(system, free.naive)
        return {"r0": r0}, free.found & jnp.isfinite(r0)

    def _r0_sensitivity(
        self, system: Frozen, free: DiseaseFree, values: Values, active: Array
    ) -> tuple[Results, Array]:
        scheduled = system.block.parameters_at(jnp.zeros(()))

        def r0(factors: Array) -> Array:
            scaled = {
                name: scheduled[name] * f for name, f in zip(self.parameters, factors, strict=True)
            }
            block = self._block({**values, **scaled}, len(active))
            changed = Frozen(replace(block, schedules={}), system.structure)
            return reproduction.r0(changed, disease_free(changed, active).naive)

        slopes, value = jax.jacfwd(lambda f: (r0(f),) * 2, has_aux=True)(
            jnp.ones(len(self.parameters))
        )
        return {"r0_sensitivity": slopes.T / value}, free.found & jnp.isfinite(value)

    def _dfe(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Array]:
        growing = system.structure.counters[:, None] & (system.rates(free.rest) != 0)
        state = jnp.where(free.exists & ~growing, free.rest, jnp.nan)
        stable = jnp.where(free.exists, system.is_stable(free.rest), jnp.nan)
        flags = {"dfe_exists": free.exists.astype(float), "dfe_stable": stable}
        return flags | self._by_compartment("dfe", state), free.found

    def _endemic(
        self, system: Frozen, free: DiseaseFree, values: Values, active: Array
    ) -> tuple[Results, Array]:
        states, complete = endemic.equilibria(system, free.naive, active)
        present = ~jnp.isnan(states[:, 0])

        def stability(branch: tuple[Array, Array]) -> Array:
            y, there = branch
            stable = lax.cond(there.any(), system.is_stable, lambda _: there, jnp.nan_to_num(y))
            return jnp.where(there, stable, jnp.nan)

        counts = {
            "endemic_count": present.sum(axis=0).astype(float),
            "endemic_stable": lax.map(stability, (states, present)),
        }
        states = jnp.where(system.structure.counters[:, None], jnp.nan, states)
        return counts | self._by_compartment("endemic", states.swapaxes(0, 1)), complete

    def _bifurcation(self, system: Frozen, free: DiseaseFree, *_: object) -> tuple[Results, Array]:
        r0 = reproduction.r0(system, free.rest)
        a, b = bifurcation.coefficients(system, free.rest, r0)
        # With no disease-free equilibrium, or no transmission to scale, there is no bifurcation.
        absent = ~free.exists | (reproduction.r0(system, free.naive) == 0)
        found = {"backward_bifurcation": (a > 0) & (b > 0), "bifurcation_a": a, "bifurcation_b": b}
        found = {name: jnp.where(absent, jnp.nan, value) for name, value in found.items()}
        return found, free.found & (absent | jnp.isfinite(a + b))

    def _by_compartment(self, suffix: str, rows: Array) -> Results:
        names = self.scenario.model.compartments
        return {f"{name}_{suffix}": row for name, row in zip(names, rows, strict=True)}
