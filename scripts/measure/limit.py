"""Print the memory bandwidth and the flop rate of all the ranks that run this, working at once."""

import json
import os
import time

import numpy as np
from scipy.linalg import blas

from distkrylov.kernels import library
from distkrylov.kernels.team import teamed
from distkrylov.linalg.tall import combine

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
with teamed(library.chosen(), threads=1):  # an OpenBLAS that does not know the processor is slower than our loops
    rows, coefficients = np.ones((2048, 96), order="F"), np.ones((96, 96))
    out = np.empty((2048, 96), order="F")
    own = rate(200 * len(rows) * coefficients.size, lambda: [combine([rows], coefficients, out) for _ in range(100)])
limits["flops"] = max(limits["flops"], own)
if not comm or comm.rank == 0:
    print(json.dumps(limits))
