import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from support import random_block, star

from distkrylov.backends import Layout
from distkrylov.linalg.compress import compress, factored_norm
from distkrylov.linalg.graded import graded_form
from distkrylov.linalg.gram_schmidt import Basis
from distkrylov.linalg.running_sum import Correction, RunningSum
from distkrylov.linalg.small_solvers import dense_solver, generalized_solver
from distkrylov.linalg.staircase import staircase
from distkrylov.linalg.symmetry import Form
from distkrylov.linalg.tall import combine, probe_vector
from distkrylov.linalg.tsqr import tsqr


def local(layout, whole):
    return np.array(whole[layout.start : layout.stop], layout.backend.dtype, order="F")


def whole(layouts, matrix):
    factors = [layout.gather(rows) for layout, rows in zip(layouts, matrix.factors, strict=True)]
    return factors[0] @ matrix.core @ star(factors[-1])


def graded(rows, columns, dtype, decades, seed=0):
    Q, W = (np.linalg.qr(random_block(n, columns, dtype, seed + n))[0] for n in (rows, columns))
    return Q * np.logspace(0, -decades, columns) @ W


@pytest.mark.parametrize("rows", [2, 37, 30_000])
def test_tsqr_keeps_the_singular_values(backend, dtype, rows):
    M = random_block(rows, 6, dtype) * np.logspace(0, -10, 6)
    part = local(backend.even_layout(rows), M)
    R = tsqr(backend.group, [part[:, :2], part[:, 2:]])
    values = backend.group.decide(lambda: la.svdvals(R))
    np.testing.assert_allclose(values[:rows], la.svdvals(M), rtol=1e-5)


def test_combine_works_in_place_across_tiles():
    M, T = np.asfortranarray(random_block(20_001, 7)), random_block(7, 5)
    expected = M @ T
    combine([M[:, :3], M[:, 3:]], T, M[:, 1:6])
    np.testing.assert_allclose(M[:, 1:6], expected, atol=1e-13)


@pytest.mark.parametrize(("decades", "rank"), [(0, 6), (5, 6), (12, 6), (40, 2)])
def test_gram_schmidt_is_orthonormal_and_deflates(backend, dtype, decades, rank):
    layout, first = backend.even_layout(50), random_block(50, 4, dtype)
    second = first @ random_block(4, 6, dtype, seed=1) + graded(50, 6, dtype, decades)
    basis = Basis(backend.group, layout.allocate(10).array)
    for block in (first, second):
        basis.spare(block.shape[1])[:] = local(layout, block)
        step = basis.extend(block.shape[1])
    V = layout.gather(basis.columns[:, : basis.size])
    assert basis.size == 4 + rank
    np.testing.assert_allclose(star(V) @ V, np.eye(basis.size), atol=1e-10)
    np.testing.assert_allclose(V @ np.vstack([step.overlap, step.remainder]), second, atol=1e-12)


@pytest.mark.parametrize("norm", ["fro", "2"])
@pytest.mark.parametrize("hermitian", [False, True])
def test_compression_has_the_least_rank_within_the_tolerance(backend, dtype, hermitian, norm):
    order, tol = {"fro": "fro", "2": 2}[norm], 2e-6
    factors = [graded(rows, 14, dtype, 5) for rows in ([40] if hermitian else [40, 25])]
    core = np.diag([1.0, -1.0] * 7)
    layouts, M = [backend.even_layout(len(F)) for F in factors], factors[0] @ core @ star(factors[-1])
    parts = [[local(layout, F)] for layout, F in zip(layouts, factors, strict=True)]
    matrix, dropped = compress(layouts, Form(hermitian, norm), parts, core, tol)
    assert la.norm(whole(layouts, matrix) - M, order) == pytest.approx(dropped, rel=1e-6)
    assert dropped <= tol < la.norm(np.diag(la.svdvals(M)[matrix.rank - 1 :]), order)
    assert factored_norm(backend.group, Form(hermitian, norm), parts, core) == pytest.approx(la.norm(M, order))


@pytest.mark.parametrize("hermitian", [False, True])
def test_running_sum_stays_within_its_tolerances_on_dependent_terms(backend, dtype, hermitian):
    layouts = [backend.even_layout(rows) for rows in ([60] if hermitian else [60, 45])]
    total, expected, allowed = RunningSum(layouts, Form(hermitian, "fro")), 0, 1e-13
    for term in range(8):
        factors = [graded(L.size, 20, dtype, 9) @ random_block(20, 8, dtype, term) for L in layouts]
        core = np.diag(random_block(8, 1, seed=term).ravel())
        expected = expected + factors[0] @ core @ star(factors[-1])
        allowed += total.add([Correction(local(L, F), 8) for L, F in zip(layouts, factors, strict=True)], core, 1e-10)
    total.polish()
    assert la.norm(whole(layouts, total) - expected) <= allowed < 1e-9
    assert total.rank <= 20
    for rows in total.factors:
        np.testing.assert_allclose(backend.group.sum(star(rows) @ rows), np.eye(total.rank), atol=1e-12)


def test_rows_move_between_layouts(backend, dtype):
    M, even = random_block(11, 2, dtype), backend.even_layout(11)
    on_last = Layout(backend, (*[0] * backend.group.size, 11))
    np.testing.assert_array_equal(even.take(local(on_last, M), on_last), local(even, M))
    np.testing.assert_array_equal(on_last.take(local(even, M), even), local(on_last, M))


def test_probe_vectors_do_not_depend_on_the_split_even_past_32_bits():
    start = 2**33
    np.testing.assert_array_equal(probe_vector(start, start + 9, 1)[4:], probe_vector(start + 4, start + 9, 1))
    assert not np.allclose(probe_vector(start, start + 9, 1), probe_vector(0, 9, 1))


@given(st.integers(1, 130), st.integers(1, 130), st.sampled_from([float, complex]), st.booleans())
def test_dense_solvers_satisfy_their_equations(n, m, dtype, hermitian):
    H, G = (random_block(k, k, dtype, k) - 4 * k**0.5 * np.eye(k) for k in (n, m))
    H, G = (H + star(H), G + star(G)) if hermitian else (H, G)
    F = random_block(n, m, dtype)
    Y = dense_solver([H, G])(F)
    np.testing.assert_allclose(H @ Y + Y @ star(G), -F, atol=1e-11)


@given(st.integers(1, 30), st.sampled_from([float, complex]))
def test_generalized_dense_solver_satisfies_its_equation(n, dtype):
    A, E = (random_block(n, n, dtype, seed) + sign * 6 * n**0.5 * np.eye(n) for seed, sign in ((1, -1), (2, 1)))
    F = random_block(n, n, dtype)
    Y = generalized_solver([(A, E)])(F)
    np.testing.assert_allclose(A @ Y @ star(E) + E @ Y @ star(A), -F, atol=1e-11)


@pytest.mark.parametrize("hermitian", [False, True])
def test_graded_form_keeps_every_entry_to_its_own_size(backend, dtype, hermitian):
    layouts = [backend.even_layout(rows) for rows in ([40] if hermitian else [40, 9])]
    units = [10 ** np.random.default_rng(L.size).uniform(-30, 30, (L.size, 1)) for L in layouts]
    plain, values = [random_block(L.size, 9, dtype) for L in layouts], np.logspace(0, -9, 9) * (-1) ** np.arange(9)
    parts = [local(L, d * F) for L, d, F in zip(layouts, units, plain, strict=True)]
    matrix = graded_form(layouts, Form(hermitian, "fro"), parts, values)
    np.testing.assert_allclose(
        whole(layouts, matrix) / units[0] / units[-1].T, plain[0] * values @ star(plain[-1]), atol=1e-10
    )
    for rows in matrix.factors:
        np.testing.assert_allclose(backend.group.sum(star(rows) @ rows), np.eye(matrix.rank), atol=1e-13)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [1, 12])
@pytest.mark.parametrize("is_definite", [True, False])
def test_generalized_dense_solver_is_stable_whatever_the_mass_matrix(dtype, decades, is_definite):
    A, F, G = random_block(30, 30, dtype), random_block(30, 30, dtype, 1), graded(30, 30, dtype, decades / 2)
    E = G @ star(G) if is_definite else graded(30, 30, dtype, decades)
    Y = generalized_solver([(A, E)])(F)
    assert la.norm(A @ Y @ star(E) + E @ Y @ star(A) + F) <= 1e-13 * la.norm(A) * la.norm(Y) * la.norm(E)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hermitian", [True, False])
def test_a_staircase_keeps_the_matrix_and_zeroes_what_late_steps_do_not_reach(dtype, hermitian):
    powers = (np.linspace(0.05, 0.97, 30) ** np.arange(300)[:, None]) * random_block(1, 30, dtype)
    Y = powers @ star(powers if hermitian else powers * np.arange(30))
    kept = Form(hermitian, "fro").truncate(Y, 1e-9, 0.0)
    bases, core, error = staircase(kept, 1e-7)
    assert la.norm(bases[0] @ core @ star(bases[-1]) - Y) <= error + 1e-9 and error <= 1e-7
    for U in bases:
        assert la.norm(star(U) @ U - np.eye(len(core))) < 1e-13 and np.mean(U == 0) > 0.4
