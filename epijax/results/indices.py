"""Global sensitivity indices. Each is (estimate, lower, upper) by input, at 95%."""

import numpy as np
from scipy.stats import rankdata

_Z = 1.959963984540054
_SINGULAR = 1e-10  # An eigenvalue of the inputs' rank correlations that counts as zero.


def sobol(groups: np.ndarray) -> dict[str, np.ndarray]:
    """First-order indices (Saltelli et al. 2010) and total ones (Jansen 1999).

    `groups` has a row of outputs for each group of a Saltelli design. The intervals are by the
    delta method and take the groups as independent, which for a Sobol sequence errs on the wide
    side.
    """
    centred = groups - groups[:, [0, -1]].mean()
    a, mixed, b = centred[:, :1], centred[:, 1:-1], centred[:, -1:]
    variance = (a**2 + b**2) / 2

    def ratio(terms: np.ndarray) -> np.ndarray:
        estimate = terms.mean(axis=0) / variance.mean()
        error = (terms - estimate * variance).std(axis=0, ddof=1) / variance.mean() / len(a) ** 0.5
        return estimate + _Z * error * np.array([[0], [-1], [1]])

    return {"first": ratio(b * (mixed - a)), "total": ratio((a - mixed) ** 2 / 2)}


def prcc(inputs: np.ndarray, output: np.ndarray) -> dict[str, np.ndarray]:
    """Partial rank correlation coefficients, with intervals by Fisher's transformation.

    `inputs` is by (run, input). An input has NaN if it is constant, or if its ranks follow from
    those of the others, as a rate's do from its reciprocal's. The rest are unaffected by those.
    """
    table = np.full((3, inputs.shape[1]), np.nan)
    if not (varies := np.ptp(inputs, axis=0) > 0).any():
        return {"prcc": table}
    ranks = rankdata(np.column_stack([inputs[:, varies], output]), axis=0)
    correlation = np.corrcoef(ranks.T)
    eigenvalues, vectors = np.linalg.eigh(correlation[:-1, :-1])
    spanned = eigenvalues > _SINGULAR
    dependent = (vectors[:, ~spanned] ** 2).sum(axis=1) > _SINGULAR
    precision = vectors[:, spanned] / eigenvalues[spanned] @ vectors[:, spanned].T
    coefficients = precision @ correlation[:-1, -1]
    explained = coefficients**2 / np.diag(precision)
    unexplained = max(1 - correlation[-1, :-1] @ coefficients, 1e-14)
    estimate = np.sign(coefficients) * np.sqrt(explained / (explained + unexplained))
    estimate[dependent] = np.nan
    spread = _Z / np.sqrt(len(output) - spanned.sum() - 2)
    table[:, varies] = np.tanh(np.arctanh(estimate) + spread * np.array([[0], [-1], [1]]))
    return {"prcc": table}
