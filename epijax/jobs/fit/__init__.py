"""The fit job: estimates, with their uncertainty, for each run of a design."""
