"""Sylvester equations with mass matrices, and Stein equations, against dense solutions."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import neumann, unit
from scipy.sparse.linalg import aslinearoperator
from support import (
    METHODS,
    dense,
    dense_sylvester,
    mass,
    need_direct_solver,
    need_multigrid,
    random_block,
    relative_error,
    stable,
    star,
)

from distkrylov import InputError, Reason, heat_model, solve_lyapunov, solve_stein, solve_sylvester


def budget(method):
    """One that makes the restarted methods restart, and keeps auto from a dense solve of 110 rows."""
    return {"restarted": 48, "restarted-eksm": 48, "auto": 100}.get(method)


def dense_stein(A, C, S=None, E=None):
    E = np.eye(A.shape[0]) if E is None else dense(E)
    G = la.solve(E, C)
    return la.solve_discrete_lyapunov(la.solve(E, dense(A)), G @ (np.eye(C.shape[1]) if S is None else S) @ star(G))


def assert_solves_sylvester(A, B, E, F, dtype, **options):
    (n, _), (m, _) = A.shape, B.shape
    C, D = random_block(n, 2, dtype), random_block(m, 2, dtype, seed=1)
    x = solve_sylvester(A, B, C, D, E=E, F=F, tol=1e-9, **options)
    A, B, E, F = (np.eye(k) if M is None else M @ np.eye(k) for M, k in ((A, n), (B, m), (E, n), (F, m)))
    X, expected = x.to_dense(), dense_sylvester(la.solve(E, A), B @ la.inv(F), la.solve(E, C), la.solve(star(F), D))
    assert relative_error(X, expected) < 1e-7
    assert x.residual == pytest.approx(relative_error(-A @ X @ F - E @ X @ B, C @ star(D)), abs=1e-13)
    return x


@pytest.mark.parametrize("method", METHODS)
def test_sylvester_with_both_mass_matrices(comm, dtype, method):
    need_direct_solver(comm)
    A, B, E, F = stable(110, dtype), stable(45, dtype, drift=-0.2), mass(110, dtype), mass(45, dtype).T
    x = assert_solves_sylvester(A, B, E, F, dtype, method=method, mem_max=budget(method), comm=comm)
    assert x.method != "dense"


@pytest.mark.parametrize("given", ["E", "F", "EF"])
@pytest.mark.parametrize("method", ["auto", "two-pass"])
def test_either_mass_matrix_may_be_left_out(comm, dtype, given, method):
    E, F = (mass(n, dtype) if name in given else None for name, n in (("E", 30), ("F", 21)))
    x = assert_solves_sylvester(stable(30, dtype), stable(21, dtype), E, F, dtype, method=method, comm=comm)
    assert x.method == ("dense" if method == "auto" else method)


def test_matrix_free_mass_matrices():
    assert_solves_sylvester(*map(aslinearoperator, (stable(120), stable(40), mass(120), mass(40))), float)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"F": sp.eye(30)}, "F is 30×30, but B is 20×20"),
        ({"E": sp.eye(20)}, "E is 20×20, but A is 30×30"),
        ({"F": sp.diags(np.arange(20.0))}, "F is singular"),
        ({"F": np.full((20, 20), np.nan)}, "F holds NaN"),
    ],
)
def test_a_bad_mass_matrix_is_named(comm, change, message):
    with pytest.raises(InputError, match=message):
        solve_sylvester(stable(30), stable(20), np.ones(30), np.ones(20), comm=comm, **change)


@pytest.mark.parametrize(("method", "n"), [("auto", 40), *((method, 110) for method in METHODS)])
def test_stein_with_a_mass_matrix(comm, dtype, method, n):
    need_direct_solver(comm)
    E, C, S = mass(n, dtype), random_block(n, 2, dtype), np.diag([1.0, -0.5])
    A = sp.csr_matrix(E + 0.3 * stable(n, dtype))
    x = solve_stein(A, C, S, E, tol=1e-9, method=method, mem_max=budget(method), comm=comm)
    X = x.to_dense()
    assert relative_error(X, dense_stein(A, C, S, E)) < 1e-7 and (x.method == "dense") == (n == 40)
    assert x.residual == pytest.approx(relative_error(E @ X @ star(E) - A @ X @ star(A), C @ S @ star(C)), abs=1e-12)
    assert x.equation == "stein" and x.right is x.left


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_stein_with_a_diagonal_matrix_has_a_closed_form(method, sign):
    values, c = sign * np.linspace(0, 0.99, 420), np.ones(420)
    x = solve_stein(sp.diags(values), c, tol=1e-9, method=method)
    assert relative_error(x.to_dense(), 1 / (1 - np.outer(values, values))) < 1e-7


@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_transposed_and_matrix_free_stein(method):
    A, C = stable(110, complex) / 5.6, random_block(110, 2)
    x = solve_stein(aslinearoperator(A), C, trans=True, tol=1e-9, method=method)
    assert relative_error(x.to_dense(), dense_stein(star(A), C)) < 1e-7


def test_a_shift_register_has_a_singular_matrix(comm):
    x = solve_stein(sp.eye(450, k=1), unit(450, 4), method="restarted", comm=comm)
    assert relative_error(x.to_dense(), np.diag(np.arange(450) < 5) * 1.0) < 1e-12


def test_a_time_step_of_finite_elements_has_their_gramian(comm):
    need_multigrid(comm)
    model, step = heat_model(9), 1e-3
    A, E = model.E + step / 2 * model.A, model.E - step / 2 * model.A
    x = solve_stein(A, step**0.5 * model.B, E=E, method="adi", pc="multigrid", tol=1e-8, comm=comm)
    expected = solve_lyapunov(model.A, model.B, E=model.E, tol=1e-10)
    assert relative_error(x.to_dense(), expected.to_dense()) < 1e-6 and not x.stats.factorizations


@pytest.mark.parametrize("m", [6, 22])
def test_a_mode_on_the_unit_circle(m):
    A, n = sp.identity(m * m) + neumann(m) / 10, m * m
    assert solve_stein(A, unit(n, 1), check=False).reason is Reason.SINGULAR
    x = solve_stein(A, unit(n, 1) - unit(n, 7))
    assert abs(x.to_dense().sum()) < 1e-5 and any("not unique" in note for note in x.notes)


def test_a_continuous_matrix_is_named_as_the_likely_mistake():
    with pytest.raises(InputError, match="inside the unit circle"):
        solve_stein(stable(30), np.ones(30)).psd_factor()
    assert "dlyap" in solve_stein(stable(8) / 9, np.eye(8)).notes[-1]
