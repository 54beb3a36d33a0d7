"""The relations, formulas and bounds of the paper."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import dense, dense_lyapunov, dense_sylvester, random_block, second_difference, stable, star

from distkrylov import solve_lyapunov, solve_sylvester
from distkrylov.api.inputs import build_equation
from distkrylov.krylov.extended import ExtendedSpace
from distkrylov.krylov.short import ShortSpace
from distkrylov.krylov.space import PolynomialSpace
from distkrylov.krylov.windowed import WindowedSpace
from distkrylov.linalg.small_adi import solve_by_adi
from distkrylov.records import Stats
from distkrylov.runtime.options import Options
from distkrylov.state.clock import Clock
from distkrylov.state.journal import Journal
from distkrylov.state.problem import Problem
from distkrylov.state.run import Run

NORMS = [("fro", "fro"), ("2", 2)]


def grown(backend, inputs, kind, steps, columns=40, norm="fro"):
    """The problem, and each side's space, coordinates of its block, and whole basis."""
    run = Run(Problem(build_equation(backend, inputs), norm, Stats()), Options(), Journal(), Clock(None))
    spaces = [kind(side, run.budget, columns, *[run.options] * (kind is ExtendedSpace)) for side in run.problem.sides]
    starts = [space.start(rows) for space, rows in zip(spaces, run.problem.equation.factors, strict=True)]
    for space in spaces * steps:
        if space.width:
            space.step()
    for space in spaces:
        space.settle(1.0)
    bases = [s.side.layout.gather(s.expand(np.eye(s.size), s.size).columns[:, : s.size]) for s in spaces]
    return run.problem, spaces, starts, bases


@pytest.mark.parametrize("drift", [0.0, 0.4])
@pytest.mark.parametrize(
    ("kind", "columns"), [(PolynomialSpace, 40), (ExtendedSpace, 40), (ShortSpace, 40), (WindowedSpace, 7)]
)
def test_arnoldi_relation(backend, dtype, kind, columns, drift):
    if kind is ExtendedSpace and not backend.can_factor:
        pytest.skip("this PETSc has no parallel direct solver")
    A, C = stable(70, dtype, drift), random_block(70, 2, dtype)
    _, (space,), (start,), (V,) = grown(backend, {"A": A, "C": C}, kind, 6, columns)
    assert space.closed == (24 if kind is ExtendedSpace else 12)
    np.testing.assert_allclose(A @ V[:, : space.closed], V @ space.relation, atol=1e-10)
    np.testing.assert_allclose(V[:, :2] @ start, C, atol=1e-12)
    np.testing.assert_allclose(star(V) @ V, np.eye(space.size), atol=1e-10)  # the sketch of so few rows is exact


@pytest.mark.parametrize(("norm", "order"), NORMS)
@pytest.mark.parametrize("lyapunov", [False, True])
def test_cheap_norm_and_factored_residual(backend, dtype, lyapunov, norm, order):
    A, C = stable(60, dtype), random_block(60, 2, dtype)
    B, D = (star(A), C) if lyapunov else (stable(45, dtype, -0.2), random_block(45, 2, dtype, 1))
    inputs = {"A": A, "C": C} if lyapunov else {"A": A, "B": B, "C": C, "D": D}
    problem, spaces, starts, bases = grown(backend, inputs, PolynomialSpace, 4, norm=norm)
    projection = problem.equation.project(problem.form, spaces, starts, np.eye(2))
    estimate = projection.solve()
    X = bases[0][:, :8] @ projection.Y @ star(bases[-1][:, :8])
    residual = A @ X + X @ B + C @ star(D)
    coordinates, core = projection.residual()
    assert estimate == pytest.approx(la.norm(residual, order))
    np.testing.assert_allclose(
        bases[0] @ coordinates[0] @ core @ star(bases[-1] @ coordinates[-1]), residual, atol=1e-11
    )


@pytest.mark.parametrize(("norm", "order"), NORMS)
@pytest.mark.parametrize("delta", [1e-6, 1e-9])
def test_residual_bound_and_error_lemma_for_normal_matrices(comm, norm, order, delta):
    A, B = (-second_difference(n) + 0.2 * sp.eye(n) for n in (90, 70))
    C, D = random_block(90, 2), random_block(70, 2, seed=1)
    size = la.norm(C @ D.T, order)
    options = {"method": "restarted", "mem_max": 64, "tol": 1e-6, "norm": norm, "compress_tol": delta}
    x = solve_sylvester(A, B, C, D, comm=comm, **options)
    X, cycles, tol = x.to_dense(), x.stats.restarts + 1, 1e-6 * size
    bound = tol + cycles * (la.norm(dense(A), 2) + la.norm(dense(B), 2) + 1) * delta
    gap = la.eigvalsh(dense(A))[0] + la.eigvalsh(dense(B))[0]
    assert cycles > 1
    assert la.norm(A @ X + X @ B + C @ D.T, order) <= bound
    assert (x.residual_bound * size - tol) == pytest.approx(bound - tol, rel=0.3)  # its norms are estimates
    assert la.norm(X - dense_sylvester(A, B, C, D), order) <= (tol + cycles * delta) / gap + cycles * delta


@pytest.mark.parametrize("order", ["fro", 2])
def test_lemma_on_the_semidefinite_projection(comm, order):
    A, C = stable(80, shift=0.05), random_block(80, 2)
    x = solve_lyapunov(A, C, method="restarted", mem_max=16, tol=1e-3, compress_tol=1e-9, comm=comm)
    Z, X, exact = x.psd_factor(), x.to_dense(), dense_lyapunov(A, C)

    def residual(Y):
        return la.norm(A @ Y + Y @ A.T + C @ C.T, order)

    error = la.norm(exact - X, order)
    assert x.core.min() < 0 < Z.shape[1] < x.rank
    assert la.norm(exact - Z @ star(Z), order) <= 2 * error
    assert residual(Z @ star(Z)) <= residual(X) + 2 * la.norm(dense(A), 2) * error


def test_psd_option_certifies_the_projected_solution(comm):
    A, C = stable(80, shift=0.05), random_block(80, 2)
    x = solve_lyapunov(A, C, method="restarted", mem_max=16, tol=1e-3, psd=True, comm=comm)
    X = x.to_dense()
    assert x.core.diagonal().min() > 0
    assert la.norm(A @ X + X @ A.T + C @ C.T) / la.norm(C.T @ C) == pytest.approx(x.residual)
    assert x.residual <= 1e-3


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_projected_adi_meets_its_accuracy(dtype, full):
    H, G = (dense(stable(n, dtype, shift=0.01)) + full * np.triu(np.full((n, n), 1e-5), 2) for n in (200, 150))
    starts, core = [random_block(3, 2, dtype) + 0j, random_block(2, 2, dtype, seed=1) + 0j], np.diag([1.0, -2.0])
    H, G = H + 0j, G + 0j
    L, R = solve_by_adi([H, G], starts, core, 1e-8)
    Y, F = L @ star(R), np.pad(starts[0] @ core @ star(starts[1]), ((0, 197), (0, 148)))
    assert la.norm(H @ Y + Y @ star(G) + F) <= 1e-8
    assert solve_by_adi([H, -G], starts, core, 1e-8) is None
