"""The calls that take a system E x' = A x + B u, y = C x + D u."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from ..backends import caller_factors
from ..backends.caller_factors import BV
from ..errors import InputError
from ..readers.state_space import System
from ..readers.structure import Structure
from ..runtime.options import Options
from ..solution import ConvergenceError
from ..state.clock import Clock
from ..state.journal import Journal
from ..structures.second_order_model import SecondOrderModel
from ..systems.analysis import Answer
from ..systems.dense_truncation import Request
from ..systems.reduced_model import AccuracyWarning, ReducedModel
from .answers import answer_to, checked_reduction
from .inputs import open_backend, require_agreement
from .items import is_petsc
from .solve import checked_options, exported
from .structure_input import parts_of
from .system_input import matrices_of, sampling_time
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

    With a sampling time `dt`, x' stands for the next state. E may be singular, in a descriptor system of index 1
    or 2.
    """
    return _analysed({"A": A, "B": B, "C": C, "E": E, "dt": dt}, comm, options, None).values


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
    band: tuple[float, float] | None = None,
    match_dc: bool = False,
    keep_unstable: bool = False,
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
    band: tuple[float, float] | None = None,
    match_dc: bool = False,
    keep_unstable: bool = False,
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
    band: tuple[float, float] | None = None,
    match_dc: bool = False,
    keep_unstable: bool = False,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> ReducedModel[np.ndarray] | ReducedModel[BV]:
    """Reduce E x' = A x + B u, y = C x + D u to a small model. The input is as for `hankel_singular_values`.

    Parameters
    ----------
    order
        The number of states. If the system has fewer that matter, the model has fewer, and its `notes` say so.
    max_error
        In place of `order`: the fewest states whose `error_bound` is within this. It is absolute, in the H∞ norm.
    band
        (low, high) in rad/s. The model and its bound need hold only there.
    match_dc
        Make the gain at rest exact. The model then has a D of its own.
    keep_unstable
        Keep unstable and undamped modes exactly, as the first `kept` states. They count in `order`.
    """
    given = {"A": A, "B": B, "C": C, "E": E, "D": D, "dt": dt}
    return _analysed(given, comm, options, (order, max_error, band, match_dc, keep_unstable, False)).model


def reduce_second_order(
    system: StateSpace,
    *,
    order: int | None = None,
    max_error: float | None = None,
    band: tuple[float, float] | None = None,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> SecondOrderModel:
    """Reduce M x'' + D x' + K x = B u to a structure of `order` rows, whose matrices are as symmetric and definite.

    The system comes from `second_order_system` or `read_system`. The rest is as for `balanced_truncation`.
    """
    return _analysed({"A": system, "B": None}, comm, options, (order, max_error, band, False, False, True)).model


def _structure_in(given: dict[str, Any]) -> Structure | None:
    """Unless the first-order form is needed, to go with something else that was given."""
    system = given["A"]
    is_alone = all(given.get(name) is None for name in "BCE") and not given.get("dt")
    return system.structure if isinstance(system, System) and is_alone and not system.dt else None


def held_objects(given: dict[str, Any]) -> dict[str, Any]:
    """All that may be PETSc's: the arguments, and what the one object given for A holds."""
    if structure := _structure_in(given):
        return parts_of(structure)
    members = [getattr(given["A"], name, None) for name in "ABCE"] if given["B"] is None else []
    return given | {name: M for name, M in zip("ABCE", members, strict=False) if is_petsc(M)}


def system_of(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """As `matrices_of`, but a second-order system stays a "structure"."""
    if not (structure := _structure_in(given)):
        system, notes = matrices_of(given)
        sampling_time(system)
        return system, notes
    own, other = given["A"].D, given.get("D")
    if own is not None and other is not None and np.any(own):
        raise InputError("the system has its own D, and another was given: leave one of them out")
    return {"structure": structure, "D": own if other is None else other}, list(given["A"].notes)


def _analysed(given: dict[str, Any], comm: Any, keywords: Mapping[str, Any], wishes: tuple | None) -> Answer:
    objects = held_objects(given)
    with open_backend(objects, comm) as backend:
        with backend.group.together():
            system, notes = system_of(given)
            request = checked_reduction(*wishes) if wishes else Request()
        require_agreement(backend, vars(request))
        options: Options = checked_options(backend, keywords)
        system |= {} if wishes else {"D": None}
        found, _ = answer_to(backend, system, request, options, Journal(notes=notes), Clock(options.max_time))
        as_bv, model = any(map(is_petsc, objects.values())), found.model
        if found.failure and (options.check or (wishes and not model)):
            raise ConvergenceError(exported(found.failure(), [found.layout], as_bv))
        if model:
            names = ("basis",) if request.second_order else ("left", "right")
            bases = {name: caller_factors.exported(found.layout, getattr(model, name), as_bv) for name in names}
            found.model = replace(model, **bases)
    for text, error in found.shortfalls:
        warnings.warn(AccuracyWarning(text, error), stacklevel=3)
    return found
