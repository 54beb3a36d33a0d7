"""Build the equation that the flags describe, with each rank holding only its own rows."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..api.hankel import gramian_equation
from ..api.inputs import Distributed, build_equation
from ..backends.base import Backend, Layout
from ..equations.base import Equation
from ..errors import InputError
from ..problems import build_problem
from .arguments import MATRICES


def load_equation(backend: Backend, args: argparse.Namespace, note: Callable[[str], None]) -> Equation:
    """Collective."""
    if args.system is not None:
        gramian = args.gramian or "controllability"
        system = load_system(backend, args.system, "C" if gramian == "observability" else "B")
        return gramian_equation(backend, system, gramian, note=note)
    if args.problem:
        inputs = build_problem(backend, args.problem, args.n, args.seed, not args.unnormalized)
    else:
        inputs = {name: _load(backend, name, path) for name in MATRICES if (path := getattr(args, name)) is not None}
    return build_equation(backend, inputs, args.trans, note)


def describe_source(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that say which equation was solved."""
    if args.problem:
        return {name: getattr(args, name) for name in ("problem", "n", "seed", "unnormalized", "trans")}
    return {name: value for name in (*MATRICES, "trans", "system", "gramian") if (value := getattr(args, name))}


def load_system(backend: Backend, path: str, needed: str) -> dict[str, Any]:
    """A, E if there is one, and those of B and C that are `needed`. Collective."""
    from ..readers.system import read_system

    matrices: dict[str, Any] = {}

    def read() -> list[str]:
        system = read_system(path)
        for name in needed:
            if getattr(system, name) is None:
                raise InputError(f"the system in {path} has no {name}")
        matrices.update({name: M for name in f"AE{needed}" if (M := getattr(system, name)) is not None})
        return list(matrices)

    return {name: _scattered(backend, matrices.get(name)) for name in backend.group.decide(read)}


def _load(backend: Backend, name: str, path: str) -> Any:
    from ..readers.read import open_rows, read_matrix

    group = backend.group
    if name == "S":
        return group.decide(lambda: read_matrix(path))
    in_parallel = group.decide(lambda: open_rows(path) is not None)
    with group.together():
        source = open_rows(path) if in_parallel else None
        whole = read_matrix(path) if group.rank == 0 and not in_parallel else None
    if source is None:
        return _scattered(backend, whole)

    def read_part(read: Callable[[int, int], Any], layout: Layout) -> Any:
        with group.together():
            return read(layout.start, layout.stop)

    return Distributed(
        source.shape,
        source.dtype,
        lambda layout: read_part(source.rows, layout),
        lambda layout: read_part(source.columns, layout).conj().T,
    )


def _scattered(backend: Backend, whole: Any) -> Distributed:
    """A matrix that only rank 0 has."""
    shape, dtype, sparse = backend.group.decide(lambda: (whole.shape, whole.dtype, sp.issparse(whole)))

    def scatter(layout: Layout, adjoint: bool) -> Any:
        if whole is None:
            rows = np.empty((0, shape[0] if adjoint else shape[1]), dtype)
        else:
            rows = whole.conj().T if adjoint else whole
        on_first = Layout(backend, (0, *[layout.size] * backend.group.size))
        return layout.take(sp.csr_matrix(rows) if sparse else rows, on_first)

    return Distributed(shape, dtype, lambda layout: scatter(layout, False), lambda layout: scatter(layout, True))
