"""The user's own solver, in every call and for every form of block."""

import json
import sys

import numpy as np
import pytest
import scipy.fft
import scipy.linalg as la
import scipy.sparse as sp
from models import in_random_units, largest_difference, reference_values
from scipy.sparse.linalg import aslinearoperator, splu
from support import (
    dense,
    dense_lyapunov,
    dense_regulator,
    dense_sylvester,
    mass,
    random_block,
    relative_error,
    second_difference,
    stable,
    star,
)

from distkrylov import (
    InputError,
    hankel_singular_values,
    load_solution,
    solve_lyapunov,
    solve_riccati,
    solve_stein,
    solve_sylvester,
)
from distkrylov.run import main

N = 40


class Own:
    """SuperLU, which takes no complex block for a real matrix."""

    def __init__(self, A, E=None):
        self.A, self.E, self.shifts = A, sp.identity(A.shape[0]) if E is None else E, []

    def __call__(self, shift):
        self.shifts.append(shift)
        factors = splu(sp.csc_matrix(self.A + shift * self.E))
        return lambda B, adjoint=False: factors.solve(B, "H" if adjoint else "N")


@pytest.mark.parametrize("method", ["auto", "eksm"])
@pytest.mark.parametrize("trans", [False, True])
def test_lyapunov(comm, dtype, method, trans):
    A, E, C = stable(N, dtype, drift=4), mass(N, dtype), random_block(N, 2, dtype)
    own = Own(A, E)
    x = solve_lyapunov(A, C, E=E, trans=trans, method=method, shifted_solver=own, tol=1e-9, comm=comm)
    assert relative_error(x.to_dense(), dense_lyapunov(A, C, E=E, trans=trans)) < 1e-7
    assert own.shifts == [0] if method == "eksm" else np.iscomplex(own.shifts).any() and not x.stats.factorizations


def test_a_fast_transform_solves_a_matrix_free_equation():
    n, C = 3000, random_block(3000, 1)
    eigenvalues = 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))[:, None] - 2

    def by_sines(shift):
        return lambda B: scipy.fft.idst(scipy.fft.dst(B, 1, axis=0) / (eigenvalues + shift), 1, axis=0)

    x = solve_lyapunov(aslinearoperator(second_difference(n)), C, shifted_solver=by_sines)
    assert x.method == "adi" and x.stats.iterations < 60 and "shifted_solver" in x.notes[0]


@pytest.mark.parametrize("sides", ["A", "B", "AB"])
def test_sylvester_takes_a_pair(dtype, comm, sides):
    A, B, C, D = stable(N, dtype), stable(30, dtype, drift=-1.4), random_block(N, 2), random_block(30, 2, dtype)
    pair = [Own(M) if name in sides else None for name, M in (("A", A), ("B", B))]
    inner = {} if sides == "AB" else {"inner": "iterative"}
    x = solve_sylvester(A, B, C, D, shifted_solver=tuple(pair), tol=1e-9, comm=comm, **inner)
    assert relative_error(x.to_dense(), dense_sylvester(A, B, C, D)) < 1e-7 and all(s.shifts for s in pair if s)


def test_stein_and_riccati(comm):
    A, B, C = stable(N, drift=1.2), random_block(N, 2), random_block(1, N)
    x = solve_stein(A / 6, B, shifted_solver=Own(A / 6), tol=1e-9, comm=comm)
    assert relative_error(x.to_dense(), la.solve_discrete_lyapunov(A.toarray() / 6, B @ B.T)) < 1e-7
    x = solve_riccati(A, B, C, mass(N), shifted_solver=Own(A, mass(N)), tol=1e-9, comm=comm)
    assert relative_error(x.feedback, dense_regulator(A, B, C, mass(N))[1]) < 1e-6 and x.method == "adi"


def test_both_gramians_share_each_set_up_in_any_units(comm, dtype):
    system = stable(N, dtype, drift=1.2), random_block(N, 2, dtype), random_block(1, N, dtype), mass(N, dtype)
    A, B, C, E = in_random_units(*system, seed=0, decades=3)
    own = Own(A, E)
    values = hankel_singular_values(A, B, C, E, shifted_solver=own, comm=comm)
    assert largest_difference(values, reference_values(*system)) <= 1e-6 * values[0]
    assert 1 < len(own.shifts) == len(set(own.shifts))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shifted_solver": 3}, "one function"),
        ({"shifted_solver": (Own(stable(N)), None)}, "one function"),
        ({"shifted_solver": "no_such_module:solver"}, "cannot import"),
        ({"shifted_solver": lambda shift: None}, "must return a function"),
        ({"shifted_solver": lambda shift: lambda B: B[1:]}, r"shape \(40, [12]\)"),
        ({"shifted_solver": Own(stable(N), -sp.identity(N))}, "with a plus sign"),
        ({"shifted_solver": lambda shift: lambda B: np.nan * B}, "residual of nan"),
        ({"shifted_solver": Own(stable(N)), "pc": "ilu"}, "leave out inner"),
    ],
)
def test_mistakes_are_named(comm, keywords, message):
    with pytest.raises(InputError, match=message):
        solve_lyapunov(stable(N), random_block(N, 1), comm=comm, **keywords)


def test_a_method_that_has_no_use_for_it_says_so():
    x = solve_lyapunov(stable(N), np.ones(N), method="restarted", shifted_solver=Own(stable(N)))
    assert "shifted_solver is not used" in x.notes[0]


def test_the_command_line_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("distkrylov.cli.launch.keep_blas_to_one_thread", lambda: None)
    monkeypatch.setattr(sys.modules[__name__], "named", own := Own(stable(N)), raising=False)
    np.savez(tmp_path / "m.npz", A=stable(N).toarray(), B=np.ones((N, 1)))
    flags = f"--system {tmp_path}/m.npz --shifted-solver {__name__}:named --backend serial --out {tmp_path}/x --json"
    assert main(flags.split()) == 0 and own.shifts and json.loads(capsys.readouterr().out)["method"] == "adi"
    assert relative_error(load_solution(tmp_path / "x").to_dense(), dense_lyapunov(stable(N), np.ones((N, 1)))) < 1e-5


@pytest.fixture
def petsc_system(world):
    from petsc4py import PETSc

    A, C = stable(N, drift=1.3), random_block(N, 2)
    vectors = [PETSc.Vec().createMPI(N, comm=world) for _ in range(2)]
    own = slice(*vectors[0].getOwnershipRange())
    for vector, column in zip(vectors, C.T, strict=True):
        vector.setArray(column[own])
    rows = A[own].astype(PETSc.ScalarType)
    mat = PETSc.Mat().createAIJ((vectors[0].getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data), comm=world)
    yield A, C, mat, vectors, own
    for item in (mat, *vectors):
        item.destroy()


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["Vec", "list", "Mat", "BV"])
def test_petsc_blocks_come_in_the_callers_form(world, petsc_system, form):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    A, C, mat, vectors, own = petsc_system
    block = PETSc.Mat().createDense((vectors[0].getSizes(), (PETSc.DECIDE, 2)), array=C[own], comm=world)
    block.assemble()
    basis = SLEPc.BV().createFromMat(block)
    basis.setType("mat")
    given = {"Vec": vectors[0], "list": vectors, "Mat": block, "BV": basis}[form]

    def make(shift):
        def in_place(rows):
            rows[:] = np.linalg.solve(A.toarray() + shift * np.eye(N), np.concatenate(world.allgather(rows)))[own]

        def solve(B):
            assert type(B) is type(given)
            if form == "BV":
                in_place((view := B.getMat()).getDenseArray())
                B.restoreMat(view)
            else:
                for item in B if form == "list" else [B]:
                    in_place(item.getDenseArray() if form == "Mat" else item.array)
            return B

        return solve

    with solve_lyapunov(mat, given, shifted_solver=make, tol=1e-9) as x:
        assert relative_error(x.to_dense(), dense_lyapunov(A, C[:, : 1 if form == "Vec" else 2])) < 1e-7
    basis.destroy()
    block.destroy()


@pytest.mark.mpi
def test_a_list_of_vectors_is_a_block(world, petsc_system):
    from petsc4py import PETSc

    A, C, mat, vectors, _ = petsc_system
    values = hankel_singular_values(mat, vectors, tuple(vectors[:1]))
    assert largest_difference(values, reference_values(dense(A), C, star(C[:, :1]))) <= 1e-6 * values[0]
    short = PETSc.Vec().createMPI(N - 1, comm=world)
    for wrong, message in (([vectors[0], short], "vectors of B differ in length"), ([vectors[0], 1.0], "B must be")):
        with pytest.raises(InputError, match=message):
            hankel_singular_values(mat, wrong, vectors)
    short.destroy()
