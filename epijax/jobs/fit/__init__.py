"""The fit job: for each run of a design, the free values that best explain the data.

`job.py` is the entry point. It calls `estimate/` for the best values and their confidence
intervals, and then `posterior/` if draws are asked for. Both use `fitting.py`, which prepares the
spec for the compiled code in `kernel.py` and `objective.py`. `variables.py` names the results.
"""
