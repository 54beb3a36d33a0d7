"""Equations with further terms, against their Kronecker form."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu, spsolve
from support import (
    dense,
    mass,
    need_direct_solver,
    need_multigrid,
    random_block,
    relative_error,
    second_difference,
    stable,
    star,
)

from distkrylov import InputError, Reason, heat_model, solve_lyapunov, solve_sylvester


def kronecker(pairs, load):
    """X with Σ L X R + load = 0."""
    operator = sum(sp.kron(sp.csr_matrix(L), sp.csr_matrix(R).T) for L, R in pairs)
    return spsolve(operator.astype(complex).tocsc(), -dense(load).ravel()).reshape(load.shape)


def residual(pairs, load, X):
    return la.norm(sum(L @ (X @ R) for L, R in pairs) + load) / la.norm(load)


def lyapunov_pairs(A, E, terms):
    E = sp.identity(A.shape[0]) if E is None else E
    return [(A, star(E)), (E, star(A)), *((N, star(N)) for N in terms)]


def two_terms(n, dtype):
    """One is on a few rows only."""
    twist = 1j if dtype is complex else 1
    return [sp.diags([0.3 * twist, 0.2], [1, -2], (n, n), "csr"), sp.diags(0.5 * (np.arange(n) < 4)).tocsr()]


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_lyapunov(comm, dtype, method, has_mass):
    need_direct_solver(comm)
    n, trans = 30, method == "adi"
    A, E, C, S = stable(n, dtype), mass(n, dtype) if has_mass else None, random_block(n, 2, dtype), np.diag([1, -0.5])
    terms = two_terms(n, dtype)[has_mass:]
    x = solve_lyapunov(A, C, S, E, trans, terms=terms, tol=1e-9, method=method, comm=comm)
    pairs = [(star(L), star(R)) if trans else (L, R) for L, R in lyapunov_pairs(A, E, terms)]
    assert relative_error(x.to_dense(), kronecker(pairs, C @ S @ star(C))) < 1e-7
    assert residual(pairs, C @ S @ star(C), x.to_dense()) == pytest.approx(x.residual, rel=1e-3, abs=1e-14)


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("method", ["auto", "two-pass", "restarted-eksm"])
def test_sylvester(comm, dtype, method, has_mass):
    need_direct_solver(comm)
    n, m = 30, 17
    A, B, C, D = stable(n, dtype), stable(m, dtype, -0.2), random_block(n, 2, dtype), random_block(m, 2, dtype, 1)
    masses = {"E": mass(n, dtype), "F": mass(m, dtype)} if has_mass else {}
    terms = list(zip(two_terms(n, dtype), two_terms(m, dtype), strict=True))
    x = solve_sylvester(A, B, C, D, **masses, terms=terms, tol=1e-9, method=method, comm=comm)
    pairs = [(A, masses.get("F", np.eye(m))), (masses.get("E", np.eye(n)), B), *terms]
    assert relative_error(x.to_dense(), kronecker(pairs, C @ star(D))) < 1e-7
    assert residual(pairs, C @ star(D), x.to_dense()) == pytest.approx(x.residual, rel=1e-3, abs=1e-14)


@pytest.mark.parametrize("kind", ["factored", "matrix-free", "neumann", "convection", "own solver"])
def test_terms_that_dominate_a_definite_equation(kind):
    n = 420
    A, c, load = -(n**2) * second_difference(n).tolil(), sp.diags(np.linspace(1, 5, n)), np.linspace(0, 1, n)[:, None]
    if kind == "neumann":
        A[0, 0] = A[-1, -1] = n**2
    A = A.tocsr() + 30 * n * (kind == "convection") * sp.diags([-1.0, 1.0], [-1, 0], (n, n))
    form = aslinearoperator if kind == "matrix-free" else sp.csr_matrix

    def solver(shift):
        factors = splu((A + shift * sp.identity(n)).tocsc())
        return lambda B, adjoint=False: factors.solve(B, "H" if adjoint else "N")

    own = {"shifted_solver": (solver, solver)} if kind == "own solver" else {}
    x = solve_sylvester(form(A), form(A), load, load, terms=[(form(1e3 * c), form(c))], **own)
    assert residual([(A, np.eye(n)), (np.eye(n), A), (1e3 * c, c)], load @ load.T, x.to_dense()) <= 1e-6
    assert x.rank < 40


@pytest.mark.parametrize("is_left", [False, True])
def test_terms_that_dominate_beside_a_side_of_few_rows(comm, is_left):
    need_direct_solver(comm)
    sides = [
        (n**2 * second_difference(n), sp.diags(1.1 + np.sin(np.linspace(0, 7, n))), np.ones((n, 1))) for n in (3, 90)
    ]
    (A, L, C), (B, R, D) = sides if is_left else sides[::-1]
    x = solve_sylvester(A, B, C, D, terms=[(-1e4 * L, R)], method="adi", comm=comm)
    assert residual([(A, np.eye(len(D))), (np.eye(len(C)), B), (-1e4 * L, R)], C @ D.T, x.to_dense()) <= 1e-6


def plate(m=24):
    """Its slowest rate, and a load."""
    A = sp.kronsum(second_difference(m), second_difference(m)).tocsr()
    return A, 4 - 4 * np.cos(np.pi / (m + 1)), 1 + np.cos(np.arange(m * m))[:, None]


def test_solvers_are_kept_from_cycle_to_cycle(monkeypatch):
    A, rate, C = plate()
    terms = [sp.diags(rate**0.5 * np.linspace(0, 1, len(C)))]
    x = solve_lyapunov(A, C, terms=terms, method="restarted-eksm")
    assert x.stats.factorizations == 1 < x.stats.restarts
    x = solve_lyapunov(A, C, terms=terms, method="adi", tol=1e-10)
    assert x.stats.factorizations <= x.stats.restarts + 2 < x.stats.iterations / 2

    need_multigrid(None)
    from distkrylov.pencils.side import Side

    calls, coarsened, model = [], Side._coarsened, heat_model(8)
    monkeypatch.setattr(Side, "_coarsened", lambda side: calls.append(side) or coarsened(side))
    terms = [sp.diags(0.3 * b) for b in model.B.T]
    x = solve_lyapunov(model.A, model.B, E=model.E, terms=terms, pc="multigrid")
    assert len(calls) == 1 < x.stats.restarts
    assert residual(lyapunov_pairs(model.A, model.E, terms), model.B @ model.B.T, x.to_dense()) <= 1e-6


@pytest.mark.parametrize("method", ["adi", "restarted"])
def test_within_the_budget_and_through_a_checkpoint(comm, shared_path, method):
    need_direct_solver(comm)
    n = 60
    A, C, terms = stable(n), random_block(n, 1), two_terms(n, float)[1:]
    options = {"method": method, "mem_max": 24, "checkpoint": shared_path / "c", "comm": comm, "tol": 1e-8}
    stopped = solve_lyapunov(A, C, terms=terms, callback=lambda p: p.restarts > 1, check=False, **options)
    assert stopped.reason is Reason.CALLBACK and stopped.checkpointed
    for other in (None, [2 * terms[0]]):
        with pytest.raises(InputError, match=r"different equation \(its terms\[0\] differs"):
            solve_lyapunov(A, C, terms=other, **options)
    x = solve_lyapunov(A, C, terms=terms, **options)
    assert x.resumed_from and x.stats.peak_vectors <= 24
    assert residual(lyapunov_pairs(A, None, terms), C @ C.T, x.to_dense()) <= 1e-8


def test_terms_follow_a_change_of_units():
    n = 40
    units = sp.diags(10.0 ** (2 * (-1) ** np.arange(n)))
    A, N = (units @ M @ sp.diags(1 / units.diagonal()) for M in (stable(n), two_terms(n, float)[0]))
    C = units @ random_block(n, 1)
    x = solve_lyapunov(A, C, terms=[N])
    assert residual(lyapunov_pairs(A, None, [N]), C @ C.T, x.to_dense()) <= 1e-6
    assert any("balanced units" in note for note in x.notes)


def test_an_equation_without_a_solution_says_so_early():
    A, rate, C = plate()
    x = solve_lyapunov(A, C, terms=[(2 * rate) ** 0.5 * sp.identity(len(C))], check=False)
    assert not x.converged and "singular" in x.message and x.stats.restarts < 15


def test_terms_that_outweigh_the_damping_leave_no_gramian():
    A, rate, C = plate()
    terms = [(3 * rate) ** 0.5 * sp.identity(len(C))]
    assert "no Gramian exists" in solve_lyapunov(A, C, terms=terms).notes[-1]
    x = solve_lyapunov(A, C, terms=terms, psd=True, check=False)
    assert x.reason is Reason.INDEFINITE and x.stats.restarts < 4


def test_a_solution_of_full_rank_is_given_up_early():
    n, random = 3000, np.random.default_rng(0)
    shuffles = [0.75 * sp.identity(n, format="csr")[random.permutation(n)] for _ in range(3)]
    x = solve_lyapunov(-sp.identity(n), random_block(n, 1), terms=shuffles, check=False)
    assert "no solution of low rank" in x.message and x.stats.restarts < 10


def test_the_bilinear_rail(data):
    model = scipy.io.loadmat(data / "rail/rail_bilinear_5177.mat")
    A, E, B, terms = model["A"], model["E"], model["B"], [700 * model[f"N{i}"] for i in range(6)]
    x = solve_lyapunov(A, B, E=E, terms=terms, tol=1e-3)
    B = dense(B).real
    R = np.linalg.qr(np.hstack([M @ x.left for M in (A, E, *terms)] + [B]), mode="r")
    core = la.block_diag(np.kron([[0, 1], [1, 0]], x.core), *[x.core] * 6, np.eye(7))
    assert la.norm(R @ core @ R.T) / la.norm(B.T @ B) == pytest.approx(x.residual, rel=1e-6)


@pytest.mark.parametrize(
    ("is_sylvester", "terms", "message"),
    [
        (False, stable(6), "must be a list of matrices N, not a csr"),
        (False, np.eye(6), "must be a list of matrices N, not a ndarray"),
        (False, [(stable(6), stable(6))], r"terms\[0\] is not. For L X R, solve a Sylvester"),
        (False, [stable(6), stable(5)], r"terms\[1\] is 5×5, but A is 6×6"),
        (False, [np.nan * np.eye(6)], r"terms\[0\] holds NaN"),
        (True, [stable(6), stable(4)], r"list of pairs \(L, R\), but terms\[0\] is not"),
        (True, [(stable(6), stable(6))], r"R of terms\[0\] is 6×6, but B is 4×4"),
    ],
)
def test_bad_terms(comm, is_sylvester, terms, message):
    with pytest.raises(InputError, match=message):
        if is_sylvester:
            solve_sylvester(stable(6), stable(4), np.ones(6), np.ones(4), terms=terms, comm=comm)
        else:
            solve_lyapunov(stable(6), np.ones(6), terms=terms, comm=comm)


def test_empty_terms_and_a_zero_load():
    A, C = stable(6), np.ones((6, 1))
    for terms in ([], [sp.csr_matrix((6, 6))]):
        assert relative_error(solve_lyapunov(A, C, terms=terms).to_dense(), solve_lyapunov(A, C).to_dense()) < 1e-6
    assert solve_lyapunov(A, 0 * C, terms=[A]).rank == 0
    assert solve_lyapunov([[-1]], [[1]], terms=[[[1]]]).to_dense() == pytest.approx(1)
