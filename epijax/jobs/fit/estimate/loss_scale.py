"""What a change in a fit's loss means statistically.

The search and the intervals measure every change in *units of log-likelihood*. If the loss is a
negative log density, one unit is 1. If it is a sum of squares, the unit comes from the variance of
the residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_EQUALLY_GOOD = 0.01  # In units of log-likelihood.
_NORMAL_QUANTILE = 1.959963984540054  # At 97.5%.


@dataclass(frozen=True)
class LossScale:
    """Converts changes in the loss to units of log-likelihood and to standard errors.

    Attributes:
        is_least_squares: Whether the loss is a sum of squares, and not a negative log density.
        degrees_of_freedom: The number of observations minus the number of free values. Infinite
            where Student's correction does not apply, as when the noise's spread is known.
        least_variance: The variance of the solver's own error. It is a floor under the variance of
            the residuals, which is 0 for data that fit exactly.
    """

    is_least_squares: bool
    degrees_of_freedom: float
    least_variance: float

    def unit(self, loss: float) -> float:
        """Return the rise in the loss that is one unit of log-likelihood, near a fit with `loss`.

        For least squares it is twice the variance of the residuals.
        """
        if not self.is_least_squares:
            return 1.0
        return 2 * max(loss / max(self.degrees_of_freedom, 1), self.least_variance)

    def margin(self, loss: float) -> float:
        """Return how far another fit's loss may be from `loss` for the two to be equally good."""
        return _EQUALLY_GOOD * self.unit(loss)

    def standard_errors(self, losses: np.ndarray, best: float) -> np.ndarray:
        """Convert each of the `losses` to a distance from the `best` fit, in standard errors.

        This is the root of the likelihood-ratio statistic, sqrt(2 (loss - best) / unit).
        """
        return np.sqrt(2 * np.maximum(losses - best, 0) / self.unit(best))

    @cached_property
    def critical_value(self) -> float:
        """The half-width of a 95% interval, in standard errors: Student's 97.5% quantile.

        It is NaN if there are no degrees of freedom.
        """
        if np.isinf(self.degrees_of_freedom):
            return _NORMAL_QUANTILE
        from scipy.special import stdtrit  # Imported late, to keep the start of a fit quick.

        return float(stdtrit(self.degrees_of_freedom, 0.975))
