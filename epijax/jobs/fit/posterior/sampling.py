"""The arguments of the sampler's kernel, the compiled function in `hamiltonian.py`.

They are in a file of their own so that a fit whose compiled program is cached need not import
BlackJAX. One call of the kernel is a *segment*: up to `SEGMENT_TRANSITIONS` transitions of every
chain.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from epijax.engine.job import Arrays
from epijax.expressions.strata import Value
from epijax.jobs.fit.posterior.logits import Logits
from epijax.jobs.fit.problem import FitProblem
from epijax.pytree import pytree

CHAINS = 16
"""The number of chains. The model is integrated for all of them side by side."""

SEGMENT_TRANSITIONS = 64
"""The most transitions in one call of the kernel."""


@pytree
class SamplingProblem:
    """What is the same for all chains and segments.

    Attributes:
        fit: The model, the data, the bounds and the priors.
        logits: The map from a chain's unbounded position to the bounded free values.
        has_fallback: Indexed by status: whether another solver takes over a chain whose integration
            ends with that status. For example, the implicit solver takes over from STIFF.
    """

    fit: FitProblem
    logits: Logits
    has_fallback: np.ndarray


class SegmentInputs(NamedTuple):
    """What a chain needs for one segment. Each array may have a first axis of chains.

    Attributes:
        position: Where the chain starts, in the unbounded coordinates of `Logits`.
        key: The raw data of its JAX random key: two uint32.
        covariance_root: A square root of the covariance that the posterior is thought to have.
        step_size: The leapfrog step, in standard deviations of that covariance.
        target_acceptance: The rate of acceptance that the step size adapts to, or 0 to keep it.
        leapfrog_steps: The number of steps in each transition, padded with zeros.
    """

    position: Value
    key: Value
    covariance_root: Value
    step_size: Value
    target_acceptance: Value
    leapfrog_steps: Value

    def as_run_values(self) -> Arrays:
        """Return the inputs as a dict of arrays, such as `chain.position`, with chains on axis 0.

        `position` and `key` must have that axis already. The other fields are shared by all chains,
        and `leapfrog_steps` is padded here.
        """

        def for_each_chain(shared: Value) -> np.ndarray:
            """Repeat a value along a new first axis of chains."""
            return np.broadcast_to(shared, (len(self.key), *np.shape(shared)))

        padding = SEGMENT_TRANSITIONS - len(self.leapfrog_steps)
        each = self._replace(
            covariance_root=for_each_chain(self.covariance_root),
            step_size=for_each_chain(self.step_size),
            target_acceptance=for_each_chain(self.target_acceptance),
            leapfrog_steps=for_each_chain(np.pad(self.leapfrog_steps, (0, padding))),
        )
        return dict(zip(_KEYS, each, strict=True))

    @classmethod
    def split_from(cls, values: Mapping[str, Value]) -> tuple[Self, dict[str, Value]]:
        """Undo `as_run_values` within the kernel: return the inputs, and the rest of `values`."""
        others = {key: value for key, value in values.items() if key not in _KEYS}
        return cls(*(values[key] for key in _KEYS)), others


_KEYS = tuple(f"chain.{name}" for name in SegmentInputs._fields)
