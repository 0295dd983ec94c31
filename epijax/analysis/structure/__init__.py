"""Which compartments are infected, and which act on which, found once for all the runs of a job.

A *row* of the state is a compartment, or one stratum of it. `Links` records which rows act on
which. `flow_links.py` reads the links from a model's flows, and `field_links.py` finds them by
probing a model that is a Python function. `infection.py` draws the conclusions that the analyses
need: the sources of infection, the strains and the conserved totals.
"""
