"""Each structure's solves, alone and composed, against dense ones."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import largest_difference, reference_values
from scipy.sparse.linalg import aslinearoperator
from support import dense, dense_lyapunov, mass, need_direct_solver, random_block, relative_error, stable, star

from distkrylov import InputError, hankel_singular_values, solve_lyapunov
from distkrylov.api.inputs import build_equation
from distkrylov.api.items import Updated
from distkrylov.pencils.descriptor import Descriptor
from distkrylov.pencils.inverse import Inverse
from distkrylov.pencils.reordering import Reordering
from distkrylov.pencils.side import Side
from distkrylov.records import Stats
from distkrylov.runtime.options import Options

N = 7


def second_order(n=N, dtype=float, massless=False):
    """Gyroscopic, so that no block is symmetric."""
    K, D, M, identity = -stable(n, dtype), -0.1 * stable(n, dtype, drift=2), mass(n, dtype).tolil(), sp.identity(n)
    if massless:
        M[2], M[:, 2] = 0, 0
    return sp.bmat([[None, identity], [-K, -D]], "csr"), sp.block_diag([identity, M], "csr")


def dense_solver(A, E):
    def make(shift):
        M = dense(A) + shift * dense(E)
        return lambda B, adjoint=False: la.solve(star(M) if adjoint else M, B)

    return make


def whole(M, layout):
    return layout.gather(M.times(np.eye(layout.size)[layout.start : layout.stop])) if M else np.eye(layout.size)


def changed(pencil, change):
    layout = pencil.layout
    own, rng = slice(layout.start, layout.stop), np.random.default_rng(1)
    if change == "scaled":
        return pencil.scaled(*2.0 ** rng.integers(-3, 4, (2, layout.size))[:, own])
    if change == "reordered":
        return pencil.reordered(Reordering(layout, rng.permutation(layout.size)[own]))
    if change == "index 1":
        return Descriptor(pencil, False, Stats()).pencil
    return pencil.adjoint()


@pytest.mark.parametrize("structure", ["plain", "second order", "closed loop", "user"])
@pytest.mark.parametrize("changes", ["", "adjoint", "scaled, adjoint", "reordered", "index 1, scaled", "cayley"])
def test_solves_with_a_pencil_and_with_its_adjoint(backend, comm, dtype, structure, changes):
    need_direct_solver(comm)
    A, E = second_order(dtype=dtype, massless="index 1" in changes)
    inputs = {"A": A + sp.identity(2 * N) * (structure == "plain"), "E": E, "C": np.ones(2 * N)}
    if structure == "closed loop":
        if changes == "reordered":
            pytest.skip("only matrices with entries are reordered")
        inputs["A"] = Updated(A, *0.1 * np.array(np.hsplit(random_block(2 * N, 4, dtype), 2)))
    if structure == "user":
        inputs["shifted_solver"] = dense_solver(A, E)
    equation = build_equation(backend, inputs, discrete=changes == "cayley").continuous()
    (pencil,), layout = equation.pencils, equation.layouts[0]
    for change in changes.split(", ") if changes not in ("", "cayley") else []:
        pencil = changed(pencil, change)

    sides, B = [Side("A", P, Stats()) for P in (pencil, pencil.adjoint())], random_block(2 * N, 2, dtype)
    for shift in (-0.7, -1.0, -0.3 + 2j):
        M = whole(pencil.A, layout) + shift * whole(pencil.E, layout)
        with (
            Inverse(sides[0], Options(), shift) as first,
            Inverse(sides[1], Options(), np.conj(shift), first) as second,
        ):
            for inverse, matrix in ((first, M), (second, star(M))):
                X = layout.gather(inverse.solve(B[layout.start : layout.stop]))
                assert relative_error(matrix @ X, B) < 1e-11


@pytest.mark.parametrize("trans", [False, True])
def test_a_second_order_form_is_factored_at_half_its_size(monkeypatch, trans):
    import scipy.sparse.linalg

    seen, splu = set(), scipy.sparse.linalg.splu
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda M, **options: seen.add(M.shape) or splu(M, **options))
    (A, E), B = second_order(40), random_block(80, 1)
    A = A - sp.block_diag([0 * sp.identity(40), sp.identity(40)])
    x = solve_lyapunov(A, B, E=E, trans=trans, method="adi", tol=1e-10)
    assert relative_error(x.to_dense(), dense_lyapunov(A, B, E=E, trans=trans)) < 1e-8 and (40, 40) in seen
    assert seen <= {(40, 40), E.shape} and x.stats.factorizations > 1


@pytest.mark.parametrize("inner", [{}, {"inner": "iterative", "pc": "ilu"}])
def test_the_values_of_a_second_order_system(comm, dtype, inner):
    need_direct_solver(comm)
    A, E = second_order(15, dtype)
    system = A - sp.diags(1.0 * (np.arange(30) >= 15)), random_block(30, 2, dtype), random_block(1, 30, dtype), E
    values = hankel_singular_values(*system, method="adi", comm=comm, **inner)
    assert largest_difference(values, reference_values(*system)) <= 1e-6 * values[0]


@pytest.mark.parametrize("options", [{"inner": "direct"}, {"inner": "ksp"}, {"pc": "ilu"}])
@pytest.mark.parametrize("method", ["adi", "eksm"])
def test_a_solver_that_needs_entries_refuses_a_matrix_free_coefficient(method, options):
    with pytest.raises(InputError, match="needs the entries"):
        solve_lyapunov(aslinearoperator(stable(30)), np.ones(30), method=method, **options)


@pytest.mark.parametrize("trans", [False, True])
def test_pymors_closed_loop_stays_sparse_and_of_low_rank(trans):
    pytest.importorskip("pymor")
    from pymor.operators.numpy import NumpyMatrixOperator as Matrix
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    from distkrylov.pymor import Solver
    from distkrylov.pymor.operators import coefficient

    A, B, C = stable(450, shift=0.01), 0.1 * random_block(450, 2), random_block(450, 1)
    closed, steps = Matrix(A) - Matrix(B) @ Matrix(B.T + 0.01), []
    equation = LyapunovEquation(closed, None, closed.source.from_numpy(C), trans=trans)
    Z = Solver(options={"inner": "direct", "callback": steps.append}).solve(equation).to_numpy()
    assert relative_error(Z @ Z.T, dense_lyapunov(A - B @ (B.T + 0.01), C, trans=trans)) < 1e-7
    assert steps[0].method == "adi" and isinstance(coefficient(closed, may_be_updated=True), Updated)
