"""The control job: solves one optimal control problem for each *run* (one set of model values).

Start reading at `job.py`. `build.py` turns the user's spec (the description of the model and the
task) into the `ControlProblem` of `problem.py`. `multistart.py` solves that problem from several
starting points, with `lagrangian.py` if the state is constrained and `bounded.py` if not.
`costates.py` checks the solution. The compiled parts are `kernel.py` and `pontryagin.py`; the
searches around them run on the host, in NumPy.
"""
