"""Where chunks are computed: on threads, on a dask cluster or under SLURM."""
