"""R0, equilibria, stability and sensitivity, from the vector field alone.

Mathematics only: no files, no printing. Like the solvers, it works on blocks, with the runs on the
last axis. A model that changes over time is taken as it is at t = 0.
"""
