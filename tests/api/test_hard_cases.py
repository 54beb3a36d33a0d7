"""Inputs on which solvers of this kind have failed their users."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import (
    METHODS,
    can_factor,
    dense_lyapunov,
    dense_sylvester,
    factored_residual,
    python,
    random_block,
    relative_error,
    second_difference,
    stable,
)

from distkrylov import ConvergenceError, InputError, Reason, solve_lyapunov, solve_sylvester

every_method = pytest.mark.parametrize("method", METHODS)


def diagonal(n):
    return sp.diags(np.arange(1.0, n + 1), format="csr")


def hilbert(n):
    return 1 / np.add.outer(np.arange(1, n + 1), np.arange(1, n + 1))


def assert_solves(expected, *equation, **options):
    x = solve_lyapunov(*equation, tol=1e-10, **options)
    np.testing.assert_allclose(x.to_dense(), expected, atol=1e-9)
    return x


@every_method
def test_convention(method):
    A = np.array([[-1, 1], [0, -2]])
    assert_solves(np.array([[1, 1], [1, 3]]) / 12, A, [0, 1], method=method)
    assert_solves(np.array([[0, 0], [0, 3]]) / 12, A, [0, 1], method=method, trans=True)


@every_method
def test_mixed_types_and_conjugation(method):
    C = np.array([1, 1j])
    assert_solves(np.outer(C, C.conj()) / 2, [[-1, 2], [-2, -1]], C, method=method)
    assert_solves([[0.5]], [[-1 + 2j]], [1j], method=method)


@pytest.mark.parametrize("storage", [np.int16, np.float32])
def test_narrow_storage_is_solved_in_double_precision(comm, storage):
    A, C = (100 * second_difference(30)).astype(storage), np.full((30, 1), 200, np.uint8)
    expected = solve_lyapunov(A.astype(float), C.astype(float), comm=comm).to_dense()
    np.testing.assert_array_equal(solve_lyapunov(A, C, comm=comm).to_dense(), expected)


@pytest.mark.parametrize("name", ["build", "pde"])
def test_integer_storage_in_public_files(data, name):
    model = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    x = solve_lyapunov(model["A"], model["C"].T, trans=True, tol=1e-9)
    assert relative_error(x.to_dense(), dense_lyapunov(model["A"], model["C"].T, trans=True)) < 1e-8


@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_inputs_are_unchanged_and_the_answer_repeats(comm, dtype, method):
    A, C = stable(60, dtype), np.asfortranarray(random_block(60, 2))
    for row in map(slice, A.indptr, A.indptr[1:]):
        A.indices[row], A.data[row] = A.indices[row][::-1].copy(), A.data[row][::-1].copy()
    A = sp.csr_matrix((A.data, A.indices, A.indptr))
    before = [array.tobytes() for array in (A.data, A.indices, A.indptr, C)]
    inner = "iterative" if method == "adi" and comm is not None else None
    first, second = (solve_lyapunov(A, C, method=method, inner=inner, comm=comm).to_dense() for _ in range(2))
    assert [array.tobytes() for array in (A.data, A.indices, A.indptr, C)] == before
    np.testing.assert_array_equal(first, second)
    assert relative_error(first, dense_lyapunov(A, C)) < 1e-5


@every_method
def test_breakdown_dependent_columns_and_zero(method):
    A, e1, ones = -diagonal(50), np.eye(50)[:, :1], np.ones(50)
    assert assert_solves(e1 @ e1.T / 2, A, e1, method=method).rank == 1
    assert_solves(2 * hilbert(50), A, np.c_[ones, ones, 0 * ones], method=method)
    zero = assert_solves(np.zeros((50, 50)), A, 0 * ones, method=method)
    assert (zero.rank, zero.converged, zero.residual, zero.psd_factor().shape) == (0, True, 0, (50, 0))


@every_method
def test_definiteness_and_the_wrong_sign(method):
    Z = solve_lyapunov(-diagonal(30), np.ones(30), method=method, tol=1e-12).psd_factor()
    np.testing.assert_allclose(Z @ Z.T, hilbert(30), atol=1e-10)
    x = assert_solves(-hilbert(30), diagonal(30), np.ones(30), method=method)
    with pytest.raises(InputError, match="wrong sign"):
        x.psd_factor()
    with pytest.raises(ConvergenceError, match="wrong sign"):
        solve_lyapunov(diagonal(30), np.ones(30), method=method, psd=True)


@every_method
def test_singular_projection(method):
    assert_solves([[2.5, 1], [1, 0.5]], [[-1, 2], [0, -1]], [1, 1], method=method)


@every_method
def test_no_solution(method):
    with pytest.raises(ConvergenceError, match="singular"):
        solve_sylvester(np.diag([-1, -2]), np.diag([1, -3]), [1, 1], [1, 1], method=method)
    with pytest.raises(ConvergenceError, match="singular") as failure:
        solve_lyapunov([[0, 1], [-1, 0]], [1, 0], method=method)
    assert abs(failure.value.solution.to_dense()).max() < 1e6


def test_out_of_restarts(comm):
    A, C = second_difference(2000), np.eye(2000, 1)
    x = solve_lyapunov(A, C, method="restarted", tol=1e-12, mem_max=8, max_restarts=1, check=False, comm=comm)
    assert (x.converged, x.reason, x.stats.restarts) == (False, Reason.MAX_RESTARTS, 1)
    assert x.residual == pytest.approx(factored_residual(A, A, C, C, x))


@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_scale_changes_neither_verdict_nor_residual(data, method):
    model = scipy.io.loadmat(data / "slicot" / "heat-cont.mat")
    A, C = model["A"].astype(float), model["B"].astype(float)
    scales = [(1, 1), (1, 1e-8), (1, 1e8), (1e-8, 1), (1e8, 1)]
    residuals = [solve_lyapunov(a * A, c * C, method=method).residual for a, c in scales]
    assert residuals == pytest.approx([residuals[0]] * 5, rel=0.05, abs=1e-11)


@pytest.mark.parametrize("m", [300, 3])
@every_method
def test_unequal_sides(method, m):
    A, B = (second_difference(k) - sp.eye(k) for k in (1000, m))
    C, D = random_block(1000, 2), random_block(m, 2)
    assert factored_residual(A, B, C, D, solve_sylvester(A, B, C, D, method=method)) <= 1e-6


def test_nothing_square_is_formed():
    done = python(
        "-c",
        "import numpy as np, scipy.sparse as sp, distkrylov\n"
        "from distkrylov.runtime.machine import peak_resident_bytes\n"
        "A = sp.diags([1.0, -3.0, 1.0], [-1, 0, 1], (200_000, 200_000))\n"
        "print(distkrylov.solve_lyapunov(A, np.eye(200_000, 1)).residual, peak_resident_bytes())",
    )
    residual, resident = map(float, done.stdout.split())
    assert residual <= 1e-6 and resident < 2**30


@pytest.mark.parametrize(("n", "s"), [(2, 1), (10, 4)])
@every_method
def test_few_rows(comm, method, n, s):
    A, C, D = stable(n), random_block(n, s), random_block(n, s, seed=1)
    x = solve_sylvester(
        A, A, C, D, method=method, tol=1e-10, inner=None if can_factor(comm) else "iterative", comm=comm
    )
    assert relative_error(x.to_dense(), dense_sylvester(A, A, C, D)) < 1e-9


def test_oscillatory(comm):
    A = sp.block_diag([*([[-1, w], [-w, -1]] for w in (100, 200, 400)), -diagonal(1000)], format="csr")
    C = np.r_[np.full(6, 10.0), np.ones(1000)].reshape(-1, 1)
    assert factored_residual(A, A.T, C, C, solve_lyapunov(A, C, comm=comm)) <= 1e-6


@every_method
def test_an_unreachable_tolerance_names_the_attainable_one(method):
    A, C = stable(60), random_block(60, 1)
    x = solve_lyapunov(A, C, method=method, tol=1e-19, check=False)
    assert x.reason is Reason.ROUNDING and x.residual < 1e-13
    assert f"attainable residual is about {x.residual:.1e}" in x.message


def test_a_coarse_compress_tol_is_named():
    with pytest.raises(ConvergenceError, match="compress_tol"):
        solve_lyapunov(stable(200), random_block(200, 2), method="restarted", mem_max=30, compress_tol=1e-2)


@pytest.mark.parametrize("defect", ["zero row", "dependent rows"])
def test_singular_mass_matrix(comm, defect):
    E = sp.diags(np.r_[np.ones(39), 0.0]) if defect == "zero row" else 0.3 * second_difference(40).tolil()
    if defect == "dependent rows":
        E[0, 0] = E[39, 39] = -0.3
    with pytest.raises(InputError, match="E is singular"):
        solve_lyapunov(stable(40), np.ones(40), E=E, comm=comm)
