"""Solve one Riccati or Stein equation, or the Lyapunov equation that it is set against, and print its figures.

Usage: regulator.py rail embedded|petsc|pymor FILE [TOL]
       regulator.py free lyapunov|riccati|stein|dlqr N     on a matrix-free -A of convdiff, under mpiexec
       regulator.py sampled stein|dlqr N STEP              on the heat model, by implicit Euler, under mpiexec
"""

import json
import sys
import time

import numpy as np
import scipy.linalg as la
from shells import Shell

import distkrylov
from distkrylov.problems.stencils import convection_diffusion_rows, wind_a
from distkrylov.runtime.machine import peak_resident_bytes

TOL = 1e-6


def riccati_residual(A, B, C, E, Z, core):
    R, gain = np.linalg.qr(np.c_[A.T @ Z, E.T @ Z, C.T], mode="r"), core @ Z.T @ B
    middle = np.block([[0 * core, core], [core, -gain @ gain.T]])
    return la.norm(R @ la.block_diag(middle, np.eye(len(C))) @ R.T) / la.norm(C @ C.T)


def rail(solver, path, tol=TOL):
    system = distkrylov.read_system(path)
    A, E = system.A.tocsc(), system.E.tocsc()
    B, C = (M.toarray() if hasattr(M, "toarray") else M for M in (system.B, system.C))
    comm = None
    if solver == "petsc":
        from mpi4py.MPI import COMM_SELF as comm
    if solver == "pymor":
        from pymor.core.logger import set_log_levels
        from pymor.solvers.matrix_equations.equations import RiccatiEquation
        from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

        set_log_levels({"pymor": "ERROR"})

    def solve(A, E, B, C):
        if solver == "pymor":
            equation = RiccatiEquation.from_matrices(A, E, B, C, trans=True)
            Z = RADIRiccatiSolver(radi_tol=float(tol)).solve(equation).to_numpy()
            return Z, np.eye(Z.shape[1])
        x = distkrylov.solve_riccati(A, B, C, E, tol=TOL, comm=comm)
        return x.left, x.core

    small = distkrylov.heat_model(8)
    solve(small.A.tocsc(), small.E.tocsc(), small.B, small.C)  # so that no imports are timed
    started = time.perf_counter()
    Z, core = solve(A, E, B, C)
    figures = {"seconds": time.perf_counter() - started, "peak_rss_bytes": peak_resident_bytes(), "rank": len(core)}
    print(json.dumps(figures | {"residual": riccati_residual(A, B, C, E, Z, core)}))


def free(kind, n):
    from mpi4py import MPI
    from petsc4py import PETSc

    comm, size = MPI.COMM_WORLD, int(n) ** 3
    start, stop = (size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows, own = -convection_diffusion_rows(int(n), wind_a, start, stop), (stop - start, size)
    mat = PETSc.Mat().createAIJ((own, own), csr=(rows.indptr, rows.indices, rows.data))
    if kind in ("stein", "dlqr"):
        mat.scale(1 / mat.norm(PETSc.NormType.NORM_1))
        mat.shift(1.0)
    A = PETSc.Mat().createPython((own, own), Shell(mat))
    A.setUp()
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((size, 2)), rng.standard_normal((size, 3))
    C /= la.norm(C.T @ C) ** 0.5
    options = {"method": "restarted", "mem_max": 162, "tol": TOL}
    if kind in ("riccati", "dlqr"):
        x = distkrylov.solve_riccati(A, B, C.T, dt=kind == "dlqr" or None, **options)
    else:
        x = getattr(distkrylov, f"solve_{kind}")(A, C, trans=True, **options)
    report(x, comm)


def sampled(kind, n, step):
    from mpi4py.MPI import COMM_WORLD as comm

    heat, step = distkrylov.heat_model(int(n)), float(step)
    A, E = heat.E, heat.E - step * heat.A
    if kind == "dlqr":
        report(distkrylov.solve_riccati(A, step * heat.B, heat.C, E, dt=step, tol=TOL, comm=comm), comm)
    else:
        report(distkrylov.solve_stein(A, heat.C.T, E=E, trans=True, tol=TOL, comm=comm), comm)


def report(x, comm):
    memory = comm.allreduce(peak_resident_bytes())
    if not comm.rank:
        figures = {name: getattr(x.stats, name) for name in ("seconds", "iterations", "a_matvecs", "phase_seconds")}
        print(json.dumps(figures | {"peak_rss_bytes": memory, "rank": x.rank, "residual": x.residual}))
    x.destroy()


if __name__ == "__main__":
    {"rail": rail, "free": free, "sampled": sampled}[sys.argv[1]](*sys.argv[2:])
