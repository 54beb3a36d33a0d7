"""The calls that solve one equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, overload

import numpy as np

from ..backends import Backend, Layout, caller_factors
from ..backends.caller_factors import BV
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..runtime.options import Options
from ..solution import ConvergenceError, Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .inputs import build_equation, open_backend, require_agreement
from .items import is_petsc, matrices_in
from .riccati_input import riccati_equation
from .system_input import matrices_of
from .types import Communicator, Local, Matrix, SolveOptions, StateSpace, Unpack

Result = TypeVar("Result", bound=Solution)


@overload
def solve_sylvester(
    A: Local,
    B: Local,
    C: Local,
    D: Local,
    *,
    E: Local | None = None,
    F: Local | None = None,
    terms: Sequence[tuple[Local, Local]] | None = None,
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
    terms: Sequence[tuple[Matrix, Matrix]] | None = None,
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
    terms: Sequence[tuple[Matrix, Matrix]] | None = None,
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
    terms
        Pairs (L, R), of the sizes and types of A and B. Each adds L X R to the equation.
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
    return _solve({"A": A, "B": B, "C": C, "D": D} | given_inputs(E=E, F=F, terms=terms), build_equation, comm, options)


@overload
def solve_lyapunov(
    A: Local,
    C: Local,
    S: Local | None = None,
    E: Local | None = None,
    trans: bool = False,
    *,
    terms: Sequence[Local] | None = None,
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
    terms: Sequence[Matrix] | None = None,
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
    terms: Sequence[Matrix] | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """Solve A X E* + E X A* + C S C* = 0, or with `trans` A* X E + E* X A + C S C* = 0.

    C is n×s in both. S is a small Hermitian array and E an invertible coefficient; both default to the
    identity. With `psd=True` the result is positive semidefinite, and its residual is certified after
    the projection. Each N of the `terms` adds N X N*, or with `trans` N* X N. Everything else is as in
    `solve_sylvester`.
    """
    inputs = {"A": A, "C": C} | given_inputs(S=S, E=E, terms=terms)
    return _solve(inputs, partial(build_equation, trans=bool(trans)), comm, options)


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
    return _solve({"A": A, "C": C} | given_inputs(S=S, E=E), build, comm, options)


@overload
def solve_riccati(
    A: Local | StateSpace,
    B: Local | None = None,
    C: Local | None = None,
    E: Local | None = None,
    *,
    R: Local | None = None,
    K0: Local | None = None,
    Q: Local | None = None,
    N: Local | None = None,
    dt: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray]: ...
@overload
def solve_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix | None = None,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    K0: Matrix | None = None,
    Q: Local | None = None,
    N: Matrix | None = None,
    dt: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[BV]: ...
def solve_riccati(
    A: Matrix | StateSpace,
    B: Matrix | None = None,
    C: Matrix | None = None,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    K0: Matrix | None = None,
    Q: Local | None = None,
    N: Matrix | None = None,
    dt: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Solution[np.ndarray] | Solution[BV]:
    """The gain K of the input u = -K x that steadies E x' = A x + B u, y = C x at the least cost, as `feedback`.

    The cost is the integral of y* Q y + u* R u + 2 Re x* N u. The solution is the stabilising X of
    A* X E + E* X A - K* R K + C* Q C = 0 with K = R⁻¹ (B* X E + N*). It has converged only if each row of K is right to
    the root of `tol`, and the closed loop was not found unstable. The `notes` say what was shown of that.

    Parameters
    ----------
    A, B, C
        n×n, n×m and p×n; or A is one object with these members, such as a `StateSpace`. A `Vec` or `BV` given for C
        holds the columns of C*. Without C the outputs are the states, as in `lqr`.
    E
        Invertible, or that of a descriptor system of index 1 or 2.
    Q, R
        Hermitian, p×p and m×m. A number or a vector stands for a diagonal, and each defaults to the identity. R is
        positive definite, or in discrete time semidefinite.
    N
        n×m.
    dt
        A sampling time. Then x' is the next state, the cost is a sum, and the equation is
        A* X A - E* X E - K* (R + B* X B) K + C* Q C = 0 with K = (R + B* X B)⁻¹ (B* X A + N*).
    K0
        A stabilising feedback to start from, m×n or a `BV` of its adjoint. Only a matrix-free A can need it.

    Everything else is as in `solve_sylvester`.
    """
    system, notes = given_inputs(A=A, B=B, C=C, E=E, dt=dt), list[str]()
    if B is None:
        system, notes = matrices_of(system)
    return _solve(system | given_inputs(R=R, K0=K0, Q=Q, N=N), riccati_equation, comm, options, notes)


def given_inputs(**inputs: Any) -> dict[str, Any]:
    return {name: item for name, item in inputs.items() if item is not None}


def checked_options(backend: Backend, keywords: Mapping[str, Any]) -> Options:
    with backend.group.together():
        options = Options.from_keywords(keywords)
    require_agreement(backend, options.settings())
    return options


def _solve(
    inputs: dict[str, Any],
    build: Callable[..., Equation],
    comm: Any,
    keywords: Mapping[str, Any],
    notes: Sequence[str] = (),
) -> Solution:
    with open_backend(inputs, comm) as backend:
        options = checked_options(backend, keywords)
        journal, notes = Journal(), list(notes)
        equation = build(backend, inputs | options.own_solver, note=notes.append)
        as_bv = any(is_petsc(item) for item in matrices_in(inputs).values())
        solution = exported(
            solve_equation(equation, options, journal, Clock(options.max_time)), equation.layouts, as_bv
        )
        solution.notes += notes
    if options.check and not solution.converged:
        raise ConvergenceError(solution)
    return solution


def exported(solution: Result, layouts: list[Layout], as_bv: bool) -> Result:
    """The solution with factors that outlive the back end. Collective."""
    pairs = zip(layouts, (solution.left, solution.right), strict=False)
    sides = [caller_factors.exported(layout, rows, as_bv) for layout, rows in pairs]
    feedback = None if solution.feedback is None else caller_factors.exported(layouts[0], solution.feedback, as_bv)
    if isinstance(feedback, np.ndarray):
        feedback = feedback.conj().T
    return replace(solution, left=sides[0], right=sides[-1], feedback=feedback)
