"""Estimators of global sensitivity indices, on plain arrays; `sensitivity.py` applies them.

Each function returns a table for each kind of index, by the kind's name. A table has a column for
each input, and three rows: the estimate, and the lower and upper ends of its 95% interval.
"""

import numpy as np
from scipy.stats import rankdata

_Z = 1.959963984540054  # The 97.5% quantile of the standard normal distribution.
_SINGULAR = 1e-10  # An eigenvalue of the inputs' rank correlations that counts as zero.


def sobol(groups: np.ndarray) -> dict[str, np.ndarray]:
    """Return first-order Sobol indices (Saltelli et al. 2010) and total ones (Jansen 1999).

    The intervals are by the delta method and take the groups as independent, which for a Sobol
    sequence errs on the wide side.

    Args:
        groups: The outputs of a Saltelli design with d inputs, of shape (groups, d + 2). Each group
            comes from two independent points, A and B. Column 0 is the output at A, and the last
            column the output at B. Column i is the output at A with input i taken from B.
    """
    centred = groups - groups[:, [0, -1]].mean()
    a, mixed, b = centred[:, :1], centred[:, 1:-1], centred[:, -1:]
    variance = (a**2 + b**2) / 2

    def share_of_variance(terms: np.ndarray) -> np.ndarray:
        """Return the mean of `terms` divided by the output's variance, with its interval."""
        estimate = terms.mean(axis=0) / variance.mean()
        error = (terms - estimate * variance).std(axis=0, ddof=1) / variance.mean() / len(a) ** 0.5
        return estimate + _Z * error * np.array([[0], [-1], [1]])

    return {
        "first": share_of_variance(b * (mixed - a)),
        "total": share_of_variance((a - mixed) ** 2 / 2),
    }


def prcc(inputs: np.ndarray, output: np.ndarray) -> dict[str, np.ndarray]:
    """Return partial rank correlation coefficients, with intervals by Fisher's transformation.

    An input gets NaN if it is constant, or if the other inputs determine its ranks, as when both a
    rate and its reciprocal are inputs. The remaining inputs still get their coefficients.

    Args:
        inputs: The sampled values, by (run, input).
        output: The result of each run, of shape (runs,).
    """
    table = np.full((3, inputs.shape[1]), np.nan)
    if not (varies := np.ptp(inputs, axis=0) > 0).any():
        return {"prcc": table}
    ranks = rankdata(np.column_stack([inputs[:, varies], output]), axis=0)
    correlation = np.corrcoef(ranks.T)
    eigenvalues, vectors = np.linalg.eigh(correlation[:-1, :-1])
    spanned = eigenvalues > _SINGULAR
    dependent = (vectors[:, ~spanned] ** 2).sum(axis=1) > _SINGULAR
    # The pseudo-inverse of the inputs' correlations, and the regression of the output on them.
    precision = vectors[:, spanned] / eigenvalues[spanned] @ vectors[:, spanned].T
    coefficients = precision @ correlation[:-1, -1]
    explained = coefficients**2 / np.diag(precision)
    unexplained = max(1 - correlation[-1, :-1] @ coefficients, 1e-14)
    estimate = np.sign(coefficients) * np.sqrt(explained / (explained + unexplained))
    estimate[dependent] = np.nan
    spread = _Z / np.sqrt(len(output) - spanned.sum() - 2)
    table[:, varies] = np.tanh(np.arctanh(estimate) + spread * np.array([[0], [-1], [1]]))
    return {"prcc": table}
