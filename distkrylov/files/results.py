"""Write and load solutions, with their report."""

from __future__ import annotations

import os
import platform
import sys
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .. import __version__
from ..backends.base import Backend, Layout
from ..backends.serial import SerialBackend
from ..errors import InputError
from ..machine import peak_resident_bytes
from ..records import History, Reason, Stats
from ..solution import Solution
from . import mat_output
from .store import Reader, Store, on_rank_zero

Output = Store | mat_output.MatFile

PLAIN_FIELDS = ("method", "residual", "residual_bound", "message", "notes", "resumed_from", "checkpointed")


def summary(solution: Solution, backend: Backend) -> dict[str, Any]:
    """The flat object that --json prints. Collective."""
    memory = backend.group.allgather(peak_resident_bytes())
    return {
        "converged": solution.converged,
        "reason": solution.reason.value,
        **{name: getattr(solution, name) for name in PLAIN_FIELDS},
        "rank": solution.rank,
        "backend": backend.name,
        "ranks": backend.group.size,
        **asdict(solution.stats),
        "peak_rss_bytes": sum(memory),
        "max_rank_rss_bytes": max(memory),
        "median_rank_rss_bytes": int(np.median(memory)),
    }


def open_output(backend: Backend, path: str | os.PathLike, beside: Collection[Path] = ()) -> Output:
    """Claims the path, so that a bad one is found before the solve. Collective."""
    if Path(path).suffix.lower() == ".mat":
        return mat_output.MatFile(backend, path)
    return Store(backend, path, "result", beside)


def write_result(
    output: Output,
    solution: Solution,
    factors: list[tuple[Layout, np.ndarray]],
    head: dict[str, Any],
) -> None:
    """`head` is the summary, and `factors` has the local rows of one side or of both. Collective."""
    arrays = dict(zip(("left", "right"), factors, strict=False))
    arrays["core"] = on_rank_zero(factors[0][0], solution.core)
    report = head | {
        "equation": "lyapunov" if len(factors) == 1 else "sylvester",
        "shape": [factors[0][0].size, factors[-1][0].size],
        "history": asdict(solution.history),
        "settings": solution.settings,
        "versions": _versions(),
    }
    output.save(arrays, report)


def save_solution(solution: Solution, path: str | os.PathLike) -> None:
    sides = [solution.left] if solution.right is solution.left else [solution.left, solution.right]
    with ExitStack() as stack:
        if isinstance(solution.left, np.ndarray):
            serial = stack.enter_context(SerialBackend())
            factors = [(serial.even_layout(len(rows)), rows) for rows in sides]
        else:
            from ..backends.petsc_input import opened

            factors = [stack.enter_context(opened(bv)) for bv in sides]
        backend = factors[0][0].backend
        write_result(open_output(backend, path), solution, factors, summary(solution, backend))


def load_report(path: str | os.PathLike) -> dict[str, Any]:
    """The report of a result, given as its folder, its report.json or its .mat file."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_file() and path.name != "report.json":
        return mat_output.read_report(path)
    report = Reader(SerialBackend().group, path.parent if path.is_file() else path, "result").manifest()
    if report is None:
        raise InputError(f"{path} holds no distkrylov result: it has no report.json")
    return report


def load_solution(path: str | os.PathLike) -> Solution:
    """Load what --out or `Solution.save` wrote, with NumPy factors. A folder's checksums are verified."""
    path, report = Path(path), load_report(path)
    names = ["core", "left"] if report["equation"] == "lyapunov" else ["core", "left", "right"]
    if "arrays" in report:
        backend = SerialBackend()
        reader = Reader(backend.group, path.parent if path.is_file() else path, "result")
        arrays = [reader.read_small(report, name, backend.even_layout(0)) for name in names]
    else:
        arrays = mat_output.read_arrays(path, names)
    return Solution(
        core=arrays[0],
        left=arrays[1],
        right=arrays[-1],
        reason=Reason(report["reason"]),
        stats=Stats(**{field.name: report[field.name] for field in fields(Stats) if field.name in report}),
        history=History(**report["history"]),
        settings=report["settings"],
        **{name: report[name] for name in PLAIN_FIELDS},
    )


def _versions() -> dict[str, str]:
    versions = {"distkrylov": __version__, "python": platform.python_version()}
    versions |= {"numpy": np.__version__, "scipy": scipy.__version__}
    for name in ("mpi4py", "petsc4py", "slepc4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        versions["mpi"] = mpi.Get_library_version().splitlines()[0].split(",")[0].strip("\0 ")
    return versions
