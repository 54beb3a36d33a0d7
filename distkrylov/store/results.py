"""Results on disk: a report and named arrays, in a folder or a MATLAB file."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..backends import Backend
from ..backends.serial.backend import SerialBackend
from ..errors import InputError
from ..kernels import library
from ..runtime.machine import peak_resident_bytes
from ..runtime.version import VERSION
from . import mat_file
from .folder import Reader, Store

Output = Store | mat_file.MatFile


def environment(backend: Backend) -> dict[str, Any]:
    """Where the work ran, and the memory that it took. Collective."""
    memory = backend.group.allgather(peak_resident_bytes())
    return {
        "backend": backend.name,
        "ranks": backend.group.size,
        "kernels": library.NUMPY if backend.dtype.kind == "c" else library.chosen(),
        "peak_rss_bytes": sum(memory),
        "max_rank_rss_bytes": max(memory),
        "median_rank_rss_bytes": int(np.median(memory)),
    }


def open_output(backend: Backend, path: str | os.PathLike, beside: Collection[Path] = ()) -> Output:
    """Claims the path, so that a bad one is found before the solve. Collective."""
    if Path(path).suffix.lower() == ".mat":
        return mat_file.MatFile(backend, path)
    return Store(backend, path, "result", beside)


def part_of(out: str | Path, gramian: str) -> Path:
    """Where one of a system's two Gramians goes."""
    path = Path(out)
    return path.with_stem(f"{path.stem}_{gramian}") if path.suffix.lower() == ".mat" else path / gramian


def load_report(path: str | os.PathLike) -> dict[str, Any]:
    """The report of a result, given as its folder, its report.json or its .mat file."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_file() and path.name != "report.json":
        return mat_file.read_report(path)
    report = Reader(SerialBackend().group, path.parent if path.is_file() else path, "result").manifest()
    if report is None:
        raise InputError(f"{path} holds no distkrylov result: it has no report.json")
    return report


def load_arrays(path: str | os.PathLike, report: dict[str, Any]) -> dict[str, np.ndarray]:
    """All the arrays of the result with this report, whole. A folder's checksums are verified."""
    path = Path(path)
    if "arrays" not in report:
        return mat_file.read_arrays(path)
    backend = SerialBackend()
    reader = Reader(backend.group, path.parent if path.is_file() else path, "result")
    return {name: reader.read_small(report, name, backend.even_layout(0)) for name in report["arrays"]}


def versions() -> dict[str, str]:
    found = {"distkrylov": VERSION, "python": platform.python_version()}
    found |= {"numpy": np.__version__, "scipy": scipy.__version__}
    for name in ("mpi4py", "petsc4py", "slepc4py"):
        if name in sys.modules:
            found[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        found["mpi"] = mpi.Get_library_version().splitlines()[0].split(",")[0].strip("\0 ")
    return found
