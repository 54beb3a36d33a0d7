"""Answer a request for Hankel singular values or a reduced model, and say where the answer falls short."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..equations.base import Equation
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .gramian_choice import Outcome, for_values, opened_problem, settle
from .reduced_model import ReducedModel
from .truncation import Truncation, why_lower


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
    order: int | None = None,
    max_error: float | None = None,
    D: np.ndarray | None = None,
) -> Analysis:
    """With `order` or `max_error`, and then with D, the system is also reduced. Collective."""
    truncation = Truncation(options.tol, order, max_error, D) if (order or max_error) and D is not None else None
    with opened_problem(equations, options, journals, clock) as problem:
        outcome = settle(problem, truncation or for_values(options.tol))
        estimate, method = outcome.estimate, outcome.method
        reduction = truncation.reduction(estimate, method) if truncation and np.isfinite(estimate.error) else None
        rows = method.bases(reduction.left, reduction.right) if reduction else []

    shortfalls = []
    if outcome.stop or estimate.error > options.tol * estimate.largest:
        text = _why_inaccurate(outcome, options.tol)
        shortfalls.append((text, estimate.error))
    if reduction and max_error and reduction.error_bound > max_error:
        text = f"the error bound is {reduction.error_bound:.2e}, and misses max_error={max_error:g}: "
        shortfalls.append((text + "the values cannot be resolved far enough for a lower one", reduction.error_bound))
    for text, _ in shortfalls:
        problem.note(text)
    if not reduction:
        return Analysis(outcome, None, shortfalls)

    if order and reduction.order < order:
        problem.note(why_lower(order, reduction.order, len(estimate.resolved)))
    assert D is not None
    left, right = problem.scaling.rows[:, None] * rows[0], problem.scaling.columns[:, None] * rows[1]
    for basis in (left, right):
        problem.equations[0].restore_order([basis])
    notes = list(dict.fromkeys(journals[0].notes + journals[1].notes))
    A, B, C, bound = reduction.A, reduction.B, reduction.C, reduction.error_bound
    model = ReducedModel(A, B, C, D, estimate.resolved, estimate.error, bound, left, right, notes)
    return Analysis(outcome, model, shortfalls)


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
