"""Probability distributions, with one class for each family.

`distributions` has those of priors and sampled ranges, and `noise` those of observations. Nothing
here imports JAX or SciPy until it is used, so a spec can be checked quickly. A function that must
also run inside a compiled program takes `xp`, which is either `numpy` or `jax.numpy`.
"""
