"""Every method, on both back ends, against dense solutions."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from support import (
    METHODS,
    can_factor,
    dense_lyapunov,
    dense_sylvester,
    factored_residual,
    mass,
    random_block,
    relative_error,
    second_difference,
    stable,
    star,
)

from distkrylov import ConvergenceError, InputError, Reason, solve_lyapunov, solve_sylvester

#: Small enough to force restarts, or just large enough for the methods that have none.
SHARE = {"auto": 60, "restarted": 24, "sksm": 90, "two-pass": 12, "eksm": 90, "restarted-eksm": 24, "adi": 24}


def options(method, comm, sides):
    inner = {} if can_factor(comm) else {"inner": "iterative"}
    return {"method": method, "mem_max": sides * SHARE[method] + 30 * len(inner), "tol": 1e-9, "comm": comm} | inner


def check(x, expected, mem_max):
    assert x.converged and x.residual <= 1e-9
    assert relative_error(x.to_dense(), expected) < 5e-8
    assert 0 < x.stats.peak_vectors <= mem_max
    for factor in (x.left, x.right):
        np.testing.assert_allclose(star(factor) @ factor, np.eye(x.rank), atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_sylvester(comm, dtype, method):
    A, B = stable(120, dtype), stable(85, dtype, drift=-0.7)
    C, D = random_block(120, 2, dtype), random_block(85, 2, dtype, seed=1)
    x = solve_sylvester(A, B, C, D, **(chosen := options(method, comm, sides=2)))
    check(x, dense_sylvester(A, B, C, D), chosen["mem_max"])
    assert x.residual == pytest.approx(factored_residual(A, B, C, D, x), rel=1e-3)
    assert x.method == method or method == "auto"


@pytest.mark.parametrize("variant", ["hermitian", "indefinite", "mass", "transposed"])
@pytest.mark.parametrize("method", METHODS)
def test_lyapunov(comm, dtype, method, variant):
    A, C = stable(110, dtype, drift=0.0 if variant == "hermitian" else 0.5), random_block(110, 2, dtype)
    twist = 1j if dtype is complex else 1
    equation = {
        "hermitian": {},
        "indefinite": {"S": np.array([[1, 2 * twist], [2 * np.conj(twist), -1]])},
        "mass": {"E": mass(110, dtype)},
        "transposed": {"E": mass(110, dtype), "trans": True},
    }[variant]
    x = solve_lyapunov(A, C, **equation, **(chosen := options(method, comm, sides=1)))
    check(x, dense_lyapunov(A, C, **equation), chosen["mem_max"])
    assert x.right is x.left


@pytest.mark.parametrize("method", METHODS)
def test_spectral_norm(method):
    A, B, C, D = stable(120), stable(85), random_block(120, 3), random_block(85, 3)
    x = solve_sylvester(A, B, C, D, method=method, norm="2", mem_max=160)
    X = x.to_dense()
    assert la.norm(A @ X + X @ B + C @ D.T, 2) / la.norm(C @ D.T, 2) == pytest.approx(x.residual, rel=1e-4)
    assert x.residual <= 1e-6


@pytest.mark.parametrize(("inner", "pc"), [("iterative", "none"), ("iterative", "ilu"), ("ksp", "jacobi")])
@pytest.mark.parametrize("drift", [0.0, 1.3], ids=["cg", "gmres"])
@pytest.mark.parametrize("method", ["eksm", "adi"])
def test_iterative_inner_solvers_count_their_products_and_vectors(comm, dtype, method, drift, inner, pc):
    A, C = stable(60, dtype, drift, shift=2.0), random_block(60, 2, dtype)
    chosen = {"method": method, "inner": inner, "pc": pc, "mem_max": 150, "tol": 1e-9, "comm": comm}
    if inner == "ksp" and comm is None:
        with pytest.raises(InputError, match="needs PETSc"):
            solve_lyapunov(A, C, **chosen)
        return
    x = solve_lyapunov(A, C, **chosen)
    check(x, dense_lyapunov(A, C), 150)
    assert x.stats.factorizations == 0
    assert x.stats.a_calls > x.stats.inner_solves > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("with_mass", [False, True])
def test_matrix_free(method, with_mass):
    A, C, E = stable(450, drift=1.2, shift=1.0), random_block(450, 1), mass(450) if with_mass else None
    free = aslinearoperator(E) if with_mass else None
    x = solve_lyapunov(aslinearoperator(A), C, E=free, trans=True, method=method, tol=1e-9, mem_max=150)
    check(x, solve_lyapunov(A, C, E=E, trans=True, method="sksm", tol=1e-11).to_dense(), 150)
    assert x.left.dtype == float


def test_block_cg_survives_a_residual_that_loses_rank():
    A = -sp.diags(np.linspace(1, 50, 200), format="csr")
    C = np.c_[np.eye(200)[:, :2].sum(axis=1), np.ones(200), np.ones(200) + 1e-9 * np.arange(200)]
    x = solve_lyapunov(A, C, method="eksm", inner="iterative", tol=1e-9)
    check(x, dense_lyapunov(A, C), x.settings["mem_max"])


def test_restarted_eksm_converges_under_a_budget_that_stops_eksm(comm):
    A, C = second_difference(400), random_block(400, 2)
    chosen = {"mem_max": 40, "comm": comm}
    if not can_factor(comm):
        pytest.skip("this PETSc has no parallel direct solver")
    with pytest.raises(ConvergenceError, match="raise mem_max") as failure:
        solve_lyapunov(A, C, method="eksm", **chosen)
    best, x = failure.value.solution, solve_lyapunov(A, C, method="restarted-eksm", **chosen)
    assert best.reason is Reason.MEM_MAX and 1e-6 < best.residual < 1
    assert best.residual == pytest.approx(factored_residual(A, A, C, C, best))
    assert factored_residual(A, A, C, C, x) <= 1e-6 and x.stats.restarts > 0 and x.stats.peak_vectors <= 40


def test_a_failed_inner_solve_is_a_reason(comm):
    A, C = sp.diags(-np.arange(30.0), format="csr"), np.ones(30)
    if not can_factor(comm):
        pytest.skip("this PETSc has no parallel direct solver")
    x = solve_sylvester(A, stable(30), C, C, method="eksm", inner="direct", check=False, comm=comm)
    assert x.reason is Reason.INNER_SOLVE and x.residual == pytest.approx(1)


def test_adi_keeps_real_data_real_with_complex_shifts(comm):
    A = sp.block_diag([[[-1.0, w], [-w, -1.0]] for w in np.linspace(5, 40, 12)], format="csr")
    B = -sp.diags(np.linspace(1, 9, 15), format="csr")
    C, D, chosen = random_block(24, 2), random_block(15, 2), options("adi", comm, sides=4)
    for x, expected in (
        (solve_lyapunov(A, C, **chosen), dense_lyapunov(A, C)),
        (solve_sylvester(A, B, C, D, **chosen), dense_sylvester(A, B, C, D)),
    ):
        assert relative_error(x.to_dense(), expected) < 1e-7
        assert comm is not None or x.left.dtype == float


def test_a_residual_too_wide_for_the_budget_is_deferred(comm):
    A, C = stable(200, shift=1.0), random_block(200, 4)
    x = solve_lyapunov(A, C, method="restarted", mem_max=9, comm=comm)
    assert factored_residual(A, A.T, C, C, x) <= 1e-6 and x.stats.peak_vectors <= 9


def test_two_pass_restarts_when_its_projected_equation_grows_too_large(monkeypatch):
    monkeypatch.setattr("distkrylov.krylov.windowed.MAX_PROJECTED", 30)
    A, C = stable(500, shift=0.02), random_block(500, 2)
    x = solve_lyapunov(A, C, method="two-pass", mem_max=18)
    assert factored_residual(A, A.T, C, C, x) <= 1e-6 and x.stats.restarts > 0 and x.stats.peak_vectors <= 18


@given(
    method=st.sampled_from(METHODS),
    n=st.integers(1, 40),
    m=st.integers(1, 40),
    s=st.integers(1, 5),
    dtype=st.sampled_from([float, complex]),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
)
def test_any_small_shape_and_scale(method, n, m, s, dtype, scale):
    A, B = (scale * (random_block(k, k, dtype, k) - 4 * k**0.5 * np.eye(k)) for k in (n, m))
    C, D = random_block(n, s, dtype) * scale, random_block(m, s, dtype, seed=1)
    x = solve_sylvester(A, B, C, D, method=method, tol=1e-10)
    assert relative_error(x.to_dense(), dense_sylvester(A, B, C, D)) < 1e-8
