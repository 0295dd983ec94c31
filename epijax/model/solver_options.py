"""The user's choices about the solver, and the checks on them.

A model has *Caputo memory* if the `order` of its time derivative is below 1. Its derivative then
depends on its whole past, so it needs one of the `CAPUTO_METHODS`. The argument `memory` says
whether such a method is used. A *spec* is the user's TOML file.
"""

from dataclasses import dataclass
from typing import Literal

from epijax.errors import InputError, suggest
from epijax.model.system import MAX_DENSE

ODE_METHODS = (
    *("tsit5", "dopri5", "dopri8", "bosh3", "heun", "midpoint", "ralston"),
    *("rodas5p", "kvaerno3", "kvaerno4", "kvaerno5"),
)
CAPUTO_METHODS = ("pece", "fast", "grunwald")
METHODS = ("auto", *ODE_METHODS, *CAPUTO_METHODS)

# Relative tolerances.
DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-5}  # For ordinary equations.
CAPUTO_RTOL = 1e-3  # The default with Caputo memory.
FIXED_STEP_COUNT_RTOL = 1e-2  # The default if the user gives `steps`, or the method "grunwald".
TIGHTEST_RTOL = {"float64": 1e-14, "float32": 1e-6}  # The least that rounding leaves attainable.


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """The keys of a spec's [solver] table; see docs/solver.md. None means the default.

    Attributes:
        method: One of `METHODS`. With "auto", a method is chosen for each run.
        rtol: The relative tolerance.
        atol: The absolute tolerance.
        max_steps: The most steps that one run may take.
        dtmax: The largest step size.
        steps: The number of equal steps, for Caputo methods alone.
    """

    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    dtmax: float | None = None
    steps: int | None = None
    dtype: Literal["float64", "float32"] = "float64"

    def __post_init__(self) -> None:
        """Raise `InputError` for an unknown method, or for a number outside its range."""
        if self.method not in METHODS:
            raise InputError(f"unknown method {self.method!r}. {suggest(self.method, METHODS)}")
        tightest = TIGHTEST_RTOL[self.dtype]
        if self.rtol is not None and not tightest <= self.rtol <= 0.1:
            raise InputError(
                f"rtol = {self.rtol:g} must be from {tightest:g} to 0.1 in {self.dtype}"
            )
        if self.atol is not None and not self.atol >= 0:
            raise InputError(f"atol = {self.atol:g} must not be negative")
        if self.dtmax is not None and not self.dtmax > 0:
            raise InputError(f"dtmax = {self.dtmax:g} must be positive")
        for name, count in (("max_steps", self.max_steps), ("steps", self.steps)):
            if count is not None and not 1 <= count <= 10**9:
                raise InputError(f"{name} = {count} must be from 1 to 1e9")

    def needs_jacobian(self, *, memory: bool) -> bool:
        """Return whether the first method to be tried is implicit, and so forms a Jacobian."""
        if memory:
            return self.method == "grunwald" or not self.has_equal_steps
        return self.method.startswith(("rodas", "kvaerno"))

    def check_size(self, rows: int, *, memory: bool) -> None:
        """Raise `InputError` if a state of `rows` values is too large for the method's Jacobian."""
        if rows > MAX_DENSE and self.needs_jacobian(memory=memory):
            remedy = "give solver.steps" if memory else 'leave the method at "auto"'
            raise InputError(
                f"this method is implicit, which takes at most {MAX_DENSE:,} values in a run, not "
                f"{rows:,}; {remedy}"
            )

    @property
    def has_equal_steps(self) -> bool:
        """Whether the options ask for a Caputo method with steps of one size."""
        return self.steps is not None or self.method in ("pece", "grunwald")

    def uses_memory(self, order_may_differ_from_one: bool) -> bool:
        """Return whether a Caputo method is to be used: the order needs one, or `method` is one.

        Raises:
            InputError: An ODE method is named for a fractional order, or `steps` is given though no
                Caputo method is used.
        """
        if order_may_differ_from_one and self.method in ODE_METHODS:
            raise InputError(
                f"method {self.method!r} cannot solve an order below 1; "
                f"use auto, {', '.join(CAPUTO_METHODS)}"
            )
        memory = order_may_differ_from_one or self.method in CAPUTO_METHODS
        if self.steps is not None and not memory:
            raise InputError(
                "steps is for fractional orders; an ordinary model takes rtol or dtmax"
            )
        return memory
