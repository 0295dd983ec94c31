"""What all the solvers share: diffrax's interfaces for a block of runs, and step size control.

- A **block** is several runs side by side. Its state has the shape (rows, runs).
- A **stepper** is a numerical method, as a diffrax solver whose `args` are a `Block`.
- A **wrapper** is a solver that adds one thing to the solver within it.
- A **supervisor** is the wrapper that turns the stepper's estimate of each value's error into the
  one `StepError` that the **controller** needs to choose the block's next step size.
- The **span** is the interval of time that one solve covers.
"""
