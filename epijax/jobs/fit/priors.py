"""A fit's priors as a pytree, so that their part of the loss can be compiled with the rest.

The families are static and their arguments are leaves: editing a prior's numbers causes no
recompilation. A *key* names a value to estimate, such as `beta`. The *unit box* is the space of the
free values, each rescaled to [0, 1] between its bounds. It has a *coordinate* for each stratum of
each key.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Self

import numpy as np

from epijax.expressions.strata import Value
from epijax.jobs.fit.box import UnitBox
from epijax.probability.distributions import Distribution, WithLogs
from epijax.pytree import pytree, static

JUST_ABOVE_ZERO = 1e-30
"""Stands in for a lower bound of 0, at which a prior's density or a noise may be singular."""

# In the unit box. The optimiser can then cross the box in 50 steps, if the data overrule a prior.
_LEAST_STEP_LIMIT = 0.02


@pytree
class Priors:
    """The priors of the free keys that have one. Values are by (point, coordinate).

    Attributes:
        families: Pairs of a key and the class of its prior.
        arguments: The arguments of each key's prior.
        lowest: Each coordinate's lower bound, moved just off 0.
        highest: Each coordinate's upper bound, moved just inside.
        step_limit: The longest step that the optimiser may take along each coordinate of the unit
            box: about half the prior's standard deviation. A leap far beyond what is plausible can
            take a hundred times as long to solve, and delays all the points that are solved
            together with it.
    """

    families: tuple[tuple[str, type[Distribution]], ...] = static()
    arguments: dict[str, tuple[float, ...]]
    lowest: np.ndarray
    highest: np.ndarray
    step_limit: np.ndarray

    @classmethod
    def in_box(cls, priors: Mapping[str, Distribution], box: UnitBox) -> Self:
        """Lay out the priors, given by key, along the coordinates of the box."""
        step_limit = np.ones_like(box.low)
        for key, prior in priors.items():
            # A normal distribution has these quantiles one standard deviation from its mean.
            lower, upper = box.prior_quantiles(prior, np.array([[0.16], [0.84]]))
            step_limit = np.where(box.belongs_to([key]), (upper - lower) / 4, step_limit)
        return cls(
            families=tuple((key, type(prior)) for key, prior in priors.items()),
            arguments={key: prior.arguments for key, prior in priors.items()},
            lowest=np.where(box.low == 0, JUST_ABOVE_ZERO, box.low),
            highest=np.nextafter(box.high, box.low),
            step_limit=np.maximum(step_limit, _LEAST_STEP_LIMIT),
        )

    def off_the_bounds(self, values: Value, xp: ModuleType = np) -> Value:
        """Move the values just off any bound at which a prior's density may be 0 or infinite."""
        return xp.clip(values, self.lowest, self.highest)

    def loss(self, box: UnitBox, values: Value, xp: ModuleType = np) -> Value:
        """Return each point's negative log density, up to a constant.

        The `values` must have been through `off_the_bounds`.
        """
        return -self.log_density(box, WithLogs.from_value(xp, values), xp)

    def log_density(self, box: UnitBox, values: WithLogs, xp: ModuleType = np) -> Value:
        """Return each point's log density up to a constant, summed over all the priors.

        `values` has each value x with log(x) and log(1 - x), which stay accurate if x rounds to 0
        or 1.
        """
        points = len(values.value)
        fields_by_key = [box.split_by_key(field.T) for field in values]
        total = xp.zeros(points)
        for key, family in self.families:
            of_key = WithLogs(*(field[key] for field in fields_by_key))
            densities = family(*self.arguments[key]).unnormalised_log_density(of_key)
            total += densities.reshape(-1, points).sum(axis=0)
        return total
