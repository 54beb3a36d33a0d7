"""The public calls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .backends.base import Backend, Layout
from .driver import solve_equation
from .errors import ConvergenceError
from .inputs import build_equation, is_petsc, open_backend, require_agreement
from .options import Options
from .solution import Solution


def solve_sylvester(A: Any, B: Any, C: Any, D: Any, *, comm: Any = None, **options: Any) -> Solution:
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


def solve_lyapunov(
    A: Any, C: Any, S: Any = None, E: Any = None, trans: bool = False, *, comm: Any = None, **options: Any
) -> Solution:
    """Solve A X E* + E X A* + C S C* = 0, or with `trans` A* X E + E* X A + C S C* = 0.

    C is n×s in both. S is a small Hermitian array and E an invertible coefficient; both default to the
    identity. With `psd=True` the result is positive semidefinite, and its residual is certified after
    the projection. Everything else is as in `solve_sylvester`.
    """
    optional = {name: item for name, item in (("S", S), ("E", E)) if item is not None}
    return _solve({"A": A, "C": C} | optional, bool(trans), comm, options)


def checked_options(backend: Backend, keywords: dict[str, Any]) -> Options:
    with backend.group.together():
        options = Options.from_keywords(keywords)
    require_agreement(backend, options.settings())
    return options


def _solve(inputs: dict[str, Any], trans: bool, comm: Any, keywords: dict[str, Any]) -> Solution:
    with open_backend(inputs, comm) as backend:
        options = checked_options(backend, keywords)
        equation = build_equation(backend, inputs, trans)
        as_bv = any(is_petsc(item) for item in inputs.values())
        solution = exported(solve_equation(equation, options), equation.layouts, as_bv)
    if options.check and not solution.converged:
        raise ConvergenceError(solution)
    return solution


def exported(solution: Solution, layouts: list[Layout], as_bv: bool) -> Solution:
    """The solution with factors that outlive the back end. Collective."""

    def export(layout: Layout, rows: np.ndarray) -> Any:
        return layout.block(rows).hand_over() if as_bv else layout.gather(rows)

    factors = [export(L, rows) for L, rows in zip(layouts, (solution.left, solution.right), strict=False)]
    return replace(solution, left=factors[0], right=factors[-1])
