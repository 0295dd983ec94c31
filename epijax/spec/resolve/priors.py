"""Reads a fit's [prior], and cuts the bounds under [free] to where the priors have mass.

[prior] and [free] are tables of the *spec*, the user's TOML file. [free] has the bounds of each
value to fit, by its *key*, such as `beta` or `initial.I`. With the bounds [0, 2] and a prior that
is uniform on [0.5, 3], the fit searches [0.5, 2].
"""

from collections.abc import Mapping

from epijax.errors import InputError, about, suggest
from epijax.probability.distributions import Distribution
from epijax.spec.schema.fit import free_bounds
from epijax.spec.schema.spec import Spec

_LEAST_MASS = 1e-12  # A prior with no more probability than this within the bounds is refused.


def read_priors(spec: Spec) -> dict[str, Distribution]:
    """Return the prior of each free key that has one.

    Raises:
        InputError: A prior is for a key that is not free, or has next to no mass within its bounds.
    """
    priors = {}
    for key, text in spec.prior.items():
        with about(f"prior.{key}"):
            if key not in spec.free:
                raise InputError(
                    f"only a value under [free] has a prior. {suggest(key, spec.free)}"
                )
            priors[key] = prior = Distribution.parse(text)
            low, high = free_bounds(spec.free[key])
            if not prior.mass_between(low, high) > _LEAST_MASS:
                raise InputError(
                    f"{text} has no mass within the bounds [{low:g}, {high:g}]; 95% of it lies "
                    f"from {prior.scipy.ppf(0.025):.4g} to {prior.scipy.ppf(0.975):.4g}"
                )
    return priors


def bounds_within_priors(
    spec: Spec, priors: Mapping[str, Distribution]
) -> dict[str, tuple[float, float]]:
    """Return the bounds of each free key, cut to the support of its prior if it has one."""
    bounds = {key: free_bounds(entry) for key, entry in spec.free.items()}
    for key, prior in priors.items():
        bounds[key] = max(bounds[key][0], prior.support[0]), min(bounds[key][1], prior.support[1])
    return bounds
