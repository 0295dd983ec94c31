"""Probability distributions: priors, sampled ranges and the noise of observations."""
