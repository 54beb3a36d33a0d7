"""Run the chosen methods, certify what they return, and go on from the true residual if it misses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import zip_longest

import numpy as np
from threadpoolctl import ThreadpoolController

from ..equations.base import Equation
from ..errors import InputError
from ..methods import METHODS, auto
from ..records import REQUESTS, Reason, Stop
from ..runtime import signals
from ..runtime.machine import user_set_threads
from ..runtime.meter import metered
from ..runtime.options import Options
from ..solution import WRONG_SIGN, Solution, is_far_from_psd
from ..state.clock import Clock
from ..state.journal import Journal, Observer
from ..state.run import Run
from .certificate import Certificate
from .checkpoints import Checkpoints

#: No other method could do better after these.
FINAL = (*REQUESTS, Reason.SINGULAR, Reason.MAX_RESTARTS, Reason.INDEFINITE, Reason.ROUNDING)
#: Restarts from the true residual that may fail to gain a tenth.
PATIENCE = 3
#: The rounding floor is a first-order estimate, which the attainable residual may exceed by this factor.
FLOOR_MARGIN = 30


def solve_equation(
    equation: Equation, options: Options, observer: Observer | None = None, started: float | None = None
) -> Solution:
    """The factors are views of this rank's rows, which live as long as the back end. Collective.

    `started` is the `time.monotonic()` from which `max_time` counts.
    """
    backend, journal = equation.backend, Journal(observer)
    if options.psd and not equation.hermitian:
        raise InputError("psd is for Lyapunov equations: the solution of a Sylvester equation is not Hermitian")
    if options.checkpoint and options.method != "auto" and not METHODS[options.method].can_checkpoint:
        able = ", ".join(name for name, method in METHODS.items() if method.can_checkpoint)
        raise InputError(f"{options.method} has no restarts, so it cannot checkpoint: use one of {able}")
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        stack.enter_context(signals.listening(signals.CTRL_C | (signals.BATCH if options.checkpoint else {})))
        stack.enter_context(metered(journal.stats, backend.event))
        reductions = backend.group.reductions
        stack.callback(backend.group.forget_requests)  # the group outlives the requests that it polls
        run = Run(equation, options, journal, Clock(options.max_time, started))
        plan = _plan(run)
        checkpoints = stack.enter_context(_checkpointing(run, options.checkpoint)) if options.checkpoint else None
        stop, residual = _conclude(run, *_attempt(run, plan))
        journal.stats.reductions += backend.group.reductions - reductions
    return _solution(run, stop, residual, checkpoints)


@contextmanager
def _checkpointing(run: Run, folder: str) -> Iterator[Checkpoints]:
    stats, every = run.journal.stats, run.options.checkpoint_every
    with Checkpoints(folder, every, run.problem, run.iterate, run.journal, run.clock) as checkpoints:
        if checkpoints.resumed_from is not None:
            run.restarts_before = stats.restarts
            stats.restarts += bool(run.iterate.width)
        run.on_boundary = checkpoints.save
        yield checkpoints


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Ranks already fill the cores, and threads slow the narrow products down. A user's own setting stands."""
    if user_set_threads():
        yield
    else:
        with ThreadpoolController().limit(limits=1, user_api="blas"):
            yield


def _plan(run: Run) -> list[tuple[str, str]]:
    name = run.options.method
    if name == "auto":
        return auto.plan(run)
    run.budget.require(name, METHODS[name].least_blocks, run.iterate.width)
    return [(name, "")]


def _attempt(run: Run, plan: list[tuple[str, str]]) -> tuple[Stop | None, Certificate]:
    """Each method in turn works on the residual that the one before it left."""
    for (name, why), following in zip_longest(plan, [name for name, _ in plan[1:]]):
        run.method, run.next_method, run.clock.update_share = name, following, METHODS[name].update_share
        if why:
            run.journal.note(f"auto chose {name}: {why}")
        with run.problem.backend.stage(name):
            stop, certificate = _refine(run)
        if stop is None or stop.reason in FINAL or not run.next_method:
            break
        run.journal.note(f"{name} stopped at a residual of {certificate.residual:.1e} ({stop.reason}), and hands it on")
        # Less than a halving is not worth the wider residual that it leaves.
        if certificate.residual > 0.5:
            run.iterate.solution.keep(np.arange(0))
            certificate = Certificate(run.problem, run.iterate)
        _restart(run, certificate, run.next_method, forecast_failed=False)
    return stop, certificate


def _refine(run: Run) -> tuple[Stop | None, Certificate]:
    """Run the run's method until the true residual meets the tolerance, or say why it cannot."""
    misses: list[float] = []
    while True:
        stop, ran = None, bool(run.iterate.width)
        try:
            if ran:
                METHODS[run.method].run(run)
        except Stop as early:
            stop = early
            run.iterate.restore_best()
        run.budget.clear()
        certificate = Certificate(run.problem, run.iterate)
        residual = certificate.residual_of(_wanted_columns(run))
        if residual <= run.options.tol:
            return None, certificate
        misses.append(residual)
        if stop and stop.reason is Reason.STAGNATED and _at_rounding(run, residual):
            stop = _diagnose(run, residual)
        if stop := stop or _lack_of_progress(run, certificate, misses) or run.restart_obstacle():
            return stop, certificate
        run.journal.stats.restarts += 1
        if certificate.residual < 0.9 * residual:  # the projection costs accuracy, so aim lower
            run.iterate.account.tol = (
                min(run.iterate.account.tol, certificate.residual) * run.options.tol / residual / 2
            )
        _restart(run, certificate, run.method, forecast_failed=ran)


def _restart(run: Run, certificate: Certificate, method: str, forecast_failed: bool) -> None:
    account = run.iterate.account
    account.reopen(forecast_failed)
    # Rounding errors and truncations have full rank, but a Krylov method gains only on a narrow block.
    widest = max(1, min(run.budget.share // 4, 4 * run.budget.width + 24))
    certificate.restart(0.5 * account.tol, None if method == "dense" else widest)
    run.iterate.rate(certificate.residual)


def _lack_of_progress(run: Run, certificate: Certificate, misses: list[float]) -> Stop | None:
    if run.options.psd and is_far_from_psd(certificate.values, certificate.residual):
        return Stop(Reason.INDEFINITE, f"psd was asked for, but {WRONG_SIGN}")
    patience = 1 if _at_rounding(run, misses[-1]) and not run.iterate.account.deferred else PATIENCE
    if len(misses) > patience and min(misses[-patience:]) > 0.9 * min(misses[:-patience]):
        return _diagnose(run, misses[-1])
    return None


def _at_rounding(run: Run, residual: float) -> bool:
    return residual <= FLOOR_MARGIN * run.iterate.rounding_floor


def _diagnose(run: Run, residual: float) -> Stop:
    if _at_rounding(run, residual):
        return Stop(
            Reason.ROUNDING,
            f"rounding errors make it unreachable. The attainable residual is about {residual:.1e}: "
            "raise tol above that, or scale the equation better",
        )
    if run.iterate.account.fixed is not None:
        return Stop(Reason.STAGNATED, "compress_tol drops too much for this tolerance: lower it, or leave it out")
    if run.iterate.account.deferred:
        return Stop(Reason.MEM_MAX, "the rank of the residual has outgrown the budget: raise mem_max, or use adi")
    return Stop(
        Reason.STAGNATED,
        "restarts from the true residual no longer lower it: lower inner_tol, or try another method",
    )


def _wanted_columns(run: Run) -> np.ndarray:
    values = run.iterate.solution.values
    return np.flatnonzero(values > 0) if run.options.psd else np.arange(len(values))


def _conclude(run: Run, stop: Stop | None, certificate: Certificate) -> tuple[Stop | None, float]:
    """Drop the columns that the solution does not need, and return the true residual of the rest."""
    indefinite = stop is not None and stop.reason is Reason.INDEFINITE
    columns = np.arange(run.iterate.solution.rank) if indefinite else _wanted_columns(run)
    residual = certificate.residual_of(columns)
    if stop is None and run.iterate.account.fixed is None:
        columns, residual = certificate.trim(columns, residual, run.options.tol)
    elif residual > 1:  # no approximation at all is better than this one
        columns = columns[:0]
        residual = certificate.residual_of(columns)
    run.iterate.solution.keep(columns)
    return stop, residual


def _solution(run: Run, stop: Stop | None, residual: float, checkpoints: Checkpoints | None) -> Solution:
    options, factors = run.options, run.iterate.solution.factors
    if stop is None:
        message = f"{run.method} converged: the true residual {residual:.2e} meets tol={options.tol:g}"
    else:
        message = f"{run.method} missed tol={options.tol:g} with a true residual of {residual:.2e}; {stop.advice}"
    bound = run.iterate.account.worst_case + (
        options.tol if stop is None else max(options.tol, run.iterate.estimate, residual)
    )
    return Solution(
        left=factors[0],
        core=run.problem.scale * run.iterate.solution.core,
        right=factors[-1],
        reason=stop.reason if stop else Reason.CONVERGED,
        method=run.method,
        residual=residual,
        residual_bound=bound,
        message=message,
        notes=run.journal.notes,
        stats=run.journal.stats,
        history=run.journal.history,
        settings=options.settings() | {"mem_max": run.budget.mem_max},
        resumed_from=checkpoints.resumed_from if checkpoints else None,
        checkpointed=bool(checkpoints and checkpoints.current),
        equation=run.problem.equation.name,
    )
