"""A singular equation gets the solution of its integral, or the reason SINGULAR."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import neumann, unit
from scipy.sparse.linalg import aslinearoperator
from support import METHODS, need_direct_solver, relative_error, stable

from distkrylov import Reason, solve_lyapunov, solve_sylvester


def integral(A, B, C, D):
    """For symmetric A and B, from their eigenvectors, with nothing in the modes that cancel."""
    (a, U), (b, V) = la.eigh(A.toarray()), la.eigh(B.toarray())
    sums = np.add.outer(a, b)
    return U @ np.divide(U.T @ C @ D.T @ V, -sums, out=np.zeros_like(sums), where=abs(sums) > 1e-9) @ V.T


def says_not_unique(x):
    return any("not unique" in note for note in x.notes)


def assert_singular(x):
    assert x.reason is Reason.SINGULAR and "raise tol" not in x.message and x.residual <= 1 + 1e-12


@pytest.mark.parametrize("m", [10, 40])
def test_an_integrator_that_is_not_driven(comm, m):
    need_direct_solver(comm)
    A, B = neumann(m), unit(m * m, 1) - unit(m * m, m * m - 3)
    x = solve_lyapunov(A, B, comm=comm)
    X = x.to_dense()
    assert says_not_unique(x) and abs(X.sum()) < 1e-9 and abs(X.sum(axis=0)).max() < 1e-9
    assert m > 10 or relative_error(X, integral(A, A, B, B)) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("null_vector", ["constant", "any"])
def test_every_method_gives_the_integral(method, null_vector):
    A, B = neumann(21), unit(441, 1) - unit(441, 438)
    if null_vector == "any":
        weights = sp.diags(np.linspace(1, 2, 441))
        A, B = weights @ A @ weights, weights @ B
    x = solve_lyapunov(A, B, method=method, tol=1e-9)
    assert relative_error(x.to_dense(), integral(A, A, B, B)) < 1e-6
    assert says_not_unique(x) or (null_vector == "any" and method in ("restarted", "sksm", "two-pass"))


@pytest.mark.parametrize("m", [6, 21])
def test_with_a_mass_matrix_and_as_a_sylvester_equation(comm, m):
    need_direct_solver(comm)
    n = m * m
    A, B, masses = neumann(m), unit(n, 1) - unit(n, n - 3), np.linspace(1, 3, n)
    x, roots = solve_lyapunov(A, B, E=sp.diags(masses), tol=1e-9, comm=comm), sp.diags(masses**-0.5)
    expected = roots @ integral(*[roots @ A @ roots] * 2, *[roots @ B] * 2) @ roots
    assert says_not_unique(x) and relative_error(x.to_dense(), expected) < 1e-6
    x = solve_sylvester(A, neumann(5), B, unit(25, 3), tol=1e-9, comm=comm)
    assert says_not_unique(x) and relative_error(x.to_dense(), integral(A, neumann(5), B, unit(25, 3))) < 1e-6


def test_undamped_modes(comm):
    K, G = 11 * np.eye(10) - 1, np.diag([1.0, *[0] * 8, 1])
    A, C = np.block([[0 * K, np.eye(10)], [-K, -G]]), np.c_[2**0.5 * unit(20, 10), unit(20, 19)]
    x = solve_lyapunov(A, C, comm=comm)
    # The damped modes have died out long before t = 400, and the others were never driven.
    step = la.expm(np.block([[-A, C @ C.T], [0 * A, A.T]]))
    flow = step[20:, 20:].T
    expected = sum(
        np.linalg.matrix_power(flow, t) @ flow @ step[:20, 20:] @ np.linalg.matrix_power(flow, t).T for t in range(400)
    )
    assert says_not_unique(x) and relative_error(x.to_dense(), expected) < 1e-9
    assert x.core.diagonal().min() > -1e-10 and x.psd_factor().shape[1] >= 6


def test_a_free_body_and_mirrored_eigenvalues():
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.array([[-1, 1], [1, -1]]), 0.3 * np.array([[-1, 1], [1, -1]])]])
    relative = np.kron(np.eye(2), [[1], [-1]])
    expected = relative @ la.solve_continuous_lyapunov([[0, 1], [-2, -0.6]], -np.diag([0, 1.0])) @ relative.T
    x = solve_lyapunov(A, [0, 0, 1, -1])
    assert says_not_unique(x) and relative_error(x.to_dense(), expected) < 1e-8
    assert_singular(solve_lyapunov(A, [0, 0, 1, 0], check=False))
    np.testing.assert_allclose(solve_lyapunov(np.diag([1, -1]), [0, 1]).to_dense(), np.diag([0, 0.5]), atol=1e-14)


@pytest.mark.parametrize("m", [10, 40, 100])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_driven_integrator(comm, m, tol):
    assert_singular(solve_lyapunov(neumann(m), unit(m * m, 1), tol=tol, check=False, comm=comm))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["weighted", "flow", "oscillator"])
def test_no_solution_whatever_the_mode(method, kind, monkeypatch):
    monkeypatch.setattr("distkrylov.krylov.windowed.MAX_PROJECTED", 200)  # both only to be quick
    monkeypatch.setattr("distkrylov.methods.restart_loop.PATIENCE", 8)
    weights = sp.diags(np.linspace(1, 2, 441))
    A = {
        "weighted": weights @ neumann(21) @ weights,
        "flow": weights @ neumann(21),
        "oscillator": sp.block_diag([[[0, 2], [-2, 0]], stable(439)]),
    }[kind]
    assert_singular(solve_lyapunov(A, unit(441, 1) + unit(441, 7), method=method, check=False))


def test_no_solution_on_several_ranks_and_without_entries(comm):
    need_direct_solver(comm)
    A = sp.diags(np.linspace(1, 2, 441)) @ neumann(21)
    assert_singular(solve_lyapunov(A, unit(441, 1), check=False, comm=comm))
    assert_singular(solve_lyapunov(aslinearoperator(neumann(50)), unit(2500, 1), check=False))


def test_a_regular_equation_gets_no_such_note():
    assert not says_not_unique(solve_sylvester(neumann(21), stable(30), np.ones(441), np.ones(30), method="adi"))
    assert not says_not_unique(solve_lyapunov(sp.block_diag([[[-1e-9]], stable(500)]), unit(501, 9)))
