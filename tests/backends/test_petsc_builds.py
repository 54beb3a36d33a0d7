"""What differs between PETSc's versions and builds: virtual transposes, the names of packages, MUMPS's options."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import random_block, second_difference, stable

from distkrylov import InputError

pytestmark = pytest.mark.mpi


@pytest.fixture
def petsc(world):
    from distkrylov.backends.petsc.backend import PetscBackend

    with PetscBackend(world) as backend:
        yield backend


def distributed(backend, M):
    layout = backend.even_layout(M.shape[0])
    return backend.matrix(layout, M[layout.start : layout.stop])


class Counting:
    def __init__(self, mat):
        self.mat, self.products = mat, 0

    def mult(self, _mat, x, y):
        self.products += 1
        self.mat.mult(x, y)

    def multTranspose(self, _mat, x, y):
        self.products += 1
        self.mat.multTranspose(x, y)


@pytest.mark.parametrize("is_shell", [True, False])
@pytest.mark.parametrize("wrappers", ["T", "H", "TT", "TN", "NT"])
def test_a_virtual_transpose_is_assembled_only_if_it_has_entries(petsc, wrappers, is_shell):
    from petsc4py import PETSc

    from distkrylov.backends.petsc.input import as_operator

    M, X = stable(40), random_block(40, 1)
    A = distributed(petsc, M)
    shell, own = Counting(A.mat), slice(A.layout.start, A.layout.stop)
    made = [PETSc.Mat().createPython(A.mat.getSizes(), shell, comm=petsc.comm).setUp() if is_shell else A.mat.copy()]
    for wrapper in wrappers:
        if wrapper == "N":
            made.append(PETSc.Mat().createNest([[made[-1]]], comm=petsc.comm))
        else:
            M = M.T
            made.append(getattr(PETSc.Mat(), f"create{'Hermitian' * (wrapper == 'H')}Transpose")(made[-1]))
    with as_operator(petsc, "A", made[-1], None) as operator:
        assert not shell.products and (operator.assembled != is_shell or wrappers == "TT")
        np.testing.assert_allclose(operator.times(X[own]), (M @ X)[own])
    assert all(mat.refcount <= 2 for mat in made)
    for mat in made:
        mat.destroy()


def test_a_virtual_transpose_serves_as_a_wide_block(petsc):
    from petsc4py import PETSc

    from distkrylov.backends.petsc.input import adjoint_block, block_rows

    M = stable(12)
    wide = PETSc.Mat().createTranspose(distributed(petsc, M).mat)
    layout, rows = block_rows(petsc, "C*", adjoint_block(petsc, "C", wide))
    wide.destroy()
    assert np.array_equal(layout.gather(rows), M.toarray())


@pytest.mark.parametrize("listed", [{"suitesparse"}, {"cholmod", "umfpack"}], ids=["Debian", "conda-forge"])
@pytest.mark.parametrize("definite", [True, False])
def test_suitesparse_is_found_under_either_name(petsc, monkeypatch, listed, definite):
    from petsc4py import PETSc

    from distkrylov.backends.petsc import direct

    if petsc.group.size > 1 or not any(map(PETSc.Sys.hasExternalPackage, ("suitesparse", "cholmod"))):
        pytest.skip("it takes one rank, and SuiteSparse")
    monkeypatch.setattr(PETSc, "Sys", type("Sys", (), {"hasExternalPackage": listed.__contains__}))
    M, B = -second_difference(9), np.ones((9, 1), petsc.dtype)
    with direct.factor(distributed(petsc, M), definite, 0) as solver:
        assert solver.pc.getFactorSolverType() == ("cholmod" if definite and petsc.dtype == float else "umfpack")
        solver.solve(B, X := np.empty_like(B), B[:, :0])
    np.testing.assert_allclose(M @ X, B)


@pytest.fixture
def options(petsc):
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    database = PETSc.Options("inner_")
    database["pc_factor_mat_solver_type"] = "mumps"
    yield database
    for name in ("pc_factor_mat_solver_type", "mat_mumps_icntl_14"):
        database.delValue(name)


def test_the_retries_grow_from_the_users_workspace(petsc, options):
    laplacian, identity = sp.kronsum(second_difference(60), second_difference(60)), sp.identity(3600)
    # So small a diagonal makes MUMPS put off most pivots, which it does not foresee.
    M = sp.bmat([[-1e-3 * identity, identity], [61**2 * laplacian, -0.02 * identity]], "csr")
    A = distributed(petsc, M)
    B = np.ones((A.layout.local_size, 1), petsc.dtype)
    options["mat_mumps_icntl_14"] = 17
    with petsc.factor(A, False) as solver:
        # On several ranks MUMPS reserves more, and the first try may do.
        assert solver.factors.getMumpsIcntl(14) in 17 * 4 ** np.arange(petsc.group.size == 1, 6)
        solver.solve(B, X := np.empty_like(B), B[:, :0])
    np.testing.assert_allclose(M @ A.layout.gather(X), 1, rtol=1e-2)
    assert options.getInt("mat_mumps_icntl_14") == 17


def test_the_first_try_has_the_users_workspace_or_ours(petsc, options):
    A = distributed(petsc, stable(30))
    assert petsc.factor(A, False).factors.getMumpsIcntl(14) == 60 and not options.hasName("mat_mumps_icntl_14")
    options["mat_mumps_icntl_14"] = 35
    assert petsc.factor(A, False).factors.getMumpsIcntl(14) == 35
    options["mat_mumps_icntl_14"] = "much"
    with pytest.raises(InputError, match="icntl_14 takes a percentage"):
        petsc.factor(A, False)
