"""What a spec's [output] asks for."""

from dataclasses import dataclass, field
from typing import Self

from epijax.errors import InputError, about, require_known
from epijax.expressions.formula import doubled
from epijax.model.instance import ModelInstance
from epijax.model.outputs import ALONG_TIME, ANALYSES, RT, AnalysisOptions, Output, outputs_of
from epijax.spec.schema.spec import Spec, verb_of


@dataclass(frozen=True)
class RequestedOutputs:
    """`analysed` holds analyses, and single values that need no integrating."""

    integrated: tuple[Output, ...]
    analysed: tuple[str, ...]
    digits: int | None = None
    options: AnalysisOptions = field(default_factory=AnalysisOptions)

    @classmethod
    def of(cls, spec: Spec, instance: ModelInstance) -> Self:
        system, verb = instance.system, verb_of(spec)
        controlled = [key for key, own in spec.control.items() if not own.constant]
        offered = outputs_of(system, instance.changing, list(spec.event))
        if spec.output is None:
            return cls(tuple(offered[name] for name in system.rows if verb != "fit"), ())
        trajectories = tuple(dict.fromkeys(spec.output.trajectories))
        summaries = tuple(dict.fromkeys(spec.output.summaries))
        if not trajectories + summaries and verb != "control":
            raise InputError(
                "output: it lists nothing; add trajectories or summaries, or remove it"
            )
        if (digits := spec.output.digits) and verb != "sweep":
            raise InputError(
                f"output.digits is for sweeps; a {verb} stores little, so leave it out"
            )
        for name in (*trajectories, *summaries):
            _explain_absent(name, instance, offered)
        along_time = [name for name, output in offered.items() if output.kind in ALONG_TIME]
        single = [name for name, output in offered.items() if output.kind not in ALONG_TIME]
        others = [
            *ANALYSES,
            *system.model.derived,
            *([instance.target.key] if instance.target else []),
        ]
        with about("output.trajectories"):
            require_known("compartment or definition", trajectories, along_time)
        with about("output.summaries"):
            if verb == "control":
                require_known("summary", summaries, single, owner="control job")
            require_known("summary", summaries, [*single, *others])
        names = [*trajectories, *(name for name in summaries if name in single)]
        analysed = tuple(name for name in summaries if name not in single)
        with about("output"):
            options = AnalysisOptions(spec.output.r0_at, spec.output.bifurcation_along).check(
                analysed
            )
        integrated = tuple(offered[name] for name in names if name not in controlled)
        return cls(integrated, analysed, digits, options)


def _explain_absent(name: str, instance: ModelInstance, offered: dict[str, Output]) -> None:
    axes = instance.system.axes
    if name in axes and doubled(axes[name]):
        raise InputError(
            f"output: {name} is a matrix; define a part of it, or a sum, and list that"
        )
    if name == RT and name not in offered and name not in axes:
        raise InputError(
            "output: rt needs a model that says which compartments are `infected`, and which "
            "flows are new `infections`"
        )
