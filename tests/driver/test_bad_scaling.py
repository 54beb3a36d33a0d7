"""Bad units are not singularity, and the residual stays that of the caller's equation."""

import json

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import butterworth, chain_in_si_units
from support import (
    METHODS,
    dense,
    dense_lyapunov,
    dense_sylvester,
    mass,
    need_direct_solver,
    random_block,
    relative_error,
    stable,
    star,
)

from distkrylov import Reason, solve_lyapunov, solve_sylvester


def units(n, seed, decades=6):
    return 10 ** np.random.default_rng(seed).uniform(-decades, decades, n)


def similar(A, d):
    return sp.diags(d) @ A @ sp.diags(1 / d)


def assert_honest(x, residual, rhs):
    assert x.converged and "badly scaled" in x.notes[0]
    assert la.norm(residual) / la.norm(rhs) == pytest.approx(x.residual, rel=0.01, abs=1e-12)
    for factor in (x.left, x.right):
        np.testing.assert_allclose(star(factor) @ factor, np.eye(x.rank), atol=1e-12)


@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize(("order", "cutoff"), [(2, 1e6), (4, 1000), (8, 6283), (12, 1e5)])
def test_filters_in_companion_form(comm, order, cutoff, trans):
    A, B, C = butterworth(order, cutoff)
    A, F = (A.T, C.T) if trans else (A, B)
    x = solve_lyapunov(A, F, comm=comm)
    X = x.to_dense()
    assert_honest(x, A @ X + X @ A.T + F @ F.T, F @ F.T)
    # Every entry is right, also those that are a hundred orders of magnitude below the largest.
    powers = float(cutoff) ** (np.arange(order) * (1 if trans else -1))
    plain = dense_lyapunov(A / powers[:, None] * powers, F / powers[:, None])
    np.testing.assert_allclose(X / np.outer(powers, powers), plain, atol=1e-7 * abs(plain).max())


@pytest.mark.parametrize("method", METHODS)
def test_every_method(comm, dtype, method):
    need_direct_solver(comm)
    A, B, d, e = stable(70, dtype), stable(50, dtype, -0.3), units(70, 0), units(50, 1)
    C, D = random_block(70, 2, dtype), random_block(50, 2, dtype)
    equation = similar(A, d), similar(B, 1 / e), d[:, None] * C, e[:, None] * D
    x = solve_sylvester(*equation, method=method, tol=1e-8, comm=comm)
    X, rhs = x.to_dense(), equation[2] @ star(equation[3])
    assert_honest(x, equation[0] @ X + X @ equation[1] + rhs, rhs)
    np.testing.assert_allclose(X / np.outer(d, e), dense_sylvester(A, B, C, D), atol=1e-5)


@pytest.mark.parametrize("n", [40, 450])
def test_a_badly_scaled_mass_matrix_is_not_singular(comm, n):
    need_direct_solver(comm)
    rows, columns, S = sp.diags(units(n, 0, 8)), sp.diags(units(n, 1, 8)), np.diag([1.0, -1.0])
    A, E, C = rows @ stable(n) @ columns, rows @ mass(n) @ columns, rows @ random_block(n, 2)
    x = solve_lyapunov(A, C, S, E, comm=comm)
    half = A @ x.to_dense() @ E.T
    assert_honest(x, half + star(half) + C @ S @ C.T, C @ S @ C.T)


def test_si_units(comm):
    need_direct_solver(comm)
    A, B, _ = chain_in_si_units(300)
    x = solve_lyapunov(A, B, psd=True, comm=comm)
    half = A @ x.to_dense()
    assert_honest(x, half + star(half) + B @ B.T, B @ B.T)


def test_a_residual_beyond_rounding_is_not_called_singular():
    """The input is on a state whose unit is 1e12 times smaller than its neighbours'."""
    d = np.where(np.arange(30) == 7, 1e-12, 1.0)
    x = solve_lyapunov(similar(stable(30), d), np.eye(30)[:, 7], check=False)
    assert x.reason is Reason.ROUNDING and "raise tol" not in x.message


def test_checkpoints_hold_the_callers_units(comm, shared_path):
    d = units(90, 0)
    A, C = similar(stable(90, shift=0.05), d), d[:, None] * random_block(90, 1)
    options = {"method": "restarted", "mem_max": 24, "tol": 1e-10, "checkpoint": shared_path / "c", "comm": comm}
    first = solve_lyapunov(A, C, max_restarts=0, check=False, **options)
    left, core = (np.load(shared_path / "c" / f"{name}.npy") for name in ("left", "core"))
    scale = json.loads((shared_path / "c" / "checkpoint.json").read_text())["scale"]
    stored, reached = scale * left @ core @ star(left), first.to_dense()
    assert relative_error(stored / np.outer(d, d), reached / np.outer(d, d)) < 1e-4
    if comm is not None:
        comm.Barrier()
    x = solve_lyapunov(A, C, **options)
    assert x.resumed_from == first.stats.iterations and first.reason is Reason.MAX_RESTARTS
    assert_honest(x, A @ x.to_dense() + x.to_dense() @ star(dense(A)) + C @ C.T, C @ C.T)
