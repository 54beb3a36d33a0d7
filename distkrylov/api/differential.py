"""The calls that solve a differential equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from ..backends import caller_factors
from ..backends.caller_factors import BV
from ..equations.base import Equation
from ..errors import InputError
from ..horizon.solve import solve_differential
from ..horizon.trajectory import Trajectory
from ..solution import ConvergenceError
from ..state.clock import Clock
from ..state.journal import Journal
from .inputs import build_equation, further_block, open_backend, require_agreement
from .items import is_petsc
from .riccati_input import riccati_equation
from .small_matrices import small_array
from .solve import checked_options, exported, given_inputs
from .system_input import Note, admit_complex, matrices_of
from .types import Communicator, Local, Matrix, SolveOptions, StateSpace, Unpack


@overload
def solve_differential_lyapunov(
    A: Local,
    C: Local,
    times: ArrayLike,
    *,
    S: Local | None = None,
    E: Local | None = None,
    X0: Local | None = None,
    trans: bool = False,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[np.ndarray]: ...
@overload
def solve_differential_lyapunov(
    A: Matrix,
    C: Matrix,
    times: ArrayLike,
    *,
    S: Local | None = None,
    E: Matrix | None = None,
    X0: Matrix | None = None,
    trans: bool = False,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[BV]: ...
def solve_differential_lyapunov(
    A: Matrix,
    C: Matrix,
    times: ArrayLike,
    *,
    S: Local | None = None,
    E: Matrix | None = None,
    X0: Matrix | None = None,
    trans: bool = False,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[np.ndarray] | Trajectory[BV]:
    """Solve E X' E* = A X E* + E X A* + C S C* from X(0) = X0 X0*, and give X at the `times`.

    X0 is n×r, and by default zero. A need not be stable. The result has converged if its `error` and its true residual
    meet `tol` at every time. Everything else is as in `solve_lyapunov`.
    """
    inputs = given_inputs(A=A, C=C, S=S, E=E, X0=X0)
    return _solve(inputs, times, partial(build_equation, trans=bool(trans)), comm, options)


@overload
def solve_differential_riccati(
    A: Local | StateSpace,
    B: Local | None = None,
    C: Local | None = None,
    times: ArrayLike | None = None,
    E: Local | None = None,
    *,
    R: Local | None = None,
    Q: Local | None = None,
    X0: Local | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[np.ndarray]: ...
@overload
def solve_differential_riccati(
    A: Matrix,
    B: Matrix,
    C: Matrix | None,
    times: ArrayLike,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    Q: Local | None = None,
    X0: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[BV]: ...
def solve_differential_riccati(
    A: Matrix | StateSpace,
    B: Matrix | None = None,
    C: Matrix | None = None,
    times: ArrayLike | None = None,
    E: Matrix | None = None,
    *,
    R: Local | None = None,
    Q: Local | None = None,
    X0: Matrix | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectory[np.ndarray] | Trajectory[BV]:
    """Solve E* X' E = A* X E + E* X A - E* X B R⁻¹ B* X E + C* Q C from X(0) = X0 X0*, and give X at the `times`.

    `at(t).feedback` is the best gain K = R⁻¹ B* X E when the time t is left, if the final state x costs |X0* E x|².
    E must be invertible. The system and the weights are otherwise as in `solve_riccati`, and the rest is as in
    `solve_differential_lyapunov`.
    """
    system, notes = given_inputs(A=A, B=B, C=C, E=E), list[str]()
    if B is None:
        system, notes = matrices_of(system)
    inputs = system | given_inputs(R=R, Q=Q, X0=X0)
    return _solve(inputs, times, partial(riccati_equation, as_given=True), comm, options, notes)


def start_and_times(equation: Equation, X0: Any, given: Any, note: Note) -> tuple[np.ndarray, np.ndarray]:
    """This rank's rows of X0, and the times. Collective."""
    backend, (layout,) = equation.backend, equation.layouts
    with backend.group.together():
        if equation.discrete:
            raise InputError("the system is in discrete time, but a differential equation needs one in continuous time")
        times = None if given is None else np.atleast_1d(small_array("times", given))
        if times is None or times.ndim != 1 or not times.size or times.dtype.kind == "c":
            raise InputError("times must be a list of real numbers, with at least one")
        if times[0] < 0 or np.any(np.diff(times) <= 0):
            raise InputError(
                "times must rise and not be negative: time starts at 0, and a regulator's is the time left"
            )
    require_agreement(backend, {"times": times.tolist(), "X0": X0 is not None})
    if X0 is None:
        return equation.factors[0][:, :0], times
    Z = further_block("X0", X0, layout, note)
    if Z.shape[1] == layout.size > 1:
        note("X0 is square, but it is taken as a factor: X(0) is X0 X0*")
    return Z, times


def _solve(
    inputs: dict[str, Any],
    times: Any,
    build: Callable[..., Equation],
    comm: Any,
    keywords: Mapping[str, Any],
    notes: Sequence[str] = (),
) -> Trajectory:
    with open_backend(inputs, comm) as backend:
        options, notes = checked_options(backend, keywords), list(notes)
        as_bv = any(is_petsc(item) for item in inputs.values())
        admit_complex(backend, inputs)
        X0 = inputs.pop("X0", None)
        equation = build(backend, inputs | options.own_solver, note=notes.append)
        Z, times = start_and_times(equation, X0, times, notes.append)
        found = solve_differential(Z, times, equation, options, Journal(), Clock(options.max_time))
        images = None if found.images is None else caller_factors.exported(equation.layouts[0], found.images, as_bv)
        trajectory = replace(exported(found, equation.layouts, as_bv), images=images, notes=found.notes + notes)
    if options.check and not trajectory.converged:
        raise ConvergenceError(trajectory)
    return trajectory
