"""From a spec's `subject_to` and `finally` to what the solver measures of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about
from epijax.expressions.expression import Operation, quote
from epijax.expressions.formula import Formula, doubled
from epijax.jobs.preparation import Prepared
from epijax.model.outputs import RT, Output
from epijax.model.roles import Role
from epijax.spec.schema.inequality import Inequality

LEVEL = 2.0
"""The load of a limit that is just met. The solver's tolerance is relative, so it is not 0."""

WINDOW_FLAGS = "window flags"
"""The name of a schedule with a flag for each window of time, which is 1 during that window."""


@dataclass(frozen=True)
class Limit:
    """`sign * value <= sign * bound`, at all times or else at the end.

    Attributes:
        entry: Like `limit_0` or `finally_1`. The links of a chain share it.
        suffix: Tells those apart.
        direct: Whether it answers at once to a control, and not only through the compartments.
        windows: If not 0, a limit at all times is held by its peak in each of so many
            windows of time, and not at the saved times.
    """

    entry: str
    suffix: str
    always: bool
    direct: bool
    sign: int
    value: Formula
    bound: Formula
    text: str = field(compare=False)
    windows: int = 0

    def name(self, part: str) -> str:
        return f"{self.entry}_{part}{self.suffix}"

    def key(self, part: str) -> str:
        """A name that no user can have given."""
        return f"{part} of {self.entry}{self.suffix}"

    @property
    def load(self) -> Formula:
        """`LEVEL`, plus the excess as a share of the bound. That counts as at least a `floor`."""
        over, under = (self.value, self.bound)[:: self.sign]
        excess = (*over.program, *under.program, Operation("subtract", 2))
        size = (*self.bound.then("abs").program, self.key("floor"), Operation("maximum", 2))
        program = (*excess, *size, Operation("divide", 2), LEVEL, Operation("add", 2))
        return Formula(program, self.value.axes)

    @property
    def sides(self) -> list[Output]:
        kind, pairs = self._kind, [("value", self.value), ("bound", self.bound)]
        return [Output(self.name(part), kind, formula) for part, formula in pairs]

    @property
    def loads(self) -> list[Output]:
        """At the saved times or in the windows, and at its peak; or else at the end."""
        kinds, frozen = ("peak", "peak_time") * self.always, self.load.then("frozen")
        peaks = [Output(self.key(kind), kind, frozen) for kind in kinds]
        if not self.windows:
            return [Output(self.key("load"), self._kind, self.load), *peaks]
        return peaks + [
            Output(key, kind, self._load_in(window))
            for kind in kinds
            for window, key in enumerate(self.window_keys(kind))
        ]

    def window_keys(self, kind: str) -> list[str]:
        """Return the names of the outputs with each window's "peak" or "peak_time"."""
        return [self.key(f"{kind} in window {window}") for window in range(self.windows)]

    def _load_in(self, window: int) -> Formula:
        """Return the formula that is the load during one window, and 0 outside it."""
        flag = (WINDOW_FLAGS, Operation("take", 1, (0, window)))
        return Formula((*self.load.program, *flag, Operation("multiply", 2)), self.value.axes)

    @property
    def _kind(self) -> str:
        return "value" if self.always else "final"


def limits_of(prepared: Prepared, problem: Problem) -> tuple[Problem, tuple[Limit, ...]]:
    """The limits, and the problem with their numbers."""
    setup, limits = prepared.setup, []
    assert setup.spec.objective is not None
    for (key, index), text in setup.spec.objective.limits.items():
        place, always = f"objective.{key}[{index}]", key == "subject_to"
        inequality, entry = Inequality.parse(text), f"{'limit' if always else key}_{index}"
        sides = [setup.formulas[own] for own in inequality.placed(place)]
        with about(place):
            if not always:
                for side in sides:
                    require_constant_controls(prepared, side, "limit belongs in subject_to")
            for link, (sign, pair) in enumerate(_links(prepared, sides, inequality.signs), 1):
                problem, (value, bound) = problem.reading(pair)
                suffix = f"_{link}" if link > 1 else ""
                direct = _answers_at_once(prepared, pair)
                limits.append(Limit(entry, suffix, always, direct, sign, value, bound, text))
    return problem, tuple(limits)


def require_constant_controls(prepared: Prepared, formula: Formula, remedy: str) -> None:
    """Refuse a formula that reads a control which is a function of time."""
    for key in _controls_over_time(prepared, [formula]):
        raise InputError(
            f"{key} is a function of time, so its {remedy}; or give it constant = true"
        )


def _controls_over_time(prepared: Prepared, formulas: list[Formula]) -> list[str]:
    """Those that the formulas read, directly or through definitions."""
    reads = prepared.equations.reads(formulas, field=False)
    return [
        key for key in prepared.setup.spec.control if key in reads and prepared.roles[key].moves
    ]


def _answers_at_once(prepared: Prepared, sides: list[Formula]) -> bool:
    """Whether a limit answers to a control directly, and not only through the compartments."""
    reads_rt = RT in prepared.equations.reads(sides, field=False)
    is_rt = reads_rt and RT not in prepared.setup.system.axes
    return is_rt or bool(_controls_over_time(prepared, sides))


def _links(
    prepared: Prepared, sides: list[Formula], signs: list[int]
) -> Iterator[tuple[int, list[Formula]]]:
    """Each comparison's sign, and its value and bound, spread over the strata of both."""
    strata = prepared.setup.system.strata

    def freedom(side: Formula) -> int:
        """2 if it follows the state or an event, 1 if only the controls, and 0 if neither."""
        role = prepared.roles.of(side.names)
        return 2 if role & (Role.STATE | Role.EVENT) else int(Role.CONTROL in role)

    for index, sign in enumerate(signs):
        pair = sides[index : index + 2]
        left, right = map(freedom, pair)
        if not (left or right):
            raise InputError(
                f"neither {quote(pair[0].text)} nor {quote(pair[1].text)} follows a compartment "
                "or a control, so no control can affect this limit"
            )
        if doubled(axes := strata.union(side.axes for side in pair)):
            raise InputError("it compares a matrix; limit a part of it, or a sum")
        turn = -1 if right > left or (right == left and index + 1 < len(signs)) else 1
        yield sign * turn, [side.spread(axes, strata) for side in pair[::turn]]
