"""A direct solver's failure is retried where that helps, and otherwise called by its name."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from models import unit
from support import lyapunov_residual, second_difference

from distkrylov import InputError, Reason, heat_model, solve_lyapunov

pytestmark = pytest.mark.mpi


@pytest.fixture
def mumps(world):
    """Sets MUMPS's own options for a while."""
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("this PETSc has no MUMPS")

    @contextmanager
    def with_options(**controls):
        options = PETSc.Options("inner_")
        given = {"pc_factor_mat_solver_type": "mumps"} | {f"mat_mumps_{name}": v for name, v in controls.items()}
        for name, value in given.items():
            options[name] = value
        try:
            yield
        finally:
            for name in given:
                options.delValue(name)

    return with_options


@pytest.mark.parametrize("method", ["adi", "eksm"])
def test_pivoting_beyond_the_workspace_is_retried(world, mumps, method):
    laplacian, identity = sp.kronsum(second_difference(100), second_difference(100)), sp.identity(10000)
    A, C = sp.bmat([[None, identity], [101**2 * laplacian, -0.02 * identity]], "csr"), unit(20000, 15050)
    with mumps():
        x = solve_lyapunov(A, C, method=method, comm=world, callback=lambda record: record.iteration >= 3, check=False)
    assert x.reason is Reason.CALLBACK and lyapunov_residual(A, C, None, x) == pytest.approx(x.residual)


def test_lack_of_memory_is_not_called_singular(world, mumps):
    model = heat_model(16)
    with mumps(icntl_23=1):  # megabytes
        x = solve_lyapunov(model.A, model.B, method="adi", inner="direct", comm=world, check=False)
    assert x.reason is Reason.INNER_SOLVE and "out of memory" in x.message and "singular" not in x.message


def test_nor_is_a_mass_matrix_whose_factors_do_not_fit(world, mumps):
    A = sp.kronsum(second_difference(200), second_difference(200), "csr")
    with mumps(icntl_23=1), pytest.raises(InputError, match="cannot solve with E: .* out of memory"):
        solve_lyapunov(A, np.ones(40000), E=sp.identity(40000) - A / 8, method="restarted", comm=world)


def test_a_singular_matrix_is(world, mumps):
    A = sp.diags(-np.arange(50.0) * (np.arange(50) != 7), format="csr") + sp.eye(50, k=1) * 0.0
    with mumps():
        x = solve_lyapunov(A, unit(50, 7), method="eksm", comm=world, check=False)
    assert x.reason is Reason.SINGULAR
