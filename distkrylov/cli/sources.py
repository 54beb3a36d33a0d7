"""Build the equation that the flags describe, with each rank holding only its own rows."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..api.inputs import build_equation
from ..api.items import Distributed
from ..api.riccati_input import riccati_equation
from ..api.structure_input import checked_damping, first_order, model_of, parts_of
from ..api.system_input import admit_complex, given_equation, gramian_equation
from ..backends import Backend, Layout
from ..equations.base import Equation
from ..errors import InputError
from ..problems import build_heat, build_problem, build_structure
from ..readers.diagnostics import collecting
from ..readers.read import open_rows, read_matrix, read_square
from ..readers.structure import Structure
from ..readers.system import System, read_joined
from ..runtime.options import Options
from .arguments import ADDITIONS, HEAT, JOINING, MATRICES, REGULATOR, SYSTEMS, is_system


def load_equation(
    backend: Backend, args: argparse.Namespace, options: Options, note: Callable[[str], None]
) -> Equation:
    """Collective."""
    # What stands in for a singular E has the same Gramian or gain, but another course in time and other terms.
    own, as_given = options.own_solver, bool(args.term or getattr(args, "times", None))
    if args.riccati:
        return riccati_equation(backend, _load_regulator(backend, args, note) | own, note, as_given=as_given)
    if args.term:
        note_once = cache(note)
        terms = [tuple(_load(backend, "term", path, True, note_once) for path in term) for term in args.term]
        own = own | {"terms": [term if len(term) == 2 else term[0] for term in terms]}
    if is_system(args):
        gramian = args.gramian or "controllability"
        system = load_system(backend, args, "C" if gramian == "observability" else "B", note)
        return (given_equation if as_given else gramian_equation)(backend, system | own, gramian, note)
    if args.problem:
        inputs = build_problem(backend, args.problem, args.n, args.seed, not args.unnormalized)
    else:
        inputs = _load_files(backend, args, MATRICES, "ABEF", note)
    return build_equation(backend, inputs | own, args.trans, note, discrete=args.stein)


def load_start(backend: Backend, args: argparse.Namespace, note: Callable[[str], None]) -> Any:
    """X0, or None. It comes before the equation, which it may make complex. Collective."""
    start = _load_files(backend, args, ["X0"], "", note)
    admit_complex(backend, start)
    return start.get("X0")


def _load_regulator(backend: Backend, args: argparse.Namespace, note: Callable[[str], None]) -> dict[str, Any]:
    system = load_system(backend, args, "BCD", note, optional="CD" if args.Q else "D") if is_system(args) else {}
    system |= _load_files(backend, args, REGULATOR if is_system(args) else (*"ABCE", *REGULATOR), "AEQ", note)
    return {"dt": args.stein} | system


def describe_source(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that say which equation was solved."""
    flags = (*REGULATOR, "riccati", "stein", "term", "X0")
    given = {name: value for name in flags if (value := getattr(args, name, None))}
    if args.problem in SYSTEMS:
        return {name: getattr(args, name) for name in ("problem", "n", "gramian")} | given
    if args.problem:
        return {name: getattr(args, name) for name in ("problem", "n", "seed", "unnormalized", "trans")} | given
    names = (*MATRICES, "M", "K", "trans", "system", "gramian", *ADDITIONS)
    return {name: value for name in names if (value := getattr(args, name))} | given


def read_described(settings: dict[str, Any]) -> System:
    """The system of these flags, or of the settings that `describe_source` has made of them."""
    files = {name: path for name in JOINING if (path := settings.get(name))}
    return read_joined(settings.get("system"), files, **{name: settings.get(name) for name in ADDITIONS})


def load_system(
    backend: Backend,
    args: argparse.Namespace,
    needed: str,
    note: Callable[[str], None],
    optional: str = "D",
    keeps_structure: bool = False,
) -> dict[str, Any]:
    """A, E and dt if there are any, and those of B, C and D that are `needed`; or a "structure" and D. Collective."""
    if args.problem == HEAT:
        return build_heat(backend, args.n)
    if args.problem:
        built = build_structure(backend, args.n)
        return {"structure": built} if keeps_structure else first_order(model_of(backend, built, None, note))
    matrices: dict[str, Any] = {}

    def read() -> tuple[list[str], dict[str, Any], list[str]]:
        checked_damping(args.rayleigh, args.damping_ratio)
        system = read_described(vars(args))
        for name in needed:
            if name not in optional and getattr(system, name) is None:
                port = {"B": " or --input", "C": " or --output"}[name] * bool(system.structure)
                raise InputError(
                    f"the system in {args.system or args.K} has no {name}: add it, or give it with --{name}{port}"
                )
        small = {"D": system.D if "D" in needed else None, "dt": system.dt or args.stein}
        if keeps_structure and not small["dt"] and (structure := system.structure):
            matrices.update(parts_of(structure))
            small["structure"] = Structure(
                None, None, None, rayleigh=structure.rayleigh, damping_ratio=structure.damping_ratio
            )
        else:
            matrices.update(
                {name: M for name in f"AE{needed}" if name != "D" and (M := getattr(system, name)) is not None}
            )
        return list(matrices), small, system.notes

    names, small, notes = backend.group.decide(read)
    for text in notes:
        note(text)
    scattered = {name: _scattered(backend, matrices.get(name)) for name in names}
    return small | ({"structure": replace(small["structure"], **scattered)} if "structure" in small else scattered)


def _load_files(
    backend: Backend, args: argparse.Namespace, names: Iterable[str], square: str, note: Callable[[str], None]
) -> dict[str, Any]:
    paths = {name: path for name in names if (path := getattr(args, name)) is not None}
    note_once = cache(note)  # several matrices may come from one file
    return {name: _load(backend, name, path, name in square, note_once) for name, path in paths.items()}


def _load(backend: Backend, name: str, path: str, is_square: bool, note: Callable[[str], None]) -> Any:
    group, read = backend.group, read_square if is_square else read_matrix
    with collecting() as notices:
        if name in ("S", "Q", "R"):  # small, and needed whole on every rank
            matrix: Any = group.decide(lambda: read(path))
        elif source := group.decide(lambda: open_rows(path)):
            matrix = Distributed(source.shape, source.dtype, source.own_rows, source.own_adjoint_rows)
        else:
            with group.together():
                whole = read(path) if group.rank == 0 else None
            matrix = _scattered(backend, whole)
    for text in group.decide(lambda: notices):
        note(text)
    return matrix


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
