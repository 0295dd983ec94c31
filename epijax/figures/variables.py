"""Which variables of the results to show, and which of them may share an axis.

`plot.py` calls this. A *group* is a list of the variables that go on one axis. A *trajectory* is a
variable along time, and a *label* names a scenario or one member of a stratum, such as an age
group. A *run* is one set of parameter values, and a *summary* is a result that does not vary in
time, such as `I_peak`. The *spec* is the user's description of the job, which the results carry in
an attribute.
"""

import json
from collections.abc import Sequence

import xarray as xr

from epijax.engine.design.design import variable_name
from epijax.errors import require_known
from epijax.figures import limits
from epijax.figures.panel import Panel
from epijax.results.contents import is_fit_detail, label_dimensions, spec_of

# The endings that the user may leave off a variable's name.
_OPTIONAL_SUFFIXES = ("_lower", "_fitted", "_endemic")
# The endings of variables that get no panel by default. Most are drawn as a part of another.
_DETAILS = (
    "_upper",
    "_uncontrolled",
    "_costate",
    "_dfe",
    "_stable",
    "bifurcation_a",
    "bifurcation_b",
)


def stored_names(data: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Return the variables that the user means by `names`, or raise an `InputError`.

    A fuzzy, fitted or endemic variable may be named without its suffix: `cases` stands for
    `cases_fitted`, unless `cases` is itself stored.
    """
    stored = [str(name) for name in data.data_vars]
    stems = {
        name.removesuffix(suffix): name
        for suffix in _OPTIONAL_SUFFIXES
        for name in stored
        if name.endswith(suffix)
    }
    known = stems | {name: name for name in stored}
    require_known("variable", map(variable_name, names), known, owner="store")
    return [known[variable_name(name)] for name in names]


def is_compartment(data: xr.Dataset, name: str) -> bool:
    """Return whether the variable is a compartment's trajectory."""
    return (
        name in spec_of(data).get("initial", ())
        or f"initial_{name}" in data.variables
        or data[name].attrs.get("long_name", "").startswith("compartment ")
    )


def groups_of_one_run(data: xr.Dataset, names: Sequence[str]) -> list[list[str]]:
    """Group the variables of a single run by the axis that they may share.

    The compartments share one axis, the controls another, and the costates a third. Any other
    variable gets its own axis, and so does one that has labels or `needs_own_panel`.
    """
    controls = [variable_name(key) for key in spec_of(data).get("control", ())]
    groups: dict[object, list[str]] = {}
    for name in names:
        category = is_compartment(data, name), name in controls, name.endswith("_costate")
        shares = any(category) and not (needs_own_panel(data, name) or label_dimensions(data[name]))
        groups.setdefault((category, data[name].dims) if shares else name, []).append(name)
    return list(groups.values())


def needs_own_panel(data: xr.Dataset, name: str) -> bool:
    """Return whether the variable's picture is more than one line, so that it fills an axis.

    That is so for bands, equilibria, sensitivities, a fit with its data, and a variable that is
    shown with and without control.
    """
    is_plain = set(data[name].dims).isdisjoint(("level", "branch", "parameter", "sample"))
    is_fitted = name.endswith(("_fitted", "_observed")) or is_fit_detail(data, name)
    return not is_plain or is_fitted or f"{name}_uncontrolled" in data


def default_groups(data: xr.Dataset) -> list[list[str]]:
    """Return the groups to draw if the user names no variables, the most telling first."""
    spec, job = spec_of(data), data.attrs.get("job")
    listed = [*spec.get("output", {}).get("summaries", ()), *spec.get("initial", ())]

    def place_in_spec(name: str) -> int:
        """Return the sort key: the spec's summaries, then its compartments, then the rest."""
        stem = name.removesuffix("_lower")
        return listed.index(stem) if stem in listed else len(listed)

    names = sorted((str(name) for name in data.data_vars if name != "status"), key=place_in_spec)
    if job == "fit":
        return [[name] for name in _defaults_of_fit(data, names)]
    has_many_runs = data["status"].size > 1
    names = [
        name
        for name in names
        if not name.endswith(_DETAILS) and (has_many_runs or data[name].size > 1)
    ]
    trajectories = [name for name in names if "time" in data[name].dims]
    if job == "control":
        return [[name] for name in _defaults_of_control(data, names, trajectories)]
    others = [name for name in names if name not in trajectories]
    summaries = [name for name in others if "branch" not in data[name].dims]
    if not has_many_runs and "level" not in data.dims:
        endemic = [f"{name}_endemic" for name in _main_infected(data)]
        by_label = [
            name
            for name in others
            if label_dimensions(data[name]) and name in (*summaries, *endemic)
        ]
        by_parameter = [name for name in summaries if "parameter" in data[name].dims]
        return groups_of_one_run(data, [*trajectories, *by_label, *by_parameter])
    if "endemic_count" in names and (grid := Panel(data, names).grid_dims):
        # A bifurcation diagram comes first. Along a single axis, only listed summaries follow.
        if len(grid) == 1 and data.sizes.get("sample", 1) <= 1:
            summaries = [name for name in summaries if name in listed]
        summaries = [f"{_main_infected(data)[0]}_endemic", *summaries]
    return [[name] for name in summaries + trajectories]


def _main_infected(data: xr.Dataset) -> list[str]:
    """Return a list of the main infected compartment: `I`, or else the first; or [] if none."""
    infected: list[str] = json.loads(data.attrs.get("infected", "[]"))
    return ["I"] if "I" in infected else infected[:1]


def _defaults_of_fit(data: xr.Dataset, names: list[str]) -> list[str]:
    """Return the fitted series among `names`, and then the estimates that vary by label."""
    estimates = [variable_name(key) for key in spec_of(data).get("free", ())]
    by_label = [name for name in estimates if name in data and Panel(data, [name]).label_dims(name)]
    return [name for name in names if name.endswith("_fitted")] + by_label


def _defaults_of_control(data: xr.Dataset, names: list[str], trajectories: list[str]) -> list[str]:
    """Return the variables to show for an optimal control problem, in order.

    They are the controls; the trajectories that have a constraint, such as `I <= 0.1`; the
    objective, if there are constraints; and then the other trajectories.
    """
    controls = [name for name in map(variable_name, spec_of(data)["control"]) if name in names]
    limited = [name for name in limits.limited_trajectories(data) if name in names]
    cost = ["objective"] if "violation" in data and "objective" in names else []
    of_limits = [name for pair in limits.limit_variables(data) for name in pair]
    others = [name for name in trajectories if name not in of_limits]
    return list(dict.fromkeys([*controls, *limited, *cost, *others]))
