"""The control job: one optimal control problem for each run (one set of values) of a design.

`job.py` is the entry. `build.py` makes the `problem`, `multistart.py` solves it from several starts
with the search of `bounded.py` or `lagrangian.py`, and `costates.py` checks the solution. The
compiled parts are `kernel.py` and `pontryagin.py`; the rest runs on the host, in NumPy.
"""
