"""Each compiled loop against its NumPy form, in every form that this processor runs."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from distkrylov.backends.level import on_one_pattern
from distkrylov.kernels import library, relaxation, team
from distkrylov.kernels.sliced import SlicedMatrix
from distkrylov.kernels.stagger import MOST_GAP, stagger
from distkrylov.kernels.sweep import Pass

FORMS = [form for form in library.available() if form != library.NUMPY]
pytestmark = pytest.mark.skipif(not FORMS, reason="the compiled loops are not built")

#: Around the edges of a vector, a slice, a panel and a tile.
ROWS = st.one_of(st.integers(0, 40), st.integers(505, 550), st.integers(1020, 1600))
WIDTHS = st.one_of(st.integers(1, 13), st.integers(45, 56))
SEEDS = st.integers(0, 2**16)


@pytest.fixture(params=[(form, threads) for form in FORMS for threads in (1, 3)], ids=str)
def crew(request, monkeypatch):
    monkeypatch.setattr(team, "LEAST_SHARE", 1)
    with team.teamed(*request.param) as made:
        yield made


def block(rng, rows, width):
    return np.asfortranarray(rng.standard_normal((rows, width)))


def matrix(rng, rows, columns, kind):
    if not rows or not columns:
        return sp.csr_matrix((rows, columns))
    scattered = sp.random(
        rows, columns, min(1.0, 5 / columns), "csr", random_state=np.random.RandomState(rng.integers(99))
    )
    offsets = np.unique(rng.integers(1 - rows, columns, 5))
    stencil = sp.diags(rng.standard_normal(len(offsets)), offsets, (rows, columns), "csr")
    if kind == "varying":
        stencil.data *= rng.standard_normal(stencil.nnz) * (rng.random(stencil.nnz) < 0.8)
        stencil.eliminate_zeros()
    if kind == "one full row":
        scattered = sp.vstack([np.ones((1, columns)), scattered[1:]], "csr")
    return stencil if kind in ("constant", "varying") else sp.csr_matrix(scattered + (kind == "mixed") * stencil)


KINDS = st.sampled_from(["constant", "varying", "scattered", "mixed", "one full row"])


@given(ROWS, ROWS, WIDTHS, KINDS, SEEDS)
def test_product_with_a_halo_and_its_inner_products(crew, rows, ghosts, width, kind, seed):
    rng = np.random.default_rng(seed)
    A, far = matrix(rng, rows, rows, kind), matrix(rng, rows, ghosts, kind)
    X, G, U, out = block(rng, rows, width), block(rng, ghosts, width), block(rng, rows, 5), block(rng, rows, width)
    own, halo, stages = SlicedMatrix(crew.loops, A), SlicedMatrix(crew.loops, far), Pass(crew, rows)
    sweep = stages.multiply(own, X, out).inner([U, out], [out]).stages
    sweep.halo, sweep.ghosts = halo.view, stages.block([G], ghosts)
    products, expected = stages.run(), A @ X + far @ G
    np.testing.assert_allclose(out, expected, atol=1e-11)
    np.testing.assert_allclose(products, np.c_[U, expected].T @ expected, rtol=1e-11, atol=1e-9)


@given(ROWS, WIDTHS, WIDTHS, SEEDS)
def test_inner_products_and_gram_matrix(crew, rows, left, right, seed):
    rng = np.random.default_rng(seed)
    X, Y = block(rng, rows, 2 * left)[:, ::2], block(rng, rows + 3, right)[3:]
    np.testing.assert_allclose(Pass(crew, rows).inner([X], [Y]).run(), X.T @ Y, atol=1e-11)
    upper, both = Pass(crew, rows).inner([X, Y], [X, Y], upper=True).run(), np.c_[X, Y]
    np.testing.assert_allclose(np.triu(upper), np.triu(both.T @ both), atol=1e-10)


@given(ROWS, st.one_of(WIDTHS, st.just(400)), WIDTHS, st.sampled_from(["apart", "adds", "in place"]), SEEDS)
def test_combination(crew, rows, count, width, mode, seed):
    rng = np.random.default_rng(seed)
    X, coefficients = block(rng, rows, max(count, width)), block(rng, count, width)
    target = X[:, -width:] if mode == "in place" else block(rng, rows, width)
    expected = X[:, :count] @ coefficients + (target if mode == "adds" else 0)
    crew.went_backward = bool(seed % 2)
    Pass(crew, rows).combine([X[:, : count // 2], X[:, count // 2 : count]], coefficients, target, mode == "adds").run()
    np.testing.assert_allclose(target, expected, atol=1e-11)


@given(ROWS, st.one_of(WIDTHS, st.just(400)), WIDTHS, st.booleans(), SEEDS)
def test_combination_with_a_staircase_of_zeros(crew, rows, count, width, adds, seed):
    rng = np.random.default_rng(seed)
    X, target = block(rng, rows, count), block(rng, rows, width)
    first, last = np.sort(rng.integers(-count // 2, count + count // 2 + 1, (2, width)), axis=0)
    index = np.arange(count)[:, None]
    coefficients = block(rng, count, width) * ((np.sort(first) <= index) & (index < np.sort(last)))
    expected = X @ coefficients + adds * target
    Pass(crew, rows).combine([X], coefficients, target, adds).run()
    np.testing.assert_allclose(target, expected, atol=1e-11)


@given(ROWS, WIDTHS, st.integers(0, 2**40), st.tuples(*[st.sampled_from([1, 7, 512, 1081])] * 2), SEEDS)
def test_fold_of_a_combination(crew, rows, width, first_row, periods, seed):
    rng = np.random.default_rng(seed)
    X, coefficients, out = block(rng, rows, 3), block(rng, 3, width), block(rng, rows, width)
    signs, expected = rng.choice(np.int8([-1, 1]), rows), [np.zeros((period, width)) for period in periods]
    for ring in expected:
        np.add.at(ring, (first_row + np.arange(rows)) % len(ring), signs[:, None] * X @ coefficients)
    rings = Pass(crew, rows).combine([X], coefficients, out).folded(out, signs, first_row, periods)
    np.testing.assert_allclose(rings, np.vstack(expected), atol=1e-10)


@given(ROWS, st.one_of(WIDTHS, st.just(210)), SEEDS)
def test_triangle_keeps_each_column_to_its_own_accuracy(crew, rows, width, seed):
    rng = np.random.default_rng(seed)
    X, sizes = block(rng, rows, width), 10.0 ** rng.uniform(-30, 30, width)
    X[:, -1] = X[:, 0] + 1e-9 * X[:, -1]
    R = np.vstack(Pass(crew, rows).triangles([np.asfortranarray(X * sizes)])) / sizes
    np.testing.assert_allclose(R.T @ R, X.T @ X, atol=1e-10)
    # A Gram matrix would lose this.
    assert la.norm(R[:, -1] - R[:, 0]) == pytest.approx(la.norm(X[:, -1] - X[:, 0]), rel=1e-3)


@given(st.integers(1, 700), st.integers(1, 6), KINDS, st.sampled_from([1.0, 0.7]), SEEDS)
def test_relaxation(crew, rows, width, kind, damping, seed):
    rng = np.random.default_rng(seed)
    A, E = matrix(rng, rows, rows, kind), sp.identity(rows, format="csr") * 2000.0
    pattern, mass = on_one_pattern([A, E], 0)
    sweeps, (B, X, out) = relaxation.Relaxation(crew, pattern, mass.data), (block(rng, rows, width) for _ in "123")
    sweeps.combine(2.0, 0.5)
    M = (2 * A + 0.5 * E).toarray()
    heavier = np.diag(M.diagonal() / damping)

    sweeps.run(relaxation.FORWARD, X, B, damping)
    np.testing.assert_allclose(X, la.solve_triangular(np.tril(M, -1) + heavier, B, lower=True), atol=1e-14)
    sweeps.run(relaxation.REMAINDER, X, out, damping)
    np.testing.assert_allclose(out, B - M @ X, atol=1e-12)
    expected = X + la.solve_triangular(np.triu(M, 1) + heavier, out)
    sweeps.run(relaxation.BACKWARD, X, B, damping)
    np.testing.assert_allclose(X, expected, atol=1e-14)
    sweeps.run(relaxation.PRODUCT, X, out)
    np.testing.assert_allclose(out, M @ X, atol=1e-12)


@given(st.integers(1, 200), st.integers(1, 9), st.integers(0, 7))
def test_staggered_columns_are_aligned_apart_and_inside_their_memory(rows, columns, offset):
    wider = columns + -(-columns * MOST_GAP // rows)
    memory = np.zeros(offset + rows * wider)[offset:]
    X = stagger(memory.reshape(wider, rows).T, columns)
    X += 1
    assert X.shape == (rows, columns) and memory.sum() == X.size and memory.max() == 1
    assert all(column.ctypes.data % 64 == 0 for column in X.T)


def test_a_mesh_needs_few_indices_and_constant_coefficients_few_values(crew):
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (40, 40))
    A = sp.kronsum(sp.kronsum(line, line), line, "csr")
    assert SlicedMatrix(crew.loops, A).nbytes < 0.3 * 12 * A.nnz


def test_blocks_that_the_loops_would_misread_are_refused(crew):
    X = np.ones((16, 2), order="F")
    for wrong in (np.ones((16, 2)), X[:8], X.astype(np.float32), X + 0j):
        with pytest.raises(TypeError, match="whole columns"):
            Pass(crew, 16).inner([X], [wrong])
    with pytest.raises(ValueError, match="do not fit"):
        Pass(crew, 16).combine([X], np.ones((3, 2)), X)
    with pytest.raises(ValueError, match="out of range"):
        SlicedMatrix(crew.loops, sp.csr_matrix(([1.0], [5], [0, 1]), (1, 3)))
