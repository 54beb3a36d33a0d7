"""The keywords, the errors and the records of the Python calls."""

import os
import pickle
import signal
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support import dense_lyapunov, factored_residual, random_block, relative_error, stable
from threadpoolctl import threadpool_info

from distkrylov import ConvergenceError, InputError, Reason, solve_lyapunov, solve_sylvester
from distkrylov.runtime.machine import THREAD_VARIABLES
from distkrylov.state.budget import storage_vectors

A, C = stable(30), random_block(30, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((30, 29))}, "square"),
        ({"A": "a.mtx"}, "matrix of numbers"),
        ({"A": None}, "matrix of numbers"),
        ({"A": A * np.nan}, "A holds NaN"),
        ({"C": C[:29]}, "needs 30 rows"),
        ({"C": C.T}, "transposed"),
        ({"C": C[None]}, "two dimensions"),
        ({"C": C * np.inf}, "C holds NaN or infinity"),
        ({"C": [[1, 2], [3]]}, "rectangular"),
        ({"C": C * 1e-170}, "underflows"),
        ({"S": np.eye(3)}, "must be 2×2"),
        ({"S": [[1, 2], [3, 4]]}, "not Hermitian"),
        ({"E": sp.eye(29)}, "E is 29×29"),
        ({"method": "lanczos"}, "must be one of"),
        ({"norm": "max"}, "must be one of"),
        ({"tol": 0}, "positive"),
        ({"tol": float("nan")}, "positive"),
        ({"mem_max": 2.5}, "whole number"),
        ({"mem_max": 3}, "at least 4"),
        ({"mem_max": 7, "method": "eksm"}, "at least 8"),
        ({"max_restarts": -1}, "not negative"),
        ({"memmax": 9}, "did you mean 'mem_max'"),
        ({"callback": 3}, "callable"),
        ({"comm": "world"}, "communicator"),
        ({"method": "sksm", "checkpoint": "never-made"}, "cannot checkpoint"),
        ({"A": LinearOperator((30, 30), lambda x: -x), "trans": True}, "rmatvec"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        solve_lyapunov(**{"A": A, "C": C} | change)


def test_bad_sylvester_input():
    with pytest.raises(ValueError, match="same number"):
        solve_sylvester(A, A, C, C[:, :1])
    with pytest.raises(InputError, match="psd is for Lyapunov"):
        solve_sylvester(A, A, C, C, psd=True)
    with pytest.raises(InputError, match="factors"):
        solve_sylvester(A, A, C, C).psd_factor()


def test_a_budget_beyond_the_memory_is_refused_with_figures():
    n = 1_000_000
    with pytest.raises(InputError, match=r"need 8 TB .* is available"):
        solve_lyapunov(-sp.eye(n), np.ones(n), method="restarted", mem_max=n)


@pytest.mark.parametrize("form", [sp.csc_array, sp.coo_matrix, sp.lil_matrix, sp.dia_array, np.array])
def test_any_container_gives_the_same_answer(form):
    x = solve_lyapunov(form(A.toarray()), form(C), method="restarted")
    np.testing.assert_allclose(x.to_dense(), solve_lyapunov(A, C, method="restarted").to_dense(), atol=1e-12)


def test_a_matvec_gets_vectors_that_it_may_overwrite():
    diagonal = -np.linspace(1, 9, 500)

    def matvec(x):
        x *= diagonal
        return x

    x = solve_lyapunov(LinearOperator((500, 500), matvec, dtype=float), np.ones(500), tol=1e-10)
    np.testing.assert_allclose(x.to_dense(), -1 / np.add.outer(diagonal, diagonal), atol=1e-8)


def test_counters_match_the_products_made():
    columns = []
    big = stable(900)
    counting = LinearOperator(big.shape, big.dot, matmat=lambda X: columns.append(X.shape[1]) or big @ X, dtype=float)
    x = solve_lyapunov(counting, random_block(900, 2), method="restarted", mem_max=24)
    stats = x.stats
    assert sum(columns) == stats.a_matvecs + stats.norm_matvecs + stats.check_matvecs
    assert stats.a_calls == stats.iterations and stats.b_calls == 0
    assert sum(stats.phase_seconds.values()) == pytest.approx(stats.seconds)
    assert len(x.history.solution_ranks) == len(x.history.min_eigenvalues) == stats.restarts + 1


def test_callback_sees_every_iteration_and_can_stop():
    records = []
    x = solve_lyapunov(A, C, method="restarted", mem_max=12, check_every=1, callback=records.append)
    assert [record.iteration for record in records] == x.history.iterations == list(range(1, x.stats.iterations + 1))
    assert [record.residual for record in records] == x.history.residuals
    with pytest.raises(ConvergenceError) as failure:
        solve_lyapunov(A, C, method="restarted", callback=lambda record: record.iteration == 4)
    stopped = pickle.loads(pickle.dumps(failure.value)).solution
    assert (stopped.reason, stopped.stats.iterations) == (Reason.CALLBACK, 4)
    assert stopped.residual == pytest.approx(factored_residual(A, A.T, C, C, stopped))


def test_ctrl_c_keeps_the_best_solution_and_restores_the_handler():
    def interrupt(record):
        if record.iteration == 5:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    x = solve_lyapunov(A, C, method="restarted", callback=interrupt, check=False)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert x.reason is Reason.INTERRUPTED and x.residual < 0.1
    assert solve_lyapunov(A, C).converged


def test_one_blas_thread_unless_the_user_chose(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    outside, seen = threads(), []
    solve_lyapunov(A, C, callback=lambda _: seen.append(threads()))
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    solve_lyapunov(A, C, callback=lambda _: seen.append(threads()))
    assert seen == [{1}, outside] and threads() == outside


@pytest.mark.parametrize(("method", "mem_max"), [("restarted", 60), ("two-pass", 24), ("sksm", 120)])
def test_storage_formula(method, mem_max):
    n = 60_000
    big, block = stable(n, shift=0.5), random_block(n, 2)
    tracemalloc.start()
    x = solve_sylvester(big, big, block, block, method=method, mem_max=mem_max)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    width, rank = max(2, *x.history.residual_ranks), max(x.history.solution_ranks)
    adjoint_of_b = 12 * big.nnz + 4 * n
    assert 0.5 < (peak - adjoint_of_b) / (8 * n * 2 * storage_vectors(mem_max // 2, width, rank)) <= 1


def test_a_square_hermitian_block_gets_a_note_with_the_call_that_was_meant(comm):
    Q = C @ C.T
    x = solve_lyapunov(A, Q, comm=comm)
    assert "S=Q" in x.notes[-1] and relative_error(x.to_dense(), dense_lyapunov(A, Q)) < 1e-10
    meant = solve_lyapunov(A, np.eye(30), S=Q, comm=comm)
    assert relative_error(meant.to_dense(), dense_lyapunov(A, C)) < 1e-10
    assert not any("S=Q" in note for x in (meant, solve_lyapunov(A, np.triu(Q), comm=comm)) for note in x.notes)


def test_a_solution_is_an_array_to_numpy(comm):
    X = np.asarray(solve_lyapunov(A, C, comm=comm))
    assert X.shape == (30, 30) and relative_error(X, dense_lyapunov(A, C)) < 1e-10
