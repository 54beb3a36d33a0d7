"""Solve one equation with terms or over a horizon, or the plain one that it is set against, and print its figures.

Usage: further.py rail FILE WEIGHT              the bilinear rail, with each N times WEIGHT
       further.py reaction SHAPE SIZE           -div(a grad u) + c u = 1 on 8000 × 8000 points, with c up to about SIZE
       further.py boundary N WHERE WEIGHT       the heat model with a term on each heater, or on two faces
       further.py horizon FILE|N FIRST LAST     a regulator at 100 times; without FIRST and LAST, the algebraic one
"""

import json
import sys
import time

import numpy as np
import scipy.io
import scipy.sparse as sp

import distkrylov
from distkrylov.backends.caller_factors import whole
from distkrylov.problems import heat
from distkrylov.runtime.machine import peak_resident_bytes

SHAPES = {"smooth": lambda x: (1 + x * x) / 2, "wavy": lambda x: (1.1 + np.sin(7 * x)) / 2, "jump": lambda x: x > 0.5}


def timed(solve, comm=None):
    small = distkrylov.heat_model(9)  # so that no imports are timed
    distkrylov.solve_differential_riccati(small.A, small.B, small.C, 1, small.E, comm=comm)
    distkrylov.solve_riccati(small.A, small.B, small.C, small.E, comm=comm)
    started = time.perf_counter()
    x = solve()
    seconds, memory = time.perf_counter() - started, peak_resident_bytes()
    memory = comm.allreduce(memory) if comm else memory
    return x, {"seconds": seconds, "peak_rss_bytes": memory, "rank": x.rank, "residual": x.residual}


def rail(path, weight):
    m = scipy.io.loadmat(path)
    terms = [float(weight) * m[f"N{i}"] for i in range(6) if float(weight)]
    return timed(lambda: distkrylov.solve_lyapunov(m["A"], m["B"], E=m["E"], terms=terms, threads=1))[1]


def reaction(shape, size, n=8000):
    points, middles = np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)

    def axis(a, c):
        links = a(middles) * (n + 1) ** 2
        K = sp.diags([-links[1:-1], links[:-1] + links[1:], -links[1:-1]], [-1, 0, 1], format="csr")
        return K, sp.diags(a(points), format="csr"), sp.diags(1.0 * c, format="csr")

    (A, E, L), (B, F, R) = axis(lambda x: 1 + x, SHAPES[shape](points)), axis(np.exp, SHAPES[shape](1 - points))
    terms, ones = [(float(size) * L, R)] * bool(float(size)), np.ones(n)
    return timed(lambda: distkrylov.solve_sylvester(A, B, -ones, ones, E=E, F=F, terms=terms, threads=1))[1]


def distributed_heat(n):
    from mpi4py.MPI import COMM_WORLD as comm
    from petsc4py import PETSc

    rows = n, n**3 * comm.rank // comm.size, n**3 * (comm.rank + 1) // comm.size
    sizes = rows[2] - rows[1], n**3

    def matrix(M):
        if sp.issparse(M):
            return PETSc.Mat().createAIJ((sizes, sizes), csr=(M.indptr, M.indices, M.data), comm=comm)
        return PETSc.Mat().createDense((sizes, (None, M.shape[1])), array=np.asfortranarray(M), comm=comm)

    parts = heat.conduction_rows, heat.heater_rows, heat.sensor_rows, heat.mass_rows
    A, B, C, E = (matrix(part(*rows)) for part in parts)
    return comm, rows, matrix, (A, B, [C.getColumnVector(j) for j in range(2)], E)


def boundary(n, where, weight):
    """An input that sets the heat transfer there gives a term of the surface's mass."""
    comm, (n, start, stop), matrix, (A, B, _, E) = distributed_heat(int(n))
    own = np.arange(start, stop)
    faces = np.array([own % n == 0, own // n**2 == n - 1]) / (n - 1) ** 2
    areas = heat.heater_rows(n, start, stop).T if where == "heaters" else faces
    diagonals = [
        sp.csr_matrix((float(weight) * area, own, np.arange(len(own) + 1)), (len(own), n**3)) for area in areas
    ]
    terms = [matrix(N) for N in diagonals if float(weight)]
    figures = timed(lambda: distkrylov.solve_lyapunov(A, B, E=E, terms=terms), comm)[1]
    return figures if comm.rank == 0 else None


def horizon(model, *ends):
    if model.isdigit():
        comm, _, _, (A, B, C, E) = distributed_heat(int(model))
    else:
        system = distkrylov.read_system(model)
        comm, A, B, C, E = None, system.A, system.B, system.C, system.E
    if not ends:
        figures = timed(lambda: distkrylov.solve_riccati(A, B, C, E, threads=1), comm)[1]
    else:
        times = np.geomspace(*map(float, ends), 100)
        x, figures = timed(lambda: distkrylov.solve_differential_riccati(A, B, C, times, E, threads=1), comm)
        K, limit = (whole(y.feedback) for y in (x, distkrylov.solve_riccati(A, B, C, E, tol=1e-10)))
        figures |= {"error": x.error, "from_algebraic": np.linalg.norm(K - limit) / np.linalg.norm(limit)}
    return figures if not comm or comm.rank == 0 else None


if __name__ == "__main__":
    if figures := {f.__name__: f for f in (rail, reaction, boundary, horizon)}[sys.argv[1]](*sys.argv[2:]):
        print(json.dumps(figures))
