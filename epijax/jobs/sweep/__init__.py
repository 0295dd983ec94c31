"""The sweep job: integrate or analyse every run of a design."""
