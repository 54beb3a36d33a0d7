"""Solve one Lyapunov equation with one solver, and print the time of the call and the true residual.

Usage: contestant.py SOLVER PROBLEM TOL [BASIS_SIZE]. PROBLEM is laplace-N, convdiff-N, shuffled-N (convdiff
with its rows in random order) or a system's file.
"""

import json
import sys
import time

import numpy as np
import scipy.linalg as la

import distkrylov
from distkrylov.problems.stencils import convection_diffusion_rows, laplacian_rows, wind_a
from distkrylov.runtime.machine import peak_resident_bytes


def equation(name):
    kind, _, size = name.rpartition("-")
    if kind == "laplace":
        A, E = laplacian_rows(int(size), 0, int(size) ** 2), None
    elif kind in ("convdiff", "shuffled"):
        A, E = -convection_diffusion_rows(int(size), wind_a, 0, int(size) ** 3), None
    else:
        system = distkrylov.read_system(name)
        A, E, C = system.A, system.E, system.B
    if E is None:
        C = np.random.default_rng(0).standard_normal((A.shape[0], 3))
    if kind == "shuffled":
        order = np.random.default_rng(1).permutation(len(C))
        A, C = A[order][:, order].sorted_indices(), C[order]
    C = C.toarray() if hasattr(C, "toarray") else C
    return A, E, C / la.norm(C.T @ C) ** 0.5


def petsc_objects(A, E, C):
    from petsc4py import PETSc

    A, E = (None if M is None else PETSc.Mat().createAIJ(M.shape, csr=(M.indptr, M.indices, M.data)) for M in (A, E))
    return A, E, PETSc.Mat().createDense(C.shape, array=np.asfortranarray(C))


# Each of these prepares its input, and returns the call to time and a function from its result to (Z, core).


def embedded(A, E, C, tol):
    return lambda: distkrylov.solve_lyapunov(A, C, E=E, tol=tol), lambda x: (x.left, x.core)


def petsc(A, E, C, tol):
    from distkrylov.backends.petsc.views import local_rows

    A, E, C = petsc_objects(A, E, C)
    return lambda: distkrylov.solve_lyapunov(A, C, E=E, tol=tol), lambda x: (local_rows(x.left), x.core)


def world(A, E, C, tol):
    """SciPy input on all ranks."""
    from mpi4py import MPI

    return lambda: distkrylov.solve_lyapunov(A, C, E=E, tol=tol, comm=MPI.COMM_WORLD), lambda x: (x.left, x.core)


def pymor(A, E, C, tol):
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    problem = LyapunovEquation.from_matrices(A.tocsc(), None if E is None else E.tocsc(), C)
    return lambda: ADILyapunovSolver(adi_tol=tol).solve(problem), lambda Z: (Z.to_numpy(), np.eye(len(Z)))


def lme(A, E, C, tol, basis_size=30):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    A, _, C = petsc_objects(A, E, C)

    def call():
        solver = SLEPc.LME().create()
        solver.setProblemType(SLEPc.LME.ProblemType.LYAPUNOV)
        solver.setCoefficients(A)
        solver.setRHS(PETSc.Mat().createLRC(None, C, None, None))
        solver.setTolerances(tol, 1000)
        solver.setDimensions(int(basis_size))
        solver.solve()
        return solver

    def factors(solver):
        Z = solver.getSolution().getLRCMats()[1].getDenseArray()
        return Z, np.eye(Z.shape[1])

    return call, factors


def true_residual(A, E, C, Z, core):
    """By plain Householder QR of row blocks, the same for every solver."""
    if Z.shape[1] > 300 and np.array_equal(core, np.eye(len(core))):  # drop what is rounding error in Z Z*
        squares, directions = la.eigh(Z.T @ Z)
        Z = Z @ directions[:, squares > 1e-15 * squares[-1]]
        core = np.eye(Z.shape[1])
    R, Z = np.empty((0, 2 * Z.shape[1] + C.shape[1])), np.ascontiguousarray(Z)
    for start in range(0, len(Z), 20_000):
        rows = slice(start, start + 20_000)
        R = np.linalg.qr(np.r_[R, np.c_[A[rows] @ Z, Z[rows] if E is None else E[rows] @ Z, C[rows]]], mode="r")
    return la.norm(R @ la.block_diag(np.kron([[0, 1], [1, 0]], core), np.eye(C.shape[1])) @ R.T)


def main(solver, problem, *settings):
    prepare = {"embedded": embedded, "petsc": petsc, "world": world, "pymor": pymor, "lme": lme}[solver]
    prepare(*equation("laplace-24"), 1e-3)[0]()  # so that no solver's imports are timed
    matrices = equation(problem)
    call, factors = prepare(*matrices, *map(float, settings))
    started = time.perf_counter()
    result = call()
    seconds, memory = time.perf_counter() - started, peak_resident_bytes()
    if solver == "world" and sys.modules["mpi4py.MPI"].COMM_WORLD.rank:
        return
    Z, core = factors(result)
    residual, method = true_residual(*matrices, Z, core), getattr(result, "method", None)
    print(
        json.dumps(
            {"seconds": seconds, "peak_rss_bytes": memory, "rank": len(core), "residual": residual, "method": method}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
