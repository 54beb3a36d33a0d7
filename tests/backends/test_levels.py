"""Multigrid's levels, from matrices of any pattern, storage and size."""

from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from support import dense, lyapunov_residual, mass, need_multigrid, random_block, stable, star

from distkrylov import heat_model, solve_lyapunov
from distkrylov.backends.compiled.level import CompiledLevel
from distkrylov.backends.layout import Layout
from distkrylov.backends.level import on_one_pattern
from distkrylov.kernels import library, sweep, team


def scrambled(M):
    """The same matrix with each entry in two halves, and each row backwards."""
    order = np.concatenate([np.arange(*M.indptr[i : i + 2])[::-1].repeat(2) for i in range(M.shape[0])])
    return sp.csr_matrix((M.data[order] / 2, M.indices[order], 2 * M.indptr), M.shape)


@pytest.mark.parametrize("scalar", [1.0, 1 + 2j])
@pytest.mark.parametrize("rows", [slice(0, 9), slice(3, 7), slice(9, 9)], ids=["all", "some", "none"])
def test_one_pattern_keeps_both_matrices_and_has_the_diagonal(scalar, rows):
    A = sp.diags([scalar, 2.0], [-1, 2], (9, 9), "csr")
    E = sp.diags([-scalar, 3.0], [-1, 1], (9, 9), "csr")
    given = [scrambled(A)[rows], E[rows]]
    indices = given[0].indices.copy()
    wide_A, wide_E = on_one_pattern(given, rows.start)
    assert np.array_equal(dense(wide_A), dense(A)[rows]) and np.array_equal(dense(wide_E), dense(E)[rows])
    expected = sp.csr_matrix((abs(A) + abs(E) + sp.identity(9)).toarray()[rows])
    for M in (wide_A, wide_E):
        assert np.array_equal(M.indices, expected.indices) and np.array_equal(M.indptr, expected.indptr)
    assert np.array_equal(given[0].indices, indices)


def test_what_has_the_pattern_is_not_copied():
    A = stable(9)
    wide_A, wide_E = on_one_pattern([A, sp.identity(9, format="csr")], 0)
    assert np.shares_memory(wide_A.data, A.data) and np.shares_memory(wide_E.indices, A.indices)


@pytest.mark.parametrize("form", sorted({library.available()[0], library.NUMPY}))
def test_a_level_and_its_adjoint_hold_any_combination(comm, backend, dtype, form, monkeypatch):
    need_multigrid(comm)
    monkeypatch.setattr("distkrylov.backends.compiled.product.LEAST_ROWS", 1)
    A, E = stable(30, dtype), sp.csr_matrix(mass(30, dtype) @ mass(30, dtype))
    layout, X = backend.even_layout(30), random_block(30, 2, dtype)
    own = slice(layout.start, layout.stop)
    with team.teamed(form, 1):
        given = [backend.matrix(layout, M[own]) for M in (A, E)]
        level = backend.levels(*given, backend.matrix(layout, stable(30, drift=0)[own]), -1)[0]
        for M in given:
            M.free()
        level.combine(2, -3)
        adjoint = level.adjoint()
        adjoint.combine(1, 5)
        for made, M in ((level, 2 * A - 3 * E), (adjoint, star(A + 5 * E))):
            np.testing.assert_allclose(made.operator.times(X[own]), (M @ X)[own], atol=1e-12)
        np.testing.assert_allclose(level.diagonals(), [A.diagonal()[own], E.diagonal()[own]])


def strided(M):
    M = M.copy()
    M.data, M.indices, M.indptr = (np.repeat(X, 2)[::2] for X in (M.data, M.indices, M.indptr))
    return M


@pytest.mark.parametrize("form", sorted({library.available()[0], library.NUMPY}))
@pytest.mark.parametrize("solver", [{"pc": "multigrid"}, {"inner": "direct"}, {"pc": "ilu"}], ids=str)
def test_strided_matrices_are_solved_as_their_copies(form, solver, monkeypatch):
    need_multigrid(None)
    monkeypatch.setenv(library.VARIABLE, form)
    for module in (sweep.__name__, "distkrylov.backends.compiled.product"):
        monkeypatch.setattr(f"{module}.LEAST_ROWS", 1)
    model = heat_model(8)
    Z = sp.csr_matrix(model.A + 1j * model.E)
    for A, E in ((Z.real, Z.imag), (strided(model.A), strided(model.E))):
        x = solve_lyapunov(A, model.B, E=E, method="adi", tol=1e-3, **solver)
        assert lyapunov_residual(model.A, model.B, model.E, x) <= 1e-3 and A.data.strides != (8,)


@pytest.mark.parametrize("start", [2**31 - 3, 2**32])
def test_rows_beyond_32_bits_keep_their_columns(start):
    backend = Mock(group=SimpleNamespace(rank=1, size=3), resources={})
    layout = Layout(backend, (0, start, start + 6, start + 12))
    columns = start + np.arange(6)[:, None] + [-1, 0, 1]
    A = sp.csr_matrix((np.arange(1.0, 19), columns.ravel(), 3 * np.arange(7)), (6, layout.size))
    with team.teamed(library.available()[0], 1):
        rows = CompiledLevel([Mock(layout=layout, rows=lambda: A)] * 2, None).rows((1, 2))
    assert rows.indices.tolist() == columns.ravel().tolist() and rows.data.tolist() == (3 * A.data).tolist()
