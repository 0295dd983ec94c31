"""Ordinary differential equations: explicit and stiff solvers with adaptive steps.

`adaptive.py` assembles a solve. It takes a **stepper**, which is the numerical method (`tsit5.py`,
`rodas.py`, or one of diffrax's own through `runwise.py`), and puts it under the **supervisor**
(`supervisor.py`), which measures each run's error and drops the runs that fail. All of them work
on a **block**: several runs side by side, with a state of the shape (rows, runs).
"""
