"""Every call, argument and member that the release 5fa0071 made public."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import distkrylov

N = 30
A = sp.diags([1.2, -3.0, 0.8], [-1, 0, 1], (N, N), format="csr")
B = sp.diags([0.5, -2.0, 1.0], [-1, 0, 1], (20, 20), format="csr")
E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (N, N), format="csr")
C, D = (np.cos(np.outer(np.arange(rows), [1.0, 2.0])) for rows in (N, 20))
GRAMIAN = la.solve_continuous_lyapunov(A.toarray(), -C @ C.T)

COUNTERS = """iterations restarts a_calls a_matvecs b_calls b_matvecs norm_matvecs check_matvecs inner_solves
    factorizations peak_vectors reductions"""
OPTIONS = {
    "method": "restarted",
    "tol": 1e-8,
    "norm": "2",
    "mem_max": 40,
    "max_restarts": 50,
    "compress_tol": 1e-12,
    "psd": True,
    "inner": "iterative",
    "pc": "jacobi",
    "inner_tol": 1e-11,
    "check_every": 2,
    "checkpoint_every": 0.0,
    "max_time": 100.0,
    "check": False,
}


def close(X, expected):
    return la.norm(X - expected) <= 1e-5 * la.norm(expected)


def test_names():
    names = """solve_sylvester solve_lyapunov hankel_singular_values load_solution read_matrix Solution Reason Progress
        InputError ConvergenceError"""
    scope = {}
    exec("from distkrylov import *", scope)
    assert scope.keys() >= set(names.split()) <= set(dir(distkrylov))
    assert distkrylov.__version__[0].isdigit()


def test_solve_sylvester(comm):
    expected = la.solve_sylvester(A.toarray(), B.toarray(), -C @ D.T)
    assert close(distkrylov.solve_sylvester(A, B, C, D).to_dense(), expected)
    x = distkrylov.solve_sylvester(A=A, B=B, C=C, D=D, comm=comm)
    left, right = x.factors()
    assert close(x.left @ x.core @ x.right.conj().T, expected) and close(left @ right.conj().T, expected)


def test_solve_lyapunov(comm):
    S = np.diag([1.0, -2.0])
    for x in (
        distkrylov.solve_lyapunov(A, C, S, E, True),
        distkrylov.solve_lyapunov(A=A, C=C, S=[1, -2], E=E, trans=True, comm=comm),
    ):
        X = x.to_dense()
        assert x.right is x.left and close(A.T @ X @ E + E.T @ X @ A, -C @ S @ C.T)


def test_a_square_block_is_a_factor():
    X = distkrylov.solve_lyapunov(-np.eye(3), 2 * np.eye(3)).to_dense()
    assert close(X, 2 * np.eye(3))


@pytest.mark.parametrize("form", [sp.csc_array, lambda M: M.toarray(), aslinearoperator])
@pytest.mark.parametrize("method", ["auto", "restarted", "sksm", "two-pass", "eksm", "restarted-eksm", "adi"])
def test_methods_and_forms_of_input(method, form):
    assert close(distkrylov.solve_lyapunov(form(A), C, method=method).to_dense(), GRAMIAN)


@pytest.mark.mpi
def test_petsc_objects(world):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    b = PETSc.Vec().createMPI(N, comm=world)
    b.set(1)
    rows = A[slice(*b.getOwnershipRange())].astype(PETSc.ScalarType)
    mat = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data), comm=world)
    expected = la.solve_continuous_lyapunov(A.toarray(), -np.ones((N, N)))
    with distkrylov.solve_lyapunov(mat, b) as x:
        assert isinstance(x.left, SLEPc.BV) and close(x.to_dense(), expected)
    assert distkrylov.hankel_singular_values(mat, b, b)[0] > 0 and not x.left.handle
    mat.destroy()
    b.destroy()


def test_every_option(tmp_path):
    seen = []
    x = distkrylov.solve_lyapunov(A, C, checkpoint=tmp_path, callback=seen.append, **OPTIONS)
    assert x.converged and x.checkpointed and x.settings.items() >= OPTIONS.items()
    assert distkrylov.solve_lyapunov(A, C, checkpoint=tmp_path, **OPTIONS).resumed_from == x.stats.iterations
    assert distkrylov.solve_lyapunov(A, C, **dict.fromkeys(OPTIONS)).converged
    assert distkrylov.solve_lyapunov(A, C, method="eksm", inner="direct", norm="fro").stats.factorizations == 1
    first = seen[0]
    assert first == distkrylov.Progress("restarted", 1, 0, first.residual, 2, 0, first.seconds)
    assert (first.method, first.iteration, first.restarts) == ("restarted", 1, 0)
    assert (first.residual_rank, first.solution_rank) == (2, 0)


def test_members_of_a_solution():
    x = distkrylov.solve_lyapunov(A, C, method="restarted", mem_max=16)
    Z = x.psd_factor()
    assert isinstance(x, distkrylov.Solution) and close(Z @ Z.T, GRAMIAN)
    assert x.core.shape == (x.rank, x.rank) and close(x.left.T @ x.left, np.eye(x.rank))
    assert x.converged and x.reason is distkrylov.Reason.CONVERGED and x.method == "restarted"
    assert x.residual <= 1e-6 <= x.residual_bound and "converged" in x.message and isinstance(x.notes, list)
    assert x.resumed_from is None and x.checkpointed is False
    assert all(isinstance(getattr(x.stats, name), int) for name in COUNTERS.split())
    assert x.stats.seconds > 0 and x.stats.phase_seconds and x.stats.phase_flops and x.stats.phase_bytes
    history = x.history
    assert len(history.iterations) == len(history.residuals) > 0
    by_cycle = history.cycle_ends, history.residual_ranks, history.solution_ranks, history.min_eigenvalues
    assert set(map(len, by_cycle)) == {x.stats.restarts + 1}
    x.destroy()
    assert close(pickle.loads(pickle.dumps(x)).to_dense(), GRAMIAN)


def test_a_solution_put_together_by_hand(tmp_path):
    left = np.eye(3, 1)
    distkrylov.Solution(left, np.eye(1), left, distkrylov.Reason.CONVERGED, "own", 0.0, 0.0, "").save(path=tmp_path)
    assert close(distkrylov.load_solution(path=tmp_path).to_dense(), left @ left.T)


def test_reasons():
    values = """converged max_restarts mem_max stagnated rounding singular inner_solve indefinite callback interrupted
        time_limit"""
    assert all(getattr(distkrylov.Reason, value.upper()) == value for value in values.split())
    assert str(distkrylov.Reason.MEM_MAX) == "mem_max"


def test_errors():
    assert issubclass(distkrylov.InputError, ValueError) and issubclass(distkrylov.ConvergenceError, RuntimeError)
    for wrong in ({"tolerance": 1e-3}, {"tol": -1}, {"E": np.eye(2)}):
        with pytest.raises(distkrylov.InputError):
            distkrylov.solve_lyapunov(A, C, **wrong)
    with pytest.raises(distkrylov.ConvergenceError) as failure:
        distkrylov.solve_lyapunov(A, C, method="restarted", callback=lambda progress: True)
    assert failure.value.solution.reason is distkrylov.Reason.CALLBACK


@pytest.mark.parametrize("method", ["auto", "restarted", "two-pass", "eksm", "adi"])
def test_hankel_singular_values(comm, method):
    observability = la.solve_continuous_lyapunov(A.toarray().T, -C @ C.T)
    expected = np.sort(abs(la.eigvals(GRAMIAN @ observability)) ** 0.5)[::-1]
    values = distkrylov.hankel_singular_values(A=A, B=C, C=C.T, E=sp.eye(N), method=method, comm=comm)
    assert type(values) is np.ndarray and close(values[:6], expected[:6])
    assert close(distkrylov.hankel_singular_values(A, 2 * C, C.T, 3 * sp.eye(N))[:6], 2 * expected[:6])


def test_options_of_hankel_singular_values(tmp_path):
    seen = []
    assert len(distkrylov.hankel_singular_values(A, C, C.T, checkpoint=tmp_path, callback=seen.append, **OPTIONS))
    assert seen and (tmp_path / "controllability").is_dir() and (tmp_path / "observability").is_dir()
    with pytest.raises(distkrylov.ConvergenceError) as failure:
        distkrylov.hankel_singular_values(A, C, C.T, method="adi", callback=lambda progress: True)
    assert failure.value.solution.reason is distkrylov.Reason.CALLBACK and failure.value.solution.left.shape[0] == N
    with pytest.raises(distkrylov.InputError):
        distkrylov.hankel_singular_values(-A, C, C.T)


def test_read_matrix(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "C": C})
    sparse = distkrylov.read_matrix(path=tmp_path / "a.mtx")
    assert isinstance(sparse, sp.csr_matrix) and close(sparse.toarray(), A.toarray())
    assert close(distkrylov.read_matrix(f"{tmp_path}/m.mat:C"), C)


def test_pymor_solver():
    pytest.importorskip("pymor")
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    from distkrylov.pymor import Solver

    for solver in (Solver(), Solver(1e-7, "restarted", {"mem_max": 40}), Solver(tol=1e-7, method="adi", options={})):
        Z = solver.solve(LyapunovEquation.from_matrices(A, None, C)).to_numpy()
        assert close(Z @ Z.T, GRAMIAN)
    assert (Solver().tol, Solver().method, Solver().options) == (1e-8, "auto", {})
