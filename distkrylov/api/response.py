"""The frequency response of a system or of a reduced model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..backends import Backend
from ..driver.environment import working
from ..equations.base import Equation
from ..errors import InputError
from ..linalg.tall import inner
from ..linear_solvers.inner_solver import Effort
from ..pencils import gauge
from ..pencils.inverse import INNER_TOL_RATIO, Inverse, inner_kind
from ..pencils.null_space import zero_rows
from ..pencils.side import Side
from ..records import SingularMatrix, Stop
from ..runtime.options import MULTIGRID, Options
from ..state.clock import Clock
from ..state.journal import Journal
from ..state.requests import Requests
from ..structures.model import Model, Unsuited
from ..structures.projection import Projection
from ..structures.second_order_model import SecondOrderModel
from ..structures.solvers import Point, chosen
from ..systems.dense_truncation import Request
from ..systems.reduced_model import ReducedModel
from ..systems.shaping import SCRATCH
from .inputs import open_backend, require_agreement
from .reduce import held_objects, system_of
from .small_matrices import small_array
from .solve import checked_options
from .structure_input import first_order, model_of
from .system_input import given_equations, sampling_time
from .types import Communicator, SolveOptions, StateSpace, Unpack

#: This rank's rows of C*, and of the states that the inputs drive.
Pair = tuple[np.ndarray, np.ndarray]


def frequency_response(
    system: StateSpace | SecondOrderModel,
    w: ArrayLike,
    *,
    comm: Communicator | None = None,
    **options: Unpack[SolveOptions],
) -> np.ndarray:
    """The response at each of the frequencies `w`, in rad/s: frequencies by outputs by inputs, on every rank.

    A reduced model is evaluated as it is. Any other system is solved at each frequency, by the inner solver of the
    options, which are those of `solve_lyapunov`. A structure with a `damping_ratio`, or one that takes multigrid, is
    instead projected until its response at these frequencies is right to `tol`.
    """
    if isinstance(system, ReducedModel | SecondOrderModel):
        Options.from_keywords(options)
        return _of_reduced(system, _checked(w))
    with open_backend(held_objects({"A": system, "B": None}), comm) as backend:
        with backend.group.together():
            frequencies, (given, _) = _checked(w), system_of({"A": system})
        require_agreement(backend, {"w": frequencies.tolist()})
        return response_of(backend, given, frequencies, checked_options(backend, options))


def _checked(w: Any) -> np.ndarray:
    frequencies = np.atleast_1d(small_array("w", w))
    if frequencies.ndim != 1 or np.iscomplexobj(frequencies):
        raise InputError("w must be a list of real frequencies in rad/s, without the imaginary unit")
    return frequencies


def _of_reduced(model: Any, frequencies: np.ndarray) -> np.ndarray:
    def at(s: complex) -> np.ndarray:
        if isinstance(model, SecondOrderModel):
            Z, C, D = s * s * model.M + s * model.D + model.K, model.Cp + s * model.Cv, model.feedthrough
        else:
            Z, C, D = (np.exp(s * model.dt) if model.dt else s) * np.eye(model.order) - model.A, model.C, model.D
        try:
            return C @ np.linalg.solve(Z, model.B) + D
        except np.linalg.LinAlgError:
            raise _at_pole(s.imag) from None

    shape = (model.feedthrough if isinstance(model, SecondOrderModel) else model.D).shape
    return np.array([at(1j * w) for w in frequencies], complex).reshape(-1, *shape)


def _at_pole(frequency: float) -> InputError:
    return InputError(f"there is a pole at w = {frequency:g}, so the response has no value there")


def response_of(backend: Backend, system: dict[str, Any], frequencies: np.ndarray, options: Options) -> np.ndarray:
    """`system` is as for `answer_to`. Collective."""
    journal, clock = Journal(), Clock(options.max_time)
    model = model_of(backend, system["structure"], system.get("D"), journal.note) if "structure" in system else None
    if model and options.shifted_solver:
        system, model = first_order(model) | {"D": model.feedthrough}, None
    with working(backend, options, journal.stats, None):
        try:
            if model:
                options = chosen(model, options, journal)
                if len(frequencies) and (model.damping_ratio or options.pc == MULTIGRID):
                    return _by_projection(model, frequencies, options, clock)
                solve, D = _of_structure(model, options, journal), model.feedthrough
            else:
                equations, D = given_equations(backend, system | options.own_solver, journal.note)
                solve = _FirstOrder(equations, sampling_time(system), options, journal).solve
            found, requests = [], Requests(backend.group, clock, None)
            for frequency in frequencies:
                try:
                    found.append(backend.group.sum(inner(*(X.astype(complex) for X in solve(1j * frequency)))) + D)
                except SingularMatrix:
                    raise _at_pole(frequency) from None
                if stop := requests.pending:
                    raise stop
        except Stop as stop:
            raise InputError(f"the response could not be had with these options: {stop.advice}") from None
        except Unsuited as why:
            raise InputError(f"damping_ratio and multigrid need a projection, but {why}") from None
    return np.array(found, complex).reshape(-1, *D.shape)


def _of_structure(model: Model, options: Options, journal: Journal) -> Callable[[complex], Pair]:
    options = replace(options, inner_tol=options.inner_tol or INNER_TOL_RATIO * options.tol)

    def solve(s: complex) -> Pair:
        with Point(model, model.weights(s), options, journal.stats, is_rough=False) as point:
            return model.Cp - s * model.Cv, point.solve(model.B, False)

    return solve


class _FirstOrder:
    """It solves with the given pencil, whatever its index. Only a gauge must be fixed."""

    def __init__(self, equations: list[Equation], dt: float | None, options: Options, journal: Journal) -> None:
        (pencil,), self._blocks = equations[0].pencils, [equation.factors[0] for equation in equations]
        self._side, self._dt, self._options = Side("A", pencil, journal.stats), dt, options
        self._may_have_gauge = bool(pencil.E and pencil.assembled and not pencil.brings_solver)
        if self._may_have_gauge and pencil.E and zero_rows(pencil.E).count:
            self._hold(gauge.constant_level(pencil.A, pencil.E))
        room = SCRATCH * min(self._blocks[0].shape[1], 4) * 2 * (inner_kind(self._side, options) == "iterative")
        self._effort = Effort(pencil.layout.allocate(room).array)

    def solve(self, s: complex) -> Pair:
        side = self._side
        try:
            with Inverse(side, self._options, -(np.exp(s * self._dt) if self._dt else s)) as inverse:
                return self._blocks[1], -inverse.solve(self._blocks[0], self._effort)
        except SingularMatrix:
            if self._may_have_gauge and side.E and self._hold(gauge.any_gauge(side.A, side.E, side.speed, side.stats)):
                return self.solve(s)
            raise

    def _hold(self, free: gauge.Gauge | None) -> bool:
        if free and (side := self._side).E:
            pencil, self._blocks = gauge.held(side.A, side.E, free, self._blocks, lambda _: None)
            self._side, self._may_have_gauge = Side("A", pencil, side.stats), False
        return bool(free)


def _by_projection(model: Model, frequencies: np.ndarray, options: Options, clock: Clock) -> np.ndarray:
    with Projection(model, Request(), options, Journal(), clock, abs(frequencies)) as projection:
        projection.run()
        return model.layout.group.decide(
            lambda: projection.judge.comparison.projected.system.response(1j * frequencies)
        )
