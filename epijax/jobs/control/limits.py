"""Turns a control problem's inequalities into the formulas that the solver measures.

The *spec* (the user's description of the model and the task) lists inequalities under `subject_to`,
which must hold at all times, and under `finally`, which must hold at the end. Each string there is
an *entry*. A *limit* is one comparison, so the entry `0.3 <= S <= 0.9` makes two limits. In `I <=
capacity`, the *value* is the side that depends on the solution, I, and the *bound* is the other
side. The *excess* is (I - capacity) / |capacity|, which must be <= 0.

A `Formula` is a parsed expression, and an `Output` asks the solver for a formula's trajectory,
final value, peak or peak time. `build.py` calls `parse_limits`, and `constraints.py` lays the
measured excesses out as one vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from epijax.dynamics.problem import Problem
from epijax.errors import InputError, about
from epijax.expressions.expression import quote
from epijax.expressions.formula import Formula, doubled_strata
from epijax.jobs.preparation import PreparedSpec
from epijax.model.outputs import RT, Output
from epijax.model.roles import Role
from epijax.spec.schema.inequality import Inequality

OFFSET = 2.0
"""The solver measures the excess plus this, since a relative tolerance is too strict near 0."""

WINDOW_FLAGS = "window flags"
"""The name of a step function of time whose k-th element is 1 during window k, and else 0."""


@dataclass(frozen=True)
class Limit:
    """`sign * value <= sign * bound`, at all times if `always`, and otherwise at the end.

    Attributes:
        entry: Like `limit_0` or `finally_1`. Both comparisons of `a <= X <= b` share it.
        suffix: Tells a chain's comparisons apart: nothing for the first, and then `_2` and so on.
        always: True for the spec's `subject_to`, and false for its `finally`.
        direct: Whether the limit reads a time-varying control or Rt, and so can respond to a
            control at once, not only through the compartments.
        sign: 1 for an upper bound, and -1 for a lower bound.
        value: The side that depends on the solution.
        bound: The other side, broadcast to the same strata.
        text: The entry as the spec writes it.
        windows: If not 0, the time span is split into this many windows, and the limit is enforced
            on its maximum in each window instead of at fixed times.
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

    def key(self, part: str) -> str:
        """Return an internal name such as "peak of limit_0". Users' names cannot have spaces."""
        return f"{part} of {self.entry}{self.suffix}"

    def window_keys(self, kind: str) -> list[str]:
        """Return the names of the outputs with each window's "peak" or "peak_time"."""
        return [self.key(f"{kind} in window {window}") for window in range(self.windows)]

    @property
    def constraint(self) -> Formula:
        """The excess plus `OFFSET`.

        The excess is divided by max(|bound|, minimum scale), so that a bound near 0 does not divide
        by 0. The minimum scale is one of the run's values: see `violations.with_minimum_scales`.
        """
        over, under = (self.value, self.bound) if self.sign > 0 else (self.bound, self.value)
        scale = Formula.call("maximum", self.bound.then("abs"), self.key("minimum scale"))
        return replace((over - under) / scale + OFFSET, axes=self.value.axes)

    @property
    def side_outputs(self) -> list[Output]:
        """The outputs that report the value and the bound to the user, like `limit_0_value`."""
        return [
            Output(f"{self.entry}_{side}{self.suffix}", self._output_kind, formula)
            for side, formula in (("value", self.value), ("bound", self.bound))
        ]

    @property
    def constraint_outputs(self) -> list[Output]:
        """The outputs that measure the `constraint` wherever it is enforced.

        A limit at all times also has its peak over the whole span, and that peak's time. Those two
        are not differentiated.
        """
        kinds = ("peak", "peak_time") if self.always else ()
        peaks = [Output(self.key(kind), kind, self.constraint.then("frozen")) for kind in kinds]
        if not self.windows:
            return [Output(self.key("constraint"), self._output_kind, self.constraint), *peaks]
        return peaks + [
            Output(key, kind, self._constraint_in(window))
            for kind in kinds
            for window, key in enumerate(self.window_keys(kind))
        ]

    def _constraint_in(self, window: int) -> Formula:
        """Return the formula that is the `constraint` during one window, and 0 outside it."""
        return self.constraint * Formula.call("take", WINDOW_FLAGS, fixed=(0, window))

    @property
    def _output_kind(self) -> str:
        """The kind of `Output` for this limit: a trajectory ("value") or a final value."""
        return "value" if self.always else "final"


def parse_limits(prepared: PreparedSpec, problem: Problem) -> tuple[Problem, tuple[Limit, ...]]:
    """Return `problem` (the model and its values) extended for the limits, and the limits.

    Literal numbers, like the 0.05 of `I <= 0.05`, become fixed values of the problem, so that
    editing them does not recompile.
    """
    setup, limits = prepared.setup, []
    assert setup.spec.objective is not None
    for (key, index), text in setup.spec.objective.limits.items():
        place, always = f"objective.{key}[{index}]", key == "subject_to"
        inequality, entry = Inequality.parse(text), f"{'limit' if always else key}_{index}"
        sides = [setup.formulas[side_place] for side_place in inequality.placed(place)]
        with about(place):
            if not always:
                for side in sides:
                    require_constant_controls(prepared, side, "limit belongs in subject_to")
            comparisons = _comparisons(prepared, sides, inequality.signs)
            for number, (sign, pair) in enumerate(comparisons, 1):
                problem, (value, bound) = problem.with_numbers_of(pair)
                suffix = f"_{number}" if number > 1 else ""
                direct = _answers_at_once(prepared, pair)
                limits.append(Limit(entry, suffix, always, direct, sign, value, bound, text))
    return problem, tuple(limits)


def require_constant_controls(prepared: PreparedSpec, formula: Formula, remedy: str) -> None:
    """Raise `InputError` if a formula that is evaluated at the end reads a time-varying control.

    `remedy` completes the message, as in "cost belongs in running".
    """
    for key in _controls_over_time(prepared, [formula]):
        raise InputError(
            f"{key} is a function of time, so its {remedy}; or give it constant = true"
        )


def _controls_over_time(prepared: PreparedSpec, formulas: list[Formula]) -> list[str]:
    """Return the time-varying controls that the formulas read, also through the spec's [define]."""
    reads = prepared.equations.reads(formulas, field=False)
    return [
        key for key in prepared.setup.spec.control if key in reads and prepared.roles[key].moves
    ]


def _answers_at_once(prepared: PreparedSpec, sides: list[Formula]) -> bool:
    """Return whether a limit reads a time-varying control, or the reproduction number `rt`."""
    reads_rt = RT in prepared.equations.reads(sides, field=False)
    is_rt = reads_rt and RT not in prepared.setup.system.axes  # Or the model has its own `rt`.
    return is_rt or bool(_controls_over_time(prepared, sides))


def _comparisons(
    prepared: PreparedSpec, sides: list[Formula], signs: list[int]
) -> Iterator[tuple[int, list[Formula]]]:
    """Yield the sign and [value, bound] of each comparison in a chain, over the strata of both.

    `sides` are the expressions of an entry, and `signs` has 1 for each `<=` between them and -1 for
    each `>=`. The value is the side that depends more on the solution. In a tie the value is the
    left side of the last comparison and the right side of any other, which is the middle of `a <= X
    <= b`.
    """
    strata = prepared.setup.system.strata

    def dependence(side: Formula) -> int:
        """Return 2 if `side` depends on the state or an event, 1 if only on controls, else 0."""
        role = prepared.roles.of_names(side.names)
        return 2 if role & (Role.STATE | Role.EVENT) else int(Role.CONTROL in role)

    for index, sign in enumerate(signs):
        pair = sides[index : index + 2]
        left, right = map(dependence, pair)
        if not (left or right):
            raise InputError(
                f"neither {quote(pair[0].text)} nor {quote(pair[1].text)} follows a compartment "
                "or a control, so no control can affect this limit"
            )
        axes = strata.union(side.axes for side in pair)
        if doubled_strata(axes):
            raise InputError("it compares a matrix; limit a part of it, or a sum")
        value_is_on_right = right > left or (right == left and index + 1 < len(signs))
        order = -1 if value_is_on_right else 1
        yield sign * order, [side.spread(axes, strata) for side in pair[::order]]
