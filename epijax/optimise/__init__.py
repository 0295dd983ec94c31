"""Minimisation within bounds, of many problems side by side. It knows nothing of epidemics.

`descend` is the loop. It advances one of three minimisers: `lbfgs` (the default for control),
`marquardt` (the default for fits) or `optax_search` (any optimiser of optax, for either).
"""
