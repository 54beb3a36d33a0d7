"""Print the memory bandwidth and the dgemm rate of all the ranks that run this, working at once."""

import json
import os
import time

import numpy as np
from scipy.linalg import blas

comm = None
if {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"} & os.environ.keys():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD


def rate(amount, kernel):
    """The best of several rounds, since a limit is what the machine can do."""
    rates = []
    for _ in range(9):
        if comm:
            comm.Barrier()
        started = time.perf_counter()
        kernel()
        seconds = time.perf_counter() - started
        rates.append(amount * comm.size / max(comm.allgather(seconds)) if comm else amount / seconds)
    return max(rates)


tall, square = np.ones((500_001, 128), order="F"), np.ones((1500, 1500), order="F")
limits = {
    "bytes": rate(tall.nbytes, lambda: blas.dgemv(1.0, tall, tall[:, 0], trans=1)),
    "flops": rate(2 * len(square) ** 3, lambda: blas.dgemm(1.0, square, square)),
}
if not comm or comm.rank == 0:
    print(json.dumps(limits))
