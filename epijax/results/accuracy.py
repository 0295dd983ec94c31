"""Estimates of the numerical error in stored results, from the solver's settings in their spec.

`sensitivity.py` uses them to tell a result that varies between runs from one that only shows the
solver's error. They are rules of thumb, not bounds.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.model.solver_options import CAPUTO_METHODS, CAPUTO_RTOL, CHOSEN_STEPS_RTOL, DEFAULT_RTOL
from epijax.results.contents import spec_of

_ANALYSIS_ERROR = 1e-9  # The relative error of R0 and equilibria, which are found by iteration.
_GLOBAL_ERROR = 10  # The error of a whole solve, as a multiple of the tolerance of one step.
# A further factor for the time of a peak: the curve is flat there, so the time is less certain than
# the height.
_PEAK_TIME_FACTOR = 10
_SOLVED_SUFFIXES = ("_final", "_integral", "_peak", "_time")  # Summaries that take a solve.


class Accuracy(NamedTuple):
    """An error estimate: a value may be wrong by `relative` times its size, plus `absolute`."""

    relative: float
    absolute: float = 0.0

    def error(self, values: np.ndarray) -> float:
        """Return the estimated error of the largest of `values`."""
        return float(self.relative * abs(values).max() + self.absolute)


def accuracy_of(data: xr.Dataset, name: str) -> Accuracy:
    """Return the accuracy to expect of the variable `name` among a job's results.

    R0 and equilibria have a fixed accuracy. That of anything which takes a solve follows from the
    spec's `rtol` and `atol`, and for a trajectory also from the `digits` that it was rounded to.
    """
    spec, variable = spec_of(data), data[name]
    rounding = 4 * float(np.finfo(np.result_type(variable.dtype, np.float32)).eps)
    along_time = "time" in variable.dims
    is_sweep = data.attrs.get("job", "sweep") == "sweep"
    is_analysis = is_sweep and not along_time and not name.endswith(_SOLVED_SUFFIXES)
    if is_analysis:
        is_elasticity = "parameter" in variable.dims  # Of order 1, though it may well be 0.
        return Accuracy(max(_ANALYSIS_ERROR, rounding), _ANALYSIS_ERROR * is_elasticity)
    solver = spec.get("solver", {})
    if _has_caputo_memory(data, spec):  # There the tolerance is that of the whole run.
        has_equal_steps = solver.get("steps") or solver.get("method") == "grunwald"
        relative = solver.get("rtol") or (CHOSEN_STEPS_RTOL if has_equal_steps else CAPUTO_RTOL)
    else:
        relative = _GLOBAL_ERROR * (
            solver.get("rtol") or DEFAULT_RTOL[solver.get("dtype", "float64")]
        )
        relative *= _PEAK_TIME_FACTOR if name.endswith("_peak_time") else 1
    if along_time and (digits := spec.get("output", {}).get("digits")):
        relative += 10.0**-digits
    return Accuracy(max(relative, rounding), _GLOBAL_ERROR * solver.get("atol", 0.0))


def _has_caputo_memory(data: xr.Dataset, spec: dict[str, Any]) -> bool:
    """Return whether any run may have been solved with a Caputo derivative."""
    tables = [spec.get("parameters", {}), *spec.get("scenarios", {}).values()]
    return (
        spec.get("solver", {}).get("method") in CAPUTO_METHODS
        or "order" in data.variables
        or any(table.get("order", 1) != 1 for table in tables)
    )
