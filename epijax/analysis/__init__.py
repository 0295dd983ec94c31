"""R0, equilibria, their stability and the bifurcation at R0 = 1, derived from a model's rates.

This is mathematics only: no files and no printing. A model that changes over time is taken as it is
at t = 0. The way in is the class `Analysis`. Beneath it:

- `structure/` finds, once for a job, which compartments are infected and which act on which.
- `autonomous.py` gives a model's rates at t = 0, its R0, and the test of stability.
- `equilibria/` finds the disease-free state and the endemic equilibria.
- `outputs/` turns R0 and the equilibria into the variables that a user gets.
- `calibration.py` goes the other way, from a given R0 to a parameter.
- `checks/` warns where a result may not mean what the user intended.

As in the solvers, a *run* is one set of a model's values, and a *block* of runs is computed
together. A state has the shape (rows, runs), with a *row* for each compartment, or for each label
of one that has strata.
"""
