"""The calls that solve one equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from ..backends import Backend, Layout, caller_factors
from ..backends.caller_factors import BV
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..runtime.options import Options
from ..solution import ConvergenceError, Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .inputs import build_equation, is_petsc, open_backend, require_agreement
from .riccati_input import riccati_equation
from .types import Communicator, Local, Matrix, SolveOptions, Unpack


@overload
def solve_sylvester(
    A: Local,
    B: Local,
    C: Local,
    D: Local,
    *,
    E: Local | None = None,
    F: Local | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray]: ...
@overload
def solve_sylvester(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    D: Matrix,
    *,
    E: Matrix | None = None,
    F: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[BV]: ...
def solve_sylvester(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    D: Matrix,
    *,
    E: Matrix | None = None,
    F: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A X F + E X B + C D* = 0 for a low-rank X. Collective on PETSc input or with `comm`.

    Parameters
    ----------
    A, B
        n×n and m×m: SciPy sparse matrices, NumPy arrays, `LinearOperator`s or PETSc `Mat`s.
    C, D
        n×s and m×s: arrays (1-D is one column), sparse matrices, dense `Mat`s, `Vec`s or `BV`s.
    E, F
        Invertible mass matrices of the sizes of A and B, and of any of their types. Each defaults to the identity.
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
    shifted_solver
        Your own solver: `f(shift)` returns `solve(B, adjoint=False)` for A + shift · E. Here it is a pair, for A and
        for B, either of which may be None.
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
    return _solve({"A": A, "B": B, "C": C, "D": D} | _given(E=E, F=F), build_equation, comm, options)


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
    return _solve({"A": A, "C": C} | _given(S=S, E=E), partial(build_equation, trans=bool(trans)), comm, options)


@overload
def solve_stein(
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
def solve_stein(
    A: Matrix,
    C: Matrix,
    S: Local | None = None,
    E: Matrix | None = None,
    trans: bool = False,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[BV]: ...
def solve_stein(
    A: Matrix,
    C: Matrix,
    S: Local | None = None,
    E: Matrix | None = None,
    trans: bool = False,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A X A* - E X E* + C S C* = 0, or with `trans` A* X A - E* X E + C S C* = 0.

    This is the Lyapunov equation of discrete time, and everything is as in `solve_lyapunov`.
    """
    build = partial(build_equation, trans=bool(trans), discrete=True)
    return _solve({"A": A, "C": C} | _given(S=S, E=E), build, comm, options)


@overload
def solve_riccati(
    A: Local,
    B: Local,
    C: Local,
    E: Local | None = None,
    *,
    R: Local | None = None,
    K0: Local | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray]: ...
@overload
def solve_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    K0: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[BV]: ...
def solve_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    K0: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A* X E + E* X A - E* X B R⁻¹ B* X E + C* C = 0 for the stabilising X.

    The result's `feedback` K gives the input u = -K x that minimises the integral of ‖C x‖² + u* R u for
    E x' = A x + B u. Its `notes` say how the closed loop was tested. One that is found unstable has not converged.

    Parameters
    ----------
    B, C
        n×m and p×n. A `Vec` or `BV` given for C holds the columns of C*.
    E
        Invertible, or with the zero rows and columns of a descriptor system of index 1.
    R
        A small positive definite array. A number or a vector stands for a diagonal. The default is the identity.
    K0
        A stabilising feedback to start from, m×n or a `BV` of its adjoint. It is needed only if A has unstable
        modes that C does not see.

    Everything else is as in `solve_sylvester`.
    """
    return _solve({"A": A, "B": B, "C": C} | _given(E=E, R=R, K0=K0), riccati_equation, comm, options)


def _given(**inputs: Any) -> dict[str, Any]:
    return {name: item for name, item in inputs.items() if item is not None}


def checked_options(backend: Backend, keywords: Mapping[str, Any]) -> Options:
    with backend.group.together():
        options = Options.from_keywords(keywords)
    require_agreement(backend, options.settings())
    return options


def _solve(inputs: dict[str, Any], build: Callable[..., Equation], comm: Any, keywords: Mapping[str, Any]) -> Solution:
    with open_backend(inputs, comm) as backend:
        options = checked_options(backend, keywords)
        journal, notes = Journal(), list[str]()
        equation = build(backend, inputs | options.own_solver, note=notes.append)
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
    sides = [caller_factors.exported(layout, rows, as_bv) for layout, rows in pairs]
    feedback = None if solution.feedback is None else caller_factors.exported(layouts[0], solution.feedback, as_bv)
    if isinstance(feedback, np.ndarray):
        feedback = feedback.conj().T
    return replace(solution, left=sides[0], right=sides[-1], feedback=feedback)
