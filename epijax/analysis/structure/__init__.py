"""Which compartments are infected, and which act on which, for all the runs of a job."""
