"""Global sensitivity indices. Each is (estimate, lower, upper) by input, at 95%."""

import numpy as np
from scipy.stats import rankdata

_Z = 1.959963984540054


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
    """Partial rank correlation coefficients, with intervals by Fisher's transformation."""
    ranks = rankdata(np.column_stack([inputs, output]), axis=0)
    correlation, count = np.corrcoef(ranks.T), inputs.shape[1]
    precision = np.linalg.inv(correlation[:-1, :-1])
    slopes = precision @ correlation[:-1, -1]
    explained = slopes**2 / np.diag(precision)
    left = max(1 - correlation[-1, :-1] @ slopes, 1e-14)
    estimate = np.sign(slopes) * np.sqrt(explained / (explained + left))
    spread = _Z / np.sqrt(len(output) - count - 2)
    return {"prcc": np.tanh(np.arctanh(estimate) + spread * np.array([[0], [-1], [1]]))}
