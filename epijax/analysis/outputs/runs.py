"""What the analyses of one block of runs share: its model, its disease-free state, its settings.

A *run* is one set of a model's values, and a *block* of runs is computed together, on the last axis
of every array. An *analysis* is a result that needs no integration over time, such as R0 or the
equilibria. The class `Analysis` builds one `AnalysedRuns` for a block, and gives it to the function
of each analysis that is wanted. Those functions lie beside this file, and each returns an `Answer`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.disease_free import (
    DiseaseFree,
    find_disease_free,
    initial_without_infection,
)
from epijax.dynamics.block import Block
from epijax.dynamics.problem import Problem
from epijax.model.instance import Values
from epijax.model.outputs import AnalysisOptions
from epijax.numerics.shapes import Mask, Quantity, Results, State


class Answer(NamedTuple):
    """The variables of one analysis by name, and the runs in which they are `defined`."""

    variables: Results
    defined: Mask


class AnalysisSettings(NamedTuple):
    """How the runs are analysed. The fields are those of the same names in `Analysis`.

    Attributes:
        problem: The model's equations, and the values that all runs share.
        parameters: The names of the parameters that may be changed, as for an elasticity.
        options: The user's `r0_at` ("start" or "rest") and `bifurcation_along`.
        quick: Whether to give up on runs that need the slower searches for equilibria.
        also_at_start: Whether to take R0 in the initial population, whatever the `options` say.
    """

    problem: Problem
    parameters: tuple[str, ...]
    options: AnalysisOptions
    quick: bool
    also_at_start: Bool[ArrayLike, ""]

    def r0_state(
        self, system: AutonomousSystem, active: Mask, known: DiseaseFree | None = None
    ) -> tuple[State, Mask]:
        """Return the state at which R0 is taken, and a mask of the runs that have one.

        With `r0_at = "start"`, the state is the initial population with the infected made
        susceptible again. Otherwise it is where that population comes to rest without infection.
        Pass that disease-free state as `known` to save searching for it again.
        """
        start = initial_without_infection(system)
        if self.options.r0_at == "start":
            return start, active
        free = known or find_disease_free(system, active, quick=self.quick)
        state = jnp.where(self.also_at_start, start, free.r0_state)
        return state, free.has_r0_state | self.also_at_start


@dataclass(frozen=True)
class AnalysedRuns:
    """A block of runs, with the states that several analyses need.

    Attributes:
        system: The runs' model at t = 0, which gives their rates and R0.
        values: The values in which the runs differ, by name, such as `beta` or `initial.I`.
        active: The runs to analyse. The others are invalid, or only pad the block to its fixed
            width.
        r0_state: The state at which R0 is taken, in the runs that `has_r0_state` marks.
        disease_free: The disease-free state with any infection from outside, such as imported
            cases, left on, as `dfe`, `endemic` and `bifurcation` need it.
    """

    settings: AnalysisSettings
    system: AutonomousSystem
    values: Values
    active: Mask
    r0_state: State
    has_r0_state: Mask
    disease_free: DiseaseFree

    @classmethod
    def prepare(
        cls, settings: AnalysisSettings, system: AutonomousSystem, values: Values, active: Mask
    ) -> Self:
        """Return the runs with their disease-free states found.

        One search serves all the analyses, unless there is infection from outside, which R0 leaves
        out. XLA drops a search whose result no analysis uses.
        """
        free = find_disease_free(system, active, quick=settings.quick, outside=True)
        reusable = None if system.structure.outside.any() else free
        r0_state, has_r0_state = settings.r0_state(system, active, reusable)
        return cls(settings, system, values, active, r0_state, has_r0_state, free)

    def parameter_values(self) -> dict[str, Quantity]:
        """Return the model's values by name, at t = 0 and in the state at which R0 is taken."""
        return self.system.block.scope(jnp.zeros(()), self.r0_state, self.settings.parameters)

    def system_with(self, changes: Mapping[str, Quantity]) -> AutonomousSystem:
        """Return the runs' system with other values of some parameters.

        A change overrides the parameter's formula or schedule. A parameter that was calibrated to
        an R0 keeps its value, since calibrating again would undo the change's effect on R0.
        """
        problem, current = self.settings.problem, self.parameter_values()
        key = problem.calibration.key if problem.calibration else None
        calibrated = {key: current[key]} if key else {}
        formulas = tuple(pair for pair in problem.formulas if pair[0] not in changes)
        values = {**self.values, **calibrated, **changes}
        block = Block.from_problem(replace(problem, formulas=formulas), values, len(self.active))
        block = block.during(jnp.zeros(()))
        changing = changes.keys() & {*block.schedules, *problem.equations.system.followed}
        block = block.with_assigned({name: changes[name] for name in sorted(changing)})
        return AutonomousSystem(block, self.system.facts)
