import gc
import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import can_factor

from distkrylov import InputError

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    # What has been imported stays, so the collector need not search it again and again.
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """The sealed tests take a parallel direct solver for granted, which a PETSc from PyPI lacks."""
    try:
        return (yield)
    except InputError as error:
        if item.path.parent.name == "promises" and not can_factor(item.funcargs.get("comm")):
            pytest.skip(f"this PETSc has no parallel direct solver: {error}")
        raise


@pytest.fixture
def data():
    folder = os.environ.get("DISTKRYLOV_TEST_DATA")
    if not folder:
        pytest.skip("DISTKRYLOV_TEST_DATA does not name the folder of public benchmark data")
    return Path(folder)


@pytest.fixture
def world():
    pytest.importorskip("slepc4py")
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture(params=["embedded", pytest.param("petsc", marks=pytest.mark.mpi)])
def comm(request):
    """Runs a test on the embedded back end, and under mpiexec on PETSc."""
    return request.getfixturevalue("world") if request.param == "petsc" else None


@pytest.fixture(params=[float, complex], ids=["real", "complex"])
def dtype(request, comm):
    if comm is not None:
        from petsc4py import PETSc

        complex_build = PETSc.ScalarType(0).dtype.kind == "c"
        if request.param is complex and not complex_build:
            pytest.skip("this PETSc is built for real numbers")
        if request.param is float and complex_build and comm.size > 1:
            pytest.skip("a complex PETSc takes the same path for real data, which one rank covers")
    return request.param


@pytest.fixture
def backend(comm, dtype):
    import numpy as np

    from distkrylov.api.inputs import open_backend

    with open_backend({}, comm) as opened:
        opened.admit("the test's data", np.dtype(dtype))
        yield opened


@pytest.fixture
def shared_path(comm, tmp_path):
    """One temporary folder for all ranks."""
    return tmp_path if comm is None else comm.bcast(tmp_path)


@pytest.fixture
def quick_compiler(tmp_path):
    """A value for CC that builds the kernels in a tenth of the time, for tests of the build and not of its result."""
    (script := tmp_path / "cc").write_text(f'#!/bin/sh\nexec {os.environ.get("CC", "cc")} "$@" -O0\n')
    script.chmod(0o755)
    return str(script)


@pytest.fixture
def launcher():
    """For tests that start mpiexec themselves."""
    if importlib.util.find_spec("slepc4py") is None:
        pytest.skip("PETSc is not installed")
