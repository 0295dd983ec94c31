"""Solvers for D^order y = f(t, y), with Caputo's derivative and an order for each run.

All but `Grunwald` work on the equivalent integral equation y(t) = y(0) + integral of
K(t - s) f(s, y(s)) ds, with the **kernel** K(u) = u^(order - 1) / Gamma(order).

- The **rates** are f, which below order 1 is not dy/dt.
- The **history** is what a solver keeps of its past steps in order to take that integral. It is
  **complete** if it gives the exact sum, and **compressed** if K is replaced by a sum of
  exponentials, each of which needs only one number for each value of the state.
- A **block** is several runs side by side, with a state of the shape (rows, runs).

`verified.py` is the entry point. It solves with one of the steppers (`trapezoid.py`, `pece.py` or
`grunwald.py`), and checks the result against a finer or a coarser solve.
"""
