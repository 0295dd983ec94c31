"""Rule-of-thumb estimates of the numerical error in stored results. They are not bounds.

`sensitivity.py` needs them to tell real variation from the solver's noise. For example, a peak that
is 1000 +/- 0.001 in all runs is constant for all that `rtol = 1e-6` can show.

The results are an xarray dataset. It keeps the *spec*, the tables of the TOML file that produced
it, and the tolerances are read from there. In a *sweep*, as opposed to a fit or an optimal control,
each variable comes either from integration over time or from an *analysis*: R0, equilibria and the
like. A run with *Caputo memory* has a fractional time derivative: its parameter `order` is below 1.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.model.solver_options import (
    CAPUTO_METHODS,
    CAPUTO_RTOL,
    DEFAULT_RTOL,
    FIXED_STEP_COUNT_RTOL,
)
from epijax.results.contents import spec_of

_ANALYSIS_ERROR = 1e-9  # The relative error of R0 and equilibria, which are found by iteration.
_GLOBAL_ERROR_FACTOR = 10  # The error of a whole integration, relative to one step's tolerance.
# A further factor for the time of a peak: the curve is flat there, so the time is less certain than
# the height.
_PEAK_TIME_FACTOR = 10
# Outputs that have no time axis but need integration, such as `I_peak`, end in one of these.
_INTEGRATED_SUFFIXES = ("_final", "_integral", "_peak", "_time")


class Accuracy(NamedTuple):
    """An error estimate: a value may be wrong by `relative` times its size, plus `absolute`."""

    relative: float
    absolute: float = 0.0

    def error(self, values: np.ndarray) -> float:
        """Return the estimated error of the largest of `values`."""
        return float(self.relative * abs(values).max() + self.absolute)


def accuracy_of(data: xr.Dataset, name: str) -> Accuracy:
    """Return the accuracy to expect of the variable `name` in the results `data`.

    An analysis has a fixed accuracy. For any other variable it follows from the spec's `rtol` and
    `atol`. A trajectory also has the error of rounding to the spec's `digits`, if that is set.
    """
    spec, variable = spec_of(data), data[name]
    rounding = 4 * float(np.finfo(np.result_type(variable.dtype, np.float32)).eps)
    along_time = "time" in variable.dims
    is_sweep = data.attrs.get("job", "sweep") == "sweep"
    is_analysis = is_sweep and not along_time and not name.endswith(_INTEGRATED_SUFFIXES)
    if is_analysis:
        # R0's elasticities have a scale of 1 even where they are 0, so they get an absolute error.
        is_elasticity = "parameter" in variable.dims
        return Accuracy(max(_ANALYSIS_ERROR, rounding), _ANALYSIS_ERROR * is_elasticity)
    solver = spec.get("solver", {})
    if _has_caputo_memory(data, spec):
        # Here `rtol` applies to the whole integration. Its default is looser for equal steps.
        has_equal_steps = solver.get("steps") or solver.get("method") == "grunwald"
        relative = solver.get("rtol") or (FIXED_STEP_COUNT_RTOL if has_equal_steps else CAPUTO_RTOL)
    else:
        relative = _GLOBAL_ERROR_FACTOR * (
            solver.get("rtol") or DEFAULT_RTOL[solver.get("dtype", "float64")]
        )
        relative *= _PEAK_TIME_FACTOR if name.endswith("_peak_time") else 1
    if along_time and (digits := spec.get("output", {}).get("digits")):
        relative += 10.0**-digits
    return Accuracy(max(relative, rounding), _GLOBAL_ERROR_FACTOR * solver.get("atol", 0.0))


def _has_caputo_memory(data: xr.Dataset, spec: dict[str, Any]) -> bool:
    """Return whether any run may have been solved with a Caputo derivative."""
    tables = [spec.get("parameters", {}), *spec.get("scenarios", {}).values()]
    return (
        spec.get("solver", {}).get("method") in CAPUTO_METHODS
        or "order" in data.variables
        or any(table.get("order", 1) != 1 for table in tables)
    )
