"""What a spec's [output] asks for, checked against what its model can give.

A *spec* is the user's TOML file, and its *job* is a sweep, an optimal control or a fit. A
*trajectory* is an output along time, and a *summary* is any other, such as `I_peak` or `r0`. An
*analysis* is a summary that needs no integration, such as `r0` or an equilibrium.
"""

from dataclasses import dataclass, field
from typing import Self

from epijax.errors import InputError, about, require_known
from epijax.expressions.formula import doubled_strata
from epijax.model.instance import ModelInstance
from epijax.model.outputs import ALONG_TIME, ANALYSES, RT, AnalysisOptions, Output, outputs_of
from epijax.spec.schema.spec import Spec, job_kind_of


@dataclass(frozen=True)
class RequestedOutputs:
    """The outputs to store, divided by whether they need the model to be integrated.

    Attributes:
        integrated: The trajectories, and summaries of them such as peaks.
        analysed: The names of the analyses, of quantities that the model derives from its
            parameters, and of a parameter that is calibrated by `beta = { r0 = ... }`.
        digits: How many significant digits of the trajectories to keep, if not all.
        options: The spec's `r0_at` and `bifurcation_along`, for the analyses.
    """

    integrated: tuple[Output, ...]
    analysed: tuple[str, ...]
    digits: int | None = None
    options: AnalysisOptions = field(default_factory=AnalysisOptions)

    @classmethod
    def of(cls, spec: Spec, instance: ModelInstance) -> Self:
        """Return the outputs that the spec lists, or raise `InputError` for one that is unknown.

        Without [output], the default is the trajectories of all compartments, or for a fit no
        output. A time-varying control is dropped from the list, since a control job always stores
        it.
        """
        system, job_kind = instance.system, job_kind_of(spec)
        controlled = [key for key, control in spec.control.items() if not control.constant]
        offered = outputs_of(system, instance.changing, list(spec.event))
        if spec.output is None:
            return cls(tuple(offered[name] for name in system.rows if job_kind != "fit"), ())
        trajectories = tuple(dict.fromkeys(spec.output.trajectories))
        summaries = tuple(dict.fromkeys(spec.output.summaries))
        if not trajectories + summaries and job_kind != "control":
            raise InputError(
                "output: it lists nothing; add trajectories or summaries, or remove it"
            )
        if (digits := spec.output.digits) and job_kind != "sweep":
            raise InputError(
                f"output.digits is for sweeps; a {job_kind} stores little, so leave it out"
            )
        for name in (*trajectories, *summaries):
            _refuse_with_reason(name, instance, offered)
        along_time = [name for name, output in offered.items() if output.kind in ALONG_TIME]
        not_along_time = [name for name, output in offered.items() if output.kind not in ALONG_TIME]
        without_integrating = [*ANALYSES, *system.model.derived]
        if instance.target:
            without_integrating.append(instance.target.key)
        with about("output.trajectories"):
            require_known("compartment or definition", trajectories, along_time)
        with about("output.summaries"):
            if job_kind == "control":
                require_known("summary", summaries, not_along_time, owner="control job")
            require_known("summary", summaries, [*not_along_time, *without_integrating])
        names = [*trajectories, *(name for name in summaries if name in not_along_time)]
        analysed = tuple(name for name in summaries if name not in not_along_time)
        with about("output"):
            options = AnalysisOptions(spec.output.r0_at, spec.output.bifurcation_along)
            options.check(analysed)
        integrated = tuple(offered[name] for name in names if name not in controlled)
        return cls(integrated, analysed, digits, options)


def _refuse_with_reason(name: str, instance: ModelInstance, offered: dict[str, Output]) -> None:
    """Raise `InputError` if the name is a matrix, or is `rt` in a model that cannot give it.

    `rt` is the effective reproduction number. Both cases would otherwise be reported as an unknown
    name.
    """
    axes = instance.system.axes
    if name in axes and doubled_strata(axes[name]):
        raise InputError(
            f"output: {name} is a matrix; define a part of it, or a sum, and list that"
        )
    if name == RT and name not in offered and name not in axes:
        raise InputError(
            "output: rt needs a model that says which compartments are `infected`, and which "
            "flows are new `infections`"
        )
