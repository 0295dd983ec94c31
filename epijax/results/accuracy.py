"""How far a store's results may be from the truth, by the solver's settings in its spec."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from epijax.model.solver_options import CAPUTO_METHODS, CHOSEN_STEPS_RTOL, DEFAULT_RTOL, MEMORY_RTOL
from epijax.results.contents import spec_of

_ANALYSIS_ERROR = 1e-9  # Of R0 and equilibria, which are found by iteration.
_ACCUMULATED = 10  # The error of a whole run, in tolerances of a single step.
_PEAK_TIME = 10  # A curve is flat at its peak, so its time is less certain than its height.
_INTEGRATED = ("_final", "_integral", "_peak", "_time")


class Accuracy(NamedTuple):
    """A value may be wrong by `relative` times its size, plus `absolute`."""

    relative: float
    absolute: float = 0.0

    def error(self, values: np.ndarray) -> float:
        return float(self.relative * abs(values).max() + self.absolute)


def accuracy_of(data: xr.Dataset, name: str) -> Accuracy:
    """The accuracy that can be expected of one of a store's variables."""
    spec, variable = spec_of(data), data[name]
    rounding = 4 * float(np.finfo(np.result_type(variable.dtype, np.float32)).eps)
    along_time = "time" in variable.dims
    if not (along_time or name.endswith(_INTEGRATED) or data.attrs.get("job", "sweep") != "sweep"):
        is_elasticity = "parameter" in variable.dims  # Of order 1, though it may well be 0.
        return Accuracy(max(_ANALYSIS_ERROR, rounding), _ANALYSIS_ERROR * is_elasticity)
    solver = spec.get("solver", {})
    if _has_memory(data, spec):  # There the tolerance is that of the whole run.
        chosen = solver.get("steps") or solver.get("method") == "grunwald"
        relative = solver.get("rtol") or (CHOSEN_STEPS_RTOL if chosen else MEMORY_RTOL)
    else:
        relative = _ACCUMULATED * (
            solver.get("rtol") or DEFAULT_RTOL[solver.get("dtype", "float64")]
        )
        relative *= _PEAK_TIME if name.endswith("_peak_time") else 1
    if along_time and (digits := spec.get("output", {}).get("digits")):
        relative += 10.0**-digits
    return Accuracy(max(relative, rounding), _ACCUMULATED * solver.get("atol", 0.0))


def _has_memory(data: xr.Dataset, spec: dict[str, Any]) -> bool:
    """Whether the runs may have been solved with a Caputo derivative."""
    tables = [spec.get("parameters", {}), *spec.get("scenarios", {}).values()]
    return (
        spec.get("solver", {}).get("method") in CAPUTO_METHODS
        or "order" in data.variables
        or any(table.get("order", 1) != 1 for table in tables)
    )
