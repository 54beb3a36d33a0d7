import gc
import importlib.util
import os
import zlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import can_factor

from distkrylov import InputError

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--passed",
        metavar="FOLDER",
        help="record the tests that pass there. Of those that earlier runs recorded, repeat one case of each function",
    )
    parser.addoption("--once", action="append", default=[], metavar="PATH", help="and none of those below this path")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not (folder := config.getoption("--passed")):
        return
    records = sorted(Path(folder).glob("*.done"))
    passed = {line for record in records for line in record.read_text().splitlines()}
    # Each run repeats another case, and all its ranks and workers the same.
    repeats = sorted(
        (item for item in items if item.nodeid in passed),
        key=lambda item: zlib.adler32(item.nodeid.encode()) % (101 + len(records)),
    )
    left_out = set(repeats) - set({item.nodeid.partition("[")[0]: item for item in repeats}.values())
    left_out |= {item for item in repeats if item.nodeid.startswith(tuple(config.getoption("--once")))}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter, config):
    if folder := config.getoption("--passed"):
        names = [report.nodeid for report in terminalreporter.stats.get("passed", [])]
        Path(folder, f"{os.getpid()}.done").write_text("\n".join(names))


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
