"""The calls that solve one equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from ..backends import factors
from ..backends.base import Backend, Layout
from ..backends.factors import BV
from ..driver.solve import solve_equation
from ..runtime.options import Options
from ..solution import ConvergenceError, Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .inputs import build_equation, is_petsc, open_backend, require_agreement
from .types import Communicator, Local, Matrix, SolveOptions, Unpack


@overload
def solve_sylvester(
    A: Local, B: Local, C: Local, D: Local, *, comm: Communicator | None = None, **options: Unpack[SolveOptions]
) -> Solution[np.ndarray]: ...
@overload
def solve_sylvester(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, *, comm: Communicator | None = None, **options: Unpack[SolveOptions]
) -> Solution[BV]: ...
def solve_sylvester(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, *, comm: Communicator | None = None, **options: Unpack[SolveOptions]
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A X + X B + C D* = 0 for a low-rank X. Collective on PETSc input or with `comm`.

    Parameters
    ----------
    A, B
        n×n and m×m: SciPy sparse matrices, NumPy arrays, `LinearOperator`s or PETSc `Mat`s.
    C, D
        n×s and m×s: arrays (1-D is one column), sparse matrices, dense `Mat`s, `Vec`s or `BV`s.
    comm
        Distribute NumPy and SciPy input, which every rank passes whole, over this mpi4py communicator.
    method : str
        "auto" (the default), "restarted", "sksm", "two-pass", "eksm", "restarted-eksm" or "adi".
    tol : float
        Bound on the true residual, relative to the right-hand side. The default is 1e-6.
    norm : str
        "fro" (the default) or "2".
    mem_max : int
        The most basis vectors held at once, both sides and inner solvers together.
    callback
        Called on every rank with each `Progress`. A true result on any rank stops the solve.
    check : bool
        With False, a solution that misses `tol` is returned instead of raised.
    **options
        max_restarts, compress_tol, inner, pc, inner_tol, check_every, checkpoint, checkpoint_every
        and max_time. docs/python.md describes them.

    Raises
    ------
    InputError
        On every rank, if the input is wrong on any.
    ConvergenceError
        If `tol` is missed. Its `solution` is the best one found.
    """
    return _solve({"A": A, "B": B, "C": C, "D": D}, False, comm, options)


@overload
def solve_lyapunov(
    A: Local,
    C: Local,
    S: Local | None = None,
    E: Local | None = None,
    trans: bool = False,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray]: ...
@overload
def solve_lyapunov(
    A: Matrix,
    C: Matrix,
    S: Local | None = None,
    E: Matrix | None = None,
    trans: bool = False,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[BV]: ...
def solve_lyapunov(
    A: Matrix,
    C: Matrix,
    S: Local | None = None,
    E: Matrix | None = None,
    trans: bool = False,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A X E* + E X A* + C S C* = 0, or with `trans` A* X E + E* X A + C S C* = 0.

    C is n×s in both. S is a small Hermitian array and E an invertible coefficient; both default to the
    identity. With `psd=True` the result is positive semidefinite, and its residual is certified after
    the projection. Everything else is as in `solve_sylvester`.
    """
    optional = {name: item for name, item in (("S", S), ("E", E)) if item is not None}
    return _solve({"A": A, "C": C} | optional, bool(trans), comm, options)


def checked_options(backend: Backend, keywords: Mapping[str, Any]) -> Options:
    with backend.group.together():
        options = Options.from_keywords(keywords)
    require_agreement(backend, options.settings())
    return options


def _solve(inputs: dict[str, Any], trans: bool, comm: Any, keywords: Mapping[str, Any]) -> Solution:
    with open_backend(inputs, comm) as backend:
        options = checked_options(backend, keywords)
        journal, notes = Journal(), list[str]()
        equation = build_equation(backend, inputs, trans, notes.append)
        as_bv = any(is_petsc(item) for item in inputs.values())
        solution = exported(
            solve_equation(equation, options, journal, Clock(options.max_time)), equation.layouts, as_bv
        )
        solution.notes += notes
    if options.check and not solution.converged:
        raise ConvergenceError(solution)
    return solution


def exported(solution: Solution, layouts: list[Layout], as_bv: bool) -> Solution:
    """The solution with factors that outlive the back end. Collective."""
    pairs = zip(layouts, (solution.left, solution.right), strict=False)
    sides = [factors.exported(layout, rows, as_bv) for layout, rows in pairs]
    return replace(solution, left=sides[0], right=sides[-1])
