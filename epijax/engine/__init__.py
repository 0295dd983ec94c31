"""Running any job over many sets of values, and storing the results. It knows no epidemiology.

A *run* is one set of values, and the *design* says which runs there are. A *job* maps runs to named
arrays. A *plan* is a job on a design, cut into *chunks* of runs. `launch.py` hands the chunks to an
*executor*, which computes them and writes them to a *sink*: arrays in memory, or a zarr *store*.
"""
