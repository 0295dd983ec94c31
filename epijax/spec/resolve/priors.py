"""A fit's priors, and the bounds that they leave."""

from epijax.errors import InputError, about, suggest
from epijax.probability.distributions import Distribution
from epijax.spec.schema.fit import free_bounds
from epijax.spec.schema.spec import Spec

_LEAST_MASS = 1e-12


def priors_of(spec: Spec) -> dict[str, Distribution]:
    priors = {}
    for key, text in spec.prior.items():
        with about(f"prior.{key}"):
            if key not in spec.free:
                raise InputError(
                    f"only a value under [free] has a prior. {suggest(key, spec.free)}"
                )
            priors[key] = Distribution.parse(text)
            law, (low, high) = priors[key].scipy, free_bounds(spec.free[key])
            if not max(law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high)) > _LEAST_MASS:
                raise InputError(
                    f"{text} has no mass within the bounds [{low:g}, {high:g}]; 95% of it lies "
                    f"from {law.ppf(0.025):.4g} to {law.ppf(0.975):.4g}"
                )
    return priors


def bounds_of(spec: Spec, priors: dict[str, Distribution]) -> dict[str, tuple[float, float]]:
    """The bounds under [free], cut to where each prior has mass."""
    bounds = {key: free_bounds(entry) for key, entry in spec.free.items()}
    for key, prior in priors.items():
        bounds[key] = max(bounds[key][0], prior.support[0]), min(bounds[key][1], prior.support[1])
    return bounds
