"""The best estimate of a fit, and its confidence intervals."""
