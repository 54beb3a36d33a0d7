"""Run the chosen methods, certify what they return, and go on from the true residual if it misses."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import zip_longest

import numpy as np
from threadpoolctl import ThreadpoolController

from . import signals
from .certificate import Certificate
from .equation import Equation
from .errors import InputError
from .files.checkpoint import Checkpoints
from .machine import user_set_threads
from .meter import metered
from .methods import METHODS, auto
from .options import Options
from .records import REQUESTS, Reason, Stats, Stop
from .solution import WRONG_SIGN, Solution, is_far_from_psd
from .state import Observer, State

#: No other method could do better after these.
FINAL = (*REQUESTS, Reason.SINGULAR, Reason.MAX_RESTARTS, Reason.INDEFINITE, Reason.ROUNDING)
#: Restarts from the true residual that may fail to gain a tenth.
PATIENCE = 3


def solve_equation(
    equation: Equation, options: Options, observer: Observer | None = None, started: float | None = None
) -> Solution:
    """The factors are views of this rank's rows, which live as long as the back end. Collective.

    `started` is the `time.monotonic()` from which `max_time` counts.
    """
    backend, stats = equation.backend, Stats()
    if options.psd and not equation.is_lyapunov:
        raise InputError("psd is for Lyapunov equations: the solution of a Sylvester equation is not Hermitian")
    if options.checkpoint and options.method != "auto" and not METHODS[options.method].can_checkpoint:
        able = ", ".join(name for name, method in METHODS.items() if method.can_checkpoint)
        raise InputError(f"{options.method} has no restarts, so it cannot checkpoint: use one of {able}")
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        stack.enter_context(signals.listening(signals.CTRL_C | (signals.BATCH if options.checkpoint else {})))
        stack.enter_context(metered(stats, backend.event))
        reductions = backend.group.reductions
        stack.callback(backend.group.forget_requests)  # the group outlives the state that it polls
        state = State(equation, options, stats, observer, time.monotonic() if started is None else started)
        plan = _plan(state)
        resumed_from = None
        if options.checkpoint:
            resumed_from = stack.enter_context(Checkpoints(state, options.checkpoint)).resumed_from
        stop, residual = _conclude(state, *_attempt(state, plan))
        stats.reductions += backend.group.reductions - reductions
    return _solution(state, stop, residual, resumed_from)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Ranks already fill the cores, and threads slow the narrow products down. A user's own setting stands."""
    if user_set_threads():
        yield
    else:
        with ThreadpoolController().limit(limits=1, user_api="blas"):
            yield


def _plan(state: State) -> list[tuple[str, str]]:
    name = state.options.method
    if name == "auto":
        return auto.plan(state)
    state.budget.require(name, METHODS[name].least_blocks, state.width)
    return [(name, "")]


def _attempt(state: State, plan: list[tuple[str, str]]) -> tuple[Stop | None, Certificate]:
    """Each method in turn works on the residual that the one before it left."""
    for (name, why), following in zip_longest(plan, [name for name, _ in plan[1:]]):
        state.method, state.next_method = name, following
        if why:
            state.note(f"auto chose {name}: {why}")
        with state.equation.backend.stage(name):
            stop, certificate = _refine(state)
        if stop is None or stop.reason in FINAL or not state.next_method:
            break
        state.note(f"{name} stopped at a residual of {certificate.residual:.1e} ({stop.reason}), and hands it on")
        if certificate.residual > 0.5:
            state.solution.keep(np.arange(0))
            certificate = Certificate(state)
        _restart(state, certificate, state.next_method, forecast_failed=False)
    return stop, certificate


def _refine(state: State) -> tuple[Stop | None, Certificate]:
    """Run the state's method until the true residual meets the tolerance, or say why it cannot."""
    misses: list[float] = []
    while True:
        stop, ran = None, bool(state.width)
        try:
            if ran:
                METHODS[state.method].run(state)
        except Stop as early:
            stop = early
            state.restore_best()
        state.budget.clear()
        certificate = Certificate(state)
        residual = certificate.residual_of(_wanted_columns(state))
        if residual <= state.options.tol:
            return None, certificate
        misses.append(residual)
        if stop and stop.reason is Reason.STAGNATED and _at_rounding(state, residual):
            stop = _diagnose(state, residual)
        if stop := stop or _lack_of_progress(state, certificate, misses) or state.restart_obstacle():
            return stop, certificate
        state.stats.restarts += 1
        if certificate.residual < 0.9 * residual:  # the projection costs accuracy, so aim lower
            state.account.tol = min(state.account.tol, certificate.residual) * state.options.tol / residual / 2
        _restart(state, certificate, state.method, forecast_failed=ran)


def _restart(state: State, certificate: Certificate, method: str, forecast_failed: bool) -> None:
    account = state.account
    account.reopen(forecast_failed)
    # Rounding errors and truncations have full rank, but a Krylov method gains only on a narrow block.
    widest = max(1, min(state.budget.share // 4, 4 * state.budget.width + 24))
    certificate.restart(0.5 * account.tol, None if method == "dense" else widest)
    state.rate_solution(certificate.residual)


def _lack_of_progress(state: State, certificate: Certificate, misses: list[float]) -> Stop | None:
    if state.options.psd and is_far_from_psd(certificate.values, certificate.residual):
        return Stop(Reason.INDEFINITE, f"psd was asked for, but {WRONG_SIGN}")
    patience = 1 if _at_rounding(state, misses[-1]) and not state.account.deferred else PATIENCE
    if len(misses) > patience and min(misses[-patience:]) > 0.9 * min(misses[:-patience]):
        return _diagnose(state, misses[-1])
    return None


def _at_rounding(state: State, residual: float) -> bool:
    return residual <= 30 * state.rounding_floor


def _diagnose(state: State, residual: float) -> Stop:
    if _at_rounding(state, residual):
        return Stop(
            Reason.ROUNDING,
            f"rounding errors make it unreachable. The attainable residual is about {residual:.1e}: "
            "raise tol above that, or scale the equation better",
        )
    if state.account.fixed is not None:
        return Stop(Reason.STAGNATED, "compress_tol drops too much for this tolerance: lower it, or leave it out")
    if state.account.deferred:
        return Stop(Reason.MEM_MAX, "the rank of the residual has outgrown the budget: raise mem_max, or use adi")
    return Stop(
        Reason.STAGNATED,
        "restarts from the true residual no longer lower it: lower inner_tol, or try another method",
    )


def _wanted_columns(state: State) -> np.ndarray:
    values = state.solution.values
    return np.flatnonzero(values > 0) if state.options.psd else np.arange(len(values))


def _conclude(state: State, stop: Stop | None, certificate: Certificate) -> tuple[Stop | None, float]:
    """Drop the columns that the solution does not need, and return the true residual of the rest."""
    indefinite = stop is not None and stop.reason is Reason.INDEFINITE
    columns = np.arange(state.solution.rank) if indefinite else _wanted_columns(state)
    residual = certificate.residual_of(columns)
    if stop is None and state.account.fixed is None:
        columns, residual = certificate.trim(columns, residual, state.options.tol)
    elif residual > 1:  # no approximation at all is better than this one
        columns = columns[:0]
        residual = certificate.residual_of(columns)
    state.solution.keep(columns)
    return stop, residual


def _solution(state: State, stop: Stop | None, residual: float, resumed_from: int | None) -> Solution:
    options, factors = state.options, state.solution.factors
    if stop is None:
        message = f"{state.method} converged: the true residual {residual:.2e} meets tol={options.tol:g}"
    else:
        message = f"{state.method} missed tol={options.tol:g} with a true residual of {residual:.2e}; {stop.advice}"
    bound = state.account.worst_case + (options.tol if stop is None else max(options.tol, state.estimate, residual))
    return Solution(
        left=factors[0],
        core=state.scale * state.solution.core,
        right=factors[-1],
        reason=stop.reason if stop else Reason.CONVERGED,
        method=state.method,
        residual=residual,
        residual_bound=bound,
        message=message,
        notes=state.notes,
        stats=state.stats,
        history=state.history,
        settings=options.settings() | {"mem_max": state.budget.mem_max},
        resumed_from=resumed_from,
        checkpointed=state.checkpointed,
    )
