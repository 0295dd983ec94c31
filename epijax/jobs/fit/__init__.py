"""Fitting: finds the values of the free parameters that best explain the data.

`job.py` is the entry point. It calls `estimate/` for the best values and their confidence
intervals, and then `posterior/` if posterior draws are asked for. Both use `fitting.py`, which
prepares the user's model and data for the compiled code in `kernel.py` and `objective.py`.
`variables.py` names the results.
"""
