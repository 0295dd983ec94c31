"""The control job: one optimal control problem for each run of a design."""
