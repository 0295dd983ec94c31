"""Probability distributions, with one class for each family.

`distributions` is for priors and for sampling parameters, and `noise` is for observations. Nothing
here imports JAX or SciPy until it is used, so the user's input can be checked quickly. A function
that must also run inside a compiled program takes `xp`, which is either `numpy` or `jax.numpy`.
"""
