"""Run a spec on dask workers that are SLURM jobs. It needs the `slurm` extra.

This is a script to adapt. The scheduler runs here, so this process must last as long as the job:

python slurm/dask_jobqueue_sweep.py SPEC.toml RUN.zarr --jobs 8 --interface ib0
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import epijax

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spec")
    parser.add_argument("out", help="on a file system that the nodes share")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=4, help="for each job")
    parser.add_argument("--memory", default="4GB", help="for each job")
    parser.add_argument("--partition")
    parser.add_argument("--interface", help="the network that joins the nodes to this machine")
    arguments = parser.parse_args()

    cluster = SLURMCluster(
        queue=arguments.partition,
        cores=arguments.cores,
        processes=1,  # Threads share one compiled program.
        memory=arguments.memory,
        walltime="02:00:00",
        interface=arguments.interface,
        scheduler_options={"dashboard_address": None},
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=arguments.jobs)
        print(epijax.run(arguments.spec, arguments.out, client=client, progress=True))
