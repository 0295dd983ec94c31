"""`Analysis`: the R0, equilibria and derived quantities that a job wants, as one JAX function.

An *analysis* is a result that needs no integration over time: one of `ANALYSES`, such as "r0" or
"endemic". A *derived quantity* is a formula of the model's own, evaluated here at t = 0. The
analyses themselves are in `outputs/`.

A *run* is one set of a model's values, and a *block* of runs is computed together, on the last axis
of every array. A sweep compiles the function (`jobs/sweep/analyses.py`), and `epijax.analyse` calls
it directly.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.centre_manifold import require_known_sources
from epijax.analysis.checks.analyses import warnings_of_bifurcation, warnings_of_infected
from epijax.analysis.equilibria.endemic import branch_count
from epijax.analysis.outputs.bifurcation import analyse_bifurcation
from epijax.analysis.outputs.catalogue import AnalysisVariable, variables_of_analysis
from epijax.analysis.outputs.equilibria import analyse_disease_free, analyse_endemic
from epijax.analysis.outputs.r0 import analyse_elasticities, analyse_r0
from epijax.analysis.outputs.runs import AnalysedRuns, AnalysisSettings, Answer
from epijax.analysis.structure.infection import ModelFacts
from epijax.dynamics.block import Block
from epijax.dynamics.equations import Equations
from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about, require_known
from epijax.model.instance import Values
from epijax.model.outputs import ANALYSES, AnalysisOptions
from epijax.model.ranges import Probes
from epijax.model.system import System, with_dependencies
from epijax.numerics.shapes import Mask, Results
from epijax.pytree import pytree, static
from epijax.status import Status

_FUNCTIONS: Mapping[str, Callable[[AnalysedRuns], Answer]] = {
    "r0": analyse_r0,
    "r0_sensitivity": analyse_elasticities,
    "dfe": analyse_disease_free,
    "endemic": analyse_endemic,
    "bifurcation": analyse_bifurcation,
}


@pytree
class Analysis:
    """A function from a block of runs to the wanted analyses and derived quantities of a model.

    Attributes:
        problem: The model's equations, and the values that all runs share.
        facts: The structure of infection in the model. None if only derived quantities are wanted.
        names: What is wanted: any of `ANALYSES`, and of the model's derived quantities.
        parameters: The names of the parameters in which R0 has elasticities.
        options: The user's `r0_at`, the state in which R0 is taken, and `bifurcation_along`, the
            parameter that is changed to reach R0 = 1.
        quick: Whether to leave out the fallback searches for equilibria, which are slow to run and
            to compile. A run that needs them gets the status `undefined`.
        also_at_start: Whether to take R0 in the initial population, whatever the `options` say. It
            is a traced value, so comparing R0 in the two states compiles nothing more.
    """

    problem: Problem
    facts: ModelFacts | None
    names: tuple[str, ...] = static()
    parameters: tuple[str, ...] = static()
    options: AnalysisOptions = static()
    quick: bool = static(default=False)
    also_at_start: Bool[ArrayLike, ""] = False

    @classmethod
    def of(
        cls, problem: Problem, names: Sequence[str], spans: Probes, options: AnalysisOptions
    ) -> Self:
        """Return the analysis of `names` for a problem, having found the model's structure.

        Args:
            spans: For each value that differs between the runs, numbers that span its range.

        Raises:
            InputError: The model does not declare what an analysis needs, such as its new
                infections, or `bifurcation_along` is no parameter of its rates.
        """
        equations, along, facts = problem.equations, options.bifurcation_along, None
        wanted = [name for name in names if name in ANALYSES]
        if along and not np.any(problem.fixed.get(along, 1)):
            # The parameter is zero now, but will be moved, so its flows must count as present.
            spans = {along: np.array([0, 0.1]), **spans}
        if wanted:
            with about(wanted[0]):
                facts = ModelFacts.of(problem, spans)
            needing_infections = [name for name in wanted if name not in ("dfe", "endemic")]
            if needing_infections and equations.system.model.new_infections is None:
                raise InputError(
                    f"{needing_infections[0]}: the model does not say which flows are new "
                    "infections; list them under `infections`, or give the Model `new_infections`"
                )
            if "bifurcation" in wanted:
                require_known_sources(facts.structure)
        parameters = _independent_parameters(equations)
        if along:
            with about("bifurcation_along"):
                read = [name for name in parameters if name in equations.reads()]
                require_known("parameter in its rates", [along], read)
        return cls(problem, facts, tuple(names), parameters, options)

    @property
    def warnings(self) -> list[str]:
        """The warnings that follow from the model's structure, before anything is computed."""
        if self.facts is None:
            return []
        equations, structure = self.problem.equations, self.facts.structure
        found = warnings_of_infected(equations, structure)
        if "bifurcation" in self.names and not self.options.bifurcation_along:
            found += warnings_of_bifurcation(equations, structure, self.parameters)
        return found

    @property
    def searches_for_rest(self) -> bool:
        """Whether the disease-free state must be found by iteration, as in a model with births."""
        if self.facts is None:
            return False
        structure = self.facts.structure
        if not {"dfe", "endemic", "bifurcation"}.isdisjoint(self.names):
            return not structure.at_rest or bool(structure.outside.any())
        return not structure.at_rest and self.options.r0_at != "start"

    @property
    def state_may_matter(self) -> bool:
        """Whether R0 is wanted without `r0_at`, though the choice of state may change it.

        The two states are the initial population and the disease-free equilibrium.
        """
        wanted = not {"r0", "r0_sensitivity"}.isdisjoint(self.names) and not self.options.r0_at
        return wanted and self.facts is not None and not self.facts.structure.at_rest

    @property
    def system(self) -> System:
        """The model with its strata and definitions."""
        return self.problem.equations.system

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The coordinates of `parameter` (for elasticities) and `branch` (for equilibria)."""
        labels = {}
        if "r0_sensitivity" in self.names:
            labels["parameter"] = np.array(self.parameters, object)
        if "endemic" in self.names and self.facts:
            labels["branch"] = np.arange(branch_count(self.facts.structure))
        return labels

    @property
    def variables(self) -> dict[str, AnalysisVariable]:
        """The description and dimensions of each result, by its name."""
        variables: dict[str, AnalysisVariable] = {}
        for name in self.names:
            variables |= variables_of_analysis(name, self.system)
        return variables

    def __call__(self, values: Values, active: Mask) -> Results:
        """Return `status` and the `variables` for a block of runs.

        An analysis that has no answer in a run is NaN there, and makes the run `undefined`. The
        run's other results stand.

        Args:
            values: The values in which the runs differ, by name, such as `beta` or `initial.I`.
            active: False for the runs that only pad the block to its fixed width.
        """
        whole, zero = Block.from_problem(self.problem, values, len(active)), jnp.zeros(())
        block, valid = whole.during(zero), whole.valid()
        derived = [name for name in self.names if name not in ANALYSES]
        known = block.scope(zero, block.initial, derived)
        results = {
            n: jnp.broadcast_to(known[n], (*self.system.shape(n), len(active))) for n in derived
        }
        defined = [active, *(~jnp.isnan(v).any(axis=range(v.ndim - 1)) for v in results.values())]
        if self.facts is not None:
            settings = AnalysisSettings(
                self.problem, self.parameters, self.options, self.quick, self.also_at_start
            )
            system = AutonomousSystem(block, self.facts)
            runs = AnalysedRuns.prepare(settings, system, values, active & valid)
            for answer in (_FUNCTIONS[name](runs) for name in self.names if name in ANALYSES):
                for name, value in answer.variables.items():
                    results[name] = jnp.where(answer.defined, 1, jnp.nan) * value
                defined.append(answer.defined)
        status = jnp.where(jnp.stack(defined).all(axis=0), int(Status.OK), int(Status.UNDEFINED))
        return results | {"status": jnp.where(valid, status, int(Status.INVALID))}


def analyse_block(analysis: Analysis, values: Values, active: Mask) -> Results:
    """Return `analysis(values, active)`. A sweep names this function to have it compiled."""
    return analysis(values, active)


def _independent_parameters(equations: Equations) -> tuple[str, ...]:
    """Return the names of the model's parameters, and then of other constants that its rates read.

    A name that is computed from other names, such as `gamma = "1/period"`, is left out, since it
    cannot be changed by itself.
    """
    system, model = equations.system, equations.system.model
    computed = {n: needs for n, needs in equations.needs.items() if n not in system.followed}
    constants = with_dependencies(equations.field.names, computed)
    constants -= {*model.declared, *model.initial, *equations.time_names}
    names = [*model.parameters, *sorted(filter(str.isidentifier, constants))]
    return tuple(name for name in names if name not in computed)
