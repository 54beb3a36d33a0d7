"""The calls that take a system E x' = A x + B u, y = C x + D u."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from ..backends import caller_factors
from ..backends.caller_factors import BV
from ..runtime.options import Options, checked_request
from ..solution import ConvergenceError
from ..state.clock import Clock
from ..state.journal import Journal
from ..systems.analysis import Analysis, analyse
from ..systems.reduced_model import AccuracyWarning, ReducedModel
from .inputs import open_backend, require_agreement
from .items import is_petsc
from .solve import checked_options, exported
from .system_input import gramian_equations, matrices_of, sampling_time
from .types import Communicator, Local, Matrix, SolveOptions, StateSpace, Unpack


def hankel_singular_values(
    A: Matrix | StateSpace,
    B: Matrix | None = None,
    C: Matrix | None = None,
    E: Matrix | None = None,
    *,
    dt: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> np.ndarray:
    """The Hankel singular values of E x' = A x + B u, y = C x, largest first, on every rank.

    Each is within `tol` times the largest of its true value, and those left out are smaller than that. Where this
    cannot be reached, an `AccuracyWarning` gives the error that was.

    B is n×m and C is p×n. A `Vec` or `BV` given for C holds the columns of C*. In place of the matrices, A may be
    one object that has them as members, such as a `StateSpace`. The options are those of `solve_lyapunov`.

    With a sampling time `dt`, x' stands for the next state. E may have the zero rows and columns of a descriptor
    system of index 1.
    """
    return _analysed({"A": A, "B": B, "C": C, "E": E, "dt": dt}, comm, options, None)[0].values


@overload
def balanced_truncation(
    A: Local | StateSpace,
    B: Local | None = None,
    C: Local | None = None,
    E: Local | None = None,
    *,
    D: Local | None = None,
    dt: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> ReducedModel[np.ndarray]: ...
@overload
def balanced_truncation(
    A: Matrix,
    B: Matrix,
    C: Matrix,
    E: Matrix | None = None,
    *,
    D: Local | None = None,
    dt: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> ReducedModel[BV]: ...
def balanced_truncation(
    A: Matrix | StateSpace,
    B: Matrix | None = None,
    C: Matrix | None = None,
    E: Matrix | None = None,
    *,
    D: Local | None = None,
    dt: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> ReducedModel[np.ndarray] | ReducedModel[BV]:
    """Reduce E x' = A x + B u, y = C x + D u to a small stable model. The input is as for `hankel_singular_values`.

    Parameters
    ----------
    order
        The number of states. If the system has fewer that matter, the model has fewer, and its `notes` say so.
    max_error
        In place of `order`: the fewest states whose `error_bound` is within this. It is absolute, in the H∞ norm.
    """
    model = _analysed({"A": A, "B": B, "C": C, "E": E, "D": D, "dt": dt}, comm, options, (order, max_error))[1]
    assert model is not None
    return model


def _analysed(
    given: dict[str, Any], comm: Any, keywords: Mapping[str, Any], request: tuple[Any, Any] | None
) -> tuple[Analysis, ReducedModel | None]:
    members = [getattr(given["A"], name, None) for name in "ABCE"] if given["B"] is None else []
    with open_backend(
        given | {name: M for name, M in zip("ABCE", members, strict=False) if is_petsc(M)}, comm
    ) as backend:
        with backend.group.together():
            system, notes = matrices_of(given)
            dt = sampling_time(system)
            order, max_error = checked_request(*request) if request else (None, None)
        require_agreement(backend, {"order": order, "max_error": max_error})
        options: Options = checked_options(backend, keywords)
        system |= {} if request else {"D": None}
        equations, D = gramian_equations(backend, system | options.own_solver, notes.append)
        journals = [Journal(notes=notes), Journal()]
        analysis = analyse(equations, options, journals, Clock(options.max_time), order, max_error, D)
        as_bv, layouts, model = any(map(is_petsc, system.values())), equations[0].layouts, analysis.model
        if analysis.outcome.stop and (options.check or (request and not model)):
            raise ConvergenceError(exported(analysis.failure(), layouts, as_bv))
        if model:
            left, right = (caller_factors.exported(layouts[0], rows, as_bv) for rows in (model.left, model.right))
            model = replace(model, left=left, right=right, dt=dt)
    for text, error in analysis.shortfalls:
        warnings.warn(AccuracyWarning(text, error), stacklevel=3)
    return analysis, model
