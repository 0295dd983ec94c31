"""The analyses by the names that a spec lists, and the variables that each gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from epijax.analysis import bifurcation
from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.calibration import value_giving
from epijax.analysis.checks import analyses
from epijax.analysis.equilibria import endemic
from epijax.analysis.equilibria.disease_free import DiseaseFree, disease_free, moved_back
from epijax.analysis.structure.infection import Probed
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about, require_known
from epijax.expressions.formula import Formula
from epijax.model.instance import Values
from epijax.model.outputs import ANALYSES, AnalysisOptions
from epijax.model.ranges import Probes
from epijax.model.system import System, reached
from epijax.numerics.linalg import population
from epijax.numerics.shapes import Mask, PerRun, Quantity, Results, State
from epijax.pytree import pytree, static
from epijax.solve.outputs import split_rows
from epijax.status import Status


class Described(NamedTuple):
    description: str
    dims: tuple[str, ...] = ()
    warning: str = ""


class _Runs(NamedTuple):
    """A block of runs, with what its analyses share.

    Attributes:
        values: Those in which the runs differ.
        naive: The state at which R0 is taken, in the runs where it was `found`.
        free: The disease-free state under infection from outside, if `dfe` or the like is wanted.
    """

    system: AutonomousSystem
    values: Values
    active: Mask
    naive: State
    found: Mask
    free: DiseaseFree


@pytree
class Analysis:
    """Some of `ANALYSES`, and of the values that the model computes from its parameters.

    Attributes:
        parameters: Those that the elasticities of R0 are taken in.
        quick: Whether to leave UNDEFINED the runs whose disease-free state or equilibria are
            hard to find.
        also_at_start: Takes R0 at the start whatever the `options`. It is a number and no part of
            the structure, so that comparing the two states compiles nothing more.
    """

    problem: Problem
    probed: Probed | None
    names: tuple[str, ...] = static()
    parameters: tuple[str, ...] = static()
    options: AnalysisOptions = static()
    quick: bool = static(default=False)
    also_at_start: Bool[ArrayLike, ""] = False

    @classmethod
    def of(
        cls, problem: Problem, names: Sequence[str], spans: Probes, options: AnalysisOptions
    ) -> Self:
        """Refuses what the model does not declare enough for."""
        equations, probed = problem.equations, None
        model, wanted = equations.system.model, [name for name in names if name in ANALYSES]
        if (along := options.bifurcation_along) and not np.any(problem.fixed.get(along, 1)):
            spans = {along: np.array([0, 0.1]), **spans}  # It does not stay at zero.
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
        computed = {
            n: own for n, own in equations.needs.items() if n not in equations.system.followed
        }
        constants = reached(equations.field.names, computed)
        constants -= {*model.declared, *model.initial, *equations.clock}
        parameters = [*model.parameters, *sorted(filter(str.isidentifier, constants))]
        parameters = [name for name in parameters if name not in computed]
        if along:
            with about("bifurcation_along"):
                read = [name for name in parameters if name in equations.reads()]
                require_known("parameter in its rates", [along], read)
        return cls(problem, probed, tuple(names), tuple(parameters), options)

    @property
    def warnings(self) -> list[str]:
        """Those that the model's structure gives cause for."""
        if self.probed is None:
            return []
        equations, structure = self.problem.equations, self.probed.structure
        found = analyses.of_infected(equations, structure)
        if "bifurcation" in self.names and not self.options.bifurcation_along:
            found += analyses.of_bifurcation(equations, structure, self.parameters)
        return found

    @property
    def searches_for_rest(self) -> bool:
        """Whether the disease-free state must be searched for."""
        if self.probed is None:
            return False
        structure = self.probed.structure
        if not {"dfe", "endemic", "bifurcation"}.isdisjoint(self.names):
            return not structure.at_rest or bool(structure.outside.any())
        return not structure.at_rest and self.options.r0_at != "start"

    @property
    def state_may_matter(self) -> bool:
        """Whether R0 is wanted, with no word on the state, and may differ between the two."""
        wanted = not {"r0", "r0_sensitivity"}.isdisjoint(self.names) and not self.options.r0_at
        return wanted and self.probed is not None and not self.probed.structure.at_rest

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
                "endemic_complete": Described(
                    "1 if the search vouches for the count", warning=analyses.INCOMPLETE
                ),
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
            runs = self._runs(AutonomousSystem(block, self.probed), values, active & valid)
            for name in filter(ANALYSES.__contains__, self.names):
                found, sound = getattr(self, f"_{name}")(runs)
                results |= {key: jnp.where(sound, 1, jnp.nan) * v for key, v in found.items()}
                defined.append(sound)
        status = jnp.where(jnp.stack(defined).all(axis=0), int(Status.OK), int(Status.UNDEFINED))
        return results | {"status": jnp.where(valid, status, int(Status.INVALID))}

    def _runs(self, system: AutonomousSystem, values: Values, active: Mask) -> _Runs:
        """One search serves all the analyses, unless there is infection from outside.

        XLA drops a search whose result is not used.
        """
        free = disease_free(system, active, quick=self.quick, outside=True)
        unaided = None if system.structure.outside.any() else free
        return _Runs(system, values, active, *self._naive(system, active, unaided), free)

    def _naive(
        self, system: AutonomousSystem, active: Mask, free: DiseaseFree | None = None
    ) -> tuple[State, Mask]:
        """The state at which R0 is taken, and the runs that have one."""
        start = moved_back(system)
        if self.options.r0_at == "start":
            return start, active
        free = free or disease_free(system, active, quick=self.quick)
        return jnp.where(self.also_at_start, start, free.naive), free.found | self.also_at_start

    def _now(self, runs: _Runs) -> dict[str, Quantity]:
        """The parameters at t = 0, without infection."""
        return runs.system.block.scope(jnp.zeros(()), runs.naive, self.parameters)

    def _changed(self, runs: _Runs, changes: Mapping[str, Quantity]) -> AutonomousSystem:
        """The runs with other values of some parameters. A calibrated one is not found afresh."""
        now, calibration = self._now(runs), self.problem.calibration
        held = {calibration.key: now[calibration.key]} if calibration else {}
        formulas = tuple(pair for pair in self.problem.formulas if pair[0] not in changes)
        problem, values = (
            replace(self.problem, formulas=formulas),
            {**runs.values, **held, **changes},
        )
        block = Block.of(problem, values, len(runs.active)).during(jnp.zeros(()))
        changing = changes.keys() & {*block.schedules, *self.system.followed}
        block = block.holding({name: changes[name] for name in sorted(changing)})
        return AutonomousSystem(block, runs.system.probed)

    def _r0(self, runs: _Runs) -> tuple[Results, Mask]:
        r0 = runs.system.r0(runs.naive)
        return {"r0": r0}, runs.found & jnp.isfinite(r0)

    def _r0_sensitivity(self, runs: _Runs) -> tuple[Results, Mask]:
        now = self._now(runs)

        def r0(factors: Float[Array, " parameters"]) -> PerRun:
            scaled = {name: now[name] * f for name, f in zip(self.parameters, factors, strict=True)}
            changed = self._changed(runs, scaled)
            return changed.r0(self._naive(changed, runs.active)[0])

        slopes, value = jax.jacfwd(lambda f: (r0(f),) * 2, has_aux=True)(
            jnp.ones(len(self.parameters))
        )
        return {"r0_sensitivity": slopes.T / value}, runs.found & jnp.isfinite(value)

    def _dfe(self, runs: _Runs) -> tuple[Results, Mask]:
        system, free = runs.system, runs.free
        growing = system.structure.counters[:, None] & (system.rates(free.rest) != 0)
        state = jnp.where(free.exists & ~growing, free.rest, jnp.nan)
        stable = jnp.where(free.exists, system.is_stable(free.rest), jnp.nan)
        flags = {"dfe_exists": free.exists.astype(float), "dfe_stable": stable}
        return flags | self._by_compartment("dfe", state), free.found

    def _endemic(self, runs: _Runs) -> tuple[Results, Mask]:
        system, start = runs.system, runs.free.naive
        states, scanned, countless = endemic.equilibria(
            system, start, runs.active, quick=self.quick
        )
        present, one_strain = ~jnp.isnan(states[:, 0]), len(system.structure.strains) <= 1

        def stability(branch: tuple[State, Mask]) -> PerRun:
            y, there = branch
            stable = lax.cond(there.any(), system.is_stable, lambda _: there, jnp.nan_to_num(y))
            return jnp.where(there, stable, jnp.nan)

        counts = {
            "endemic_count": present.sum(axis=0).astype(float),
            "endemic_complete": (scanned & one_strain).astype(float),
            "endemic_stable": lax.map(stability, (states, present)),
        }
        states = jnp.where(system.structure.counters[:, None], jnp.nan, states)
        sound = ~countless & jnp.isfinite(system.rates(start + 1e-6 * population(start))).all(
            axis=0
        )
        if self.quick and one_strain:
            sound &= scanned
        return counts | self._by_compartment("endemic", states), sound

    def _bifurcation(self, runs: _Runs) -> tuple[Results, Mask]:
        system, free = runs.system, runs.free
        if along := self.options.bifurcation_along:
            system, slope = self._at_threshold(runs, along)
            free = disease_free(system, runs.active, quick=self.quick, outside=True)
        a, b = bifurcation.coefficients(system, free.rest, system.r0(free.rest))
        # With no disease-free equilibrium, or no way to R0 = 1, there is no bifurcation.
        absent = ~free.exists | (system.r0(free.naive) == 0)
        found = {"backward_bifurcation": (a > 0) & (b > 0), "bifurcation_a": a, "bifurcation_b": b}
        if along:
            found["bifurcation_b"] = b * slope
            absent |= jnp.isnan(slope)
        found = {name: jnp.where(absent, jnp.nan, value) for name, value in found.items()}
        sound = runs.free.found & (absent | ~jnp.isnan(a + b))
        # A quick search may have failed on the way to the threshold.
        return found, sound & ~absent if along and self.quick else sound

    def _at_threshold(self, runs: _Runs, along: str) -> tuple[AutonomousSystem, PerRun]:
        """The runs with the parameter moved until R0 is 1, and the slope of R0 in it there.

        A parameter with strata is multiplied by one factor, and the slope is in that factor. It is
        NaN, and the run is left as it was, where no value gives R0 = 1.
        """
        now = self._now(runs)[along]
        unit = jnp.where(abs(now).max(axis=range(now.ndim - 1)) > 0, now, 1)

        # The search for a value begins at 0.1, which is here the run's own.
        def r0_with(tenths: PerRun) -> PerRun:
            changed = self._changed(runs, {along: 10 * tenths * unit})
            free = disease_free(changed, runs.active, quick=self.quick)
            return jnp.where(free.found, changed.r0(free.naive), jnp.nan)

        tenths = value_giving(jnp.ones(len(runs.active)), r0_with)
        slope = jax.jvp(r0_with, (tenths,), (jnp.ones_like(tenths),))[1] / 10
        critical = jnp.where(jnp.isnan(tenths), now, 10 * tenths * unit)
        slope = slope if self.system.axes.get(along) else slope / unit
        return self._changed(runs, {along: critical}), jnp.where(jnp.isnan(tenths), jnp.nan, slope)

    def _by_compartment(self, suffix: str, rows: Float[Array, "*any rows runs"]) -> Results:
        system = self.system
        quantities = [Formula.named(name, system.axes[name]) for name in system.rows]
        parts = zip(system.rows, split_rows(rows, quantities, system), strict=True)
        return {f"{name}_{suffix}": part for name, part in parts}


def run(analysis: Analysis, values: Values, active: Mask) -> Results:
    """The kernel."""
    return analysis(values, active)
