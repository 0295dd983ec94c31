"""Integration of blocks of runs with diffrax. Mathematics only: no files, and no printing.

`integrate.py` is the entry point, and `loop.py` has the call of `diffrax.diffeqsolve`. These terms
are used throughout:

- A **run** is one solve of the model, with one set of values.
- A **block** is several runs side by side. Its state has the shape (rows, runs), with a row for
  each compartment in each stratum, such as I in one age group. The batch is inside the solve: all
  the runs of a block share each step, and a run that fails is frozen while the others go on.
- A **schedule** is a parameter that changes at times known in advance, which are its **edges**.
  Between two edges it is one smooth **piece**.
- A **switch** is a comparison or a rounding within the rates, such as `I > limit`. It **flips** at
  a time that the solve has to find.
- An **event** **fires** at listed times, or when its condition turns true. It moves people between
  compartments, or assigns new values to parameters.
- The **summaries** are the peaks and integrals of the continuous solution.
- The **span** is the interval of time that one solve covers. An **instant** is a step so short,
  about 1e-10 of the span, that a jump may lie within it. A **moment** is a time together with the
  few floats next to it, which differ from it only by rounding.
- The **rates** are the right-hand side of the model's equations.
- The **carry** is all that a solve needs in order to go on from where another stopped.

The solver that diffrax sees is a **stepper**, which is the numerical method itself, inside a stack
of **wrappers** that each add one thing. A block that has no need of a wrapper does not get it.
From the outside in:

    SwitchSolver      ends steps just before and just after each flip of a switch
    Supervisor        reduces the errors of all runs to one number, and drops the runs that fail
    FiniteGradients   keeps steps that overflowed out of reverse-mode gradients
    EdgeAtStart       reports an edge at the very start, so that its time has a derivative
    EventSolver       fires events, each run's at its own time
    Recorder          follows the schedules, and accumulates the summaries
    a stepper         from `ode/` or `caputo/`
"""
