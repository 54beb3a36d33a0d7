"""Answer a request for Hankel singular values or a reduced model, and say where the answer falls short."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends import Layout
from ..equations.base import Equation
from ..errors import InputError
from ..records import Reason, Stop
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .dense_truncation import Request
from .gramian_choice import Demand, Outcome, for_values, opened_problem, settle
from .gramian_problem import GramianProblem, NotStable
from .hankel_estimate import NO_ESTIMATE
from .kept_modes import split_off
from .krylov_gramians import KrylovGramians
from .lasting_modes import REMEDY, census, refusal
from .reduced_model import ReducedModel, without_states
from .shaping import Shaping
from .truncation import Truncation, why_lower


@dataclass
class Answer:
    """What a request for values or a model comes to, by any method."""

    #: A `ReducedModel`, a `SecondOrderModel` or None. Its bases are this rank's rows.
    model: Any
    values: np.ndarray
    #: Of the bases.
    layout: Layout
    method: str
    reason: Reason
    #: Each in words, with the absolute error that was reached.
    shortfalls: list[tuple[str, float]]
    #: If the work was stopped: makes the solution that tells of it. Collective.
    failure: Callable[[], Solution] | None


@dataclass
class Analysis:
    outcome: Outcome
    #: Its bases are this rank's rows.
    model: ReducedModel | None
    #: Each in words, with the absolute error that was reached.
    shortfalls: list[tuple[str, float]]

    @property
    def values(self) -> np.ndarray:
        return self.outcome.estimate.resolved

    def answer(self) -> Answer:
        outcome, stop = self.outcome, self.outcome.stop
        missed = Reason.ROUNDING if outcome.estimate.floor > outcome.estimate.change else Reason.STAGNATED
        reason = stop.reason if stop else missed if self.shortfalls else Reason.CONVERGED
        layout, name = outcome.method.problem.layout, outcome.method.name
        return Answer(self.model, self.values, layout, name, reason, self.shortfalls, self.failure if stop else None)

    def failure(self, gramians: Sequence[Solution] = ()) -> Solution:
        """The worse Gramian. It carries the reason, also if its own residual had already met the tolerance."""
        outcome, stop = self.outcome, self.outcome.stop
        if not gramians:
            estimates = [journal.history.residuals[-1:] for journal in outcome.method.problem.journals]
            gramians = [outcome.gramian(estimates.index(max(estimates)))]
        worst = max(gramians, key=lambda x: (not x.converged, x.residual))
        if stop and worst.converged:
            message = f"the Gramians meet the tolerance, but the Hankel singular values have not settled; {stop.advice}"
            return replace(worst, reason=stop.reason, message=message)
        return worst


def analyse(
    equations: Sequence[Equation],
    options: Options,
    journals: Sequence[Journal],
    clock: Clock,
    request: Request = Request(),  # noqa: B008 (it is frozen)
    D: np.ndarray | None = None,
    dt: float | None = None,
) -> Analysis:
    """If the request is for a model, that needs the feed-through and any sampling time. Collective."""
    order, max_error, truncation = request.order, request.max_error, None
    with opened_problem(equations, options, journals, clock) as problem:
        try:
            kept = split_off(problem, order) if request.keep_unstable else None
        except Stop as stop:
            text = f"the search for modes that do not decay was not finished: {stop.advice}"
            return Analysis(Outcome(KrylovGramians(problem), NO_ESTIMATE, stop), None, [(text, np.inf)])
        if kept and order:
            request = replace(request, order=max(order - kept.count, 1))
        if request.reduces and D is not None:
            is_plain = not (request.band or request.match_dc)
            truncation = (
                Truncation(options.tol, request.order, max_error, D)
                if is_plain
                else Shaping(options.tol, request, D, dt)
            )
        outcome = _settled(problem, truncation or for_values(options.tol), request.keep_unstable)
        estimate, method = outcome.estimate, outcome.method
        reduction = truncation.reduction(estimate, method) if truncation and np.isfinite(estimate.error) else None
        rows = method.bases(reduction.left, reduction.right) if reduction else []

    model = None
    if reduction:
        left, right = problem.scaling.rows[:, None] * rows[0], problem.scaling.columns[:, None] * rows[1]
        small = reduction.A, reduction.B, reduction.C, D if reduction.D is None else reduction.D
        model = ReducedModel(*small, estimate.resolved, estimate.error, reduction.error_bound, left, right, [], dt)  # type: ignore[arg-type]
        model = replace(model, band=request.band, match_dc=request.match_dc)
        if kept:
            model = kept.joined(without_states(model) if order == kept.count else model)
        for basis in (model.left, model.right):
            problem.equations[0].restore_order([basis])

    shortfalls = []
    if outcome.stop or estimate.error > options.tol * estimate.largest:
        text = _why_inaccurate(outcome, options.tol)
        shortfalls.append((text, estimate.error))
    shortfalls += misses_max_error(model.error_bound, max_error) if model else []
    for text, _ in shortfalls:
        problem.note(text)
    if model:
        if order and model.order < order:
            problem.note(why_lower(order, model.order, model.kept + len(estimate.resolved)))
        for text in model.notes:
            problem.note(text)
        model.notes = list(dict.fromkeys(journals[0].notes + journals[1].notes))
    return Analysis(outcome, model, shortfalls)


def _settled(problem: GramianProblem, demand: Demand, is_split: bool) -> Outcome:
    """If modes that do not decay are in the way, the user learns how many."""
    try:
        outcome = settle(problem, demand)
    except NotStable as failure:
        raise InputError(refusal(problem, str(failure), is_split)) from None
    if outcome.stop and outcome.stop.reason is Reason.SINGULAR and not is_split and (found := census(problem)):
        outcome.stop = Stop(Reason.SINGULAR, f"{outcome.stop.advice}. The system has {found.counted()}: {REMEDY}")
    return outcome


def misses_max_error(bound: float, max_error: float | None) -> list[tuple[str, float]]:
    if not max_error or bound <= max_error:
        return []
    text = f"the error bound is {bound:.2e}, and misses max_error={max_error:g}: "
    return [(text + "the values cannot be resolved far enough for a lower one", bound)]


def _why_inaccurate(outcome: Outcome, tol: float) -> str:
    estimate, stop = outcome.estimate, outcome.stop
    cause = "rounding errors or inexact solves" if estimate.floor > estimate.change else None
    why = stop.advice if stop else f"the limit is {cause or f'{outcome.method.name}, which resolves no finer'}"
    if not np.isfinite(estimate.error):
        return f"the error of the Hankel singular values is not known yet: {why}"
    text = f"the Hankel singular values have an error of up to {estimate.error:.1e}"
    if estimate.error <= tol * estimate.largest:
        return f"{text}, which meets tol={tol:g}, but the work on them was not finished: {why}"
    relative = f", which is {estimate.error / estimate.largest:.1e} of the largest," if estimate.largest else ","
    return f"{text}{relative} and miss tol={tol:g}: {why}"
