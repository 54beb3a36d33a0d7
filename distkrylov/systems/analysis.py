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
from .gramian_choice import Outcome, for_values, opened_pencil, settle
from .reduced_model import ReducedModel
from .truncation import Reduction, Truncation, bases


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

    def failure(self, gramians: Sequence[Solution]) -> Solution:
        """The worse Gramian. It carries the reason, also if its own residual had already met the tolerance."""
        worst, stop = max(gramians, key=lambda x: (not x.converged, x.residual)), self.outcome.stop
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
    truncation = Truncation(options.tol, order, max_error) if order or max_error else None
    with opened_pencil(equations, options, journals, clock) as pencil:
        outcome = settle(pencil, truncation or for_values(options.tol))
        estimate, method = outcome.estimate, outcome.method
        reduction = truncation.reduction(estimate, method) if truncation and np.isfinite(estimate.error) else None
        rows = bases(method, reduction.left, reduction.right) if reduction else []

    shortfalls = []
    if outcome.stop or estimate.error > options.tol * estimate.largest:
        rounding = estimate.floor > estimate.change
        cause = "rounding errors or inexact solves" if rounding else f"{method.name}, which resolves no finer"
        relative = f", which is {estimate.error / estimate.largest:.1e} of the largest," if estimate.largest else ","
        text = f"the Hankel singular values have an error of up to {estimate.error:.1e}{relative} and miss "
        text += f"tol={options.tol:g}: " + (outcome.stop.advice if outcome.stop else f"the limit is {cause}")
        shortfalls.append((text, estimate.error))
    if reduction and max_error and reduction.error_bound > max_error:
        text = f"the error bound is {reduction.error_bound:.2e}, and misses max_error={max_error:g}: "
        shortfalls.append((text + "the values cannot be resolved far enough for a lower one", reduction.error_bound))
    for text, _ in shortfalls:
        pencil.note(text)
    if not reduction:
        return Analysis(outcome, None, shortfalls)

    if order and reduction.order < order:
        pencil.note(_why_lower(order, reduction, len(estimate.resolved)))
    assert D is not None
    left, right = pencil.scaling.rows[:, None] * rows[0], pencil.scaling.columns[:, None] * rows[1]
    for basis in (left, right):
        pencil.equations[0].restore_order([basis])
    notes = list(dict.fromkeys(journals[0].notes + journals[1].notes))
    A, B, C, bound = reduction.A, reduction.B, reduction.C, reduction.error_bound
    model = ReducedModel(A, B, C, D, estimate.resolved, estimate.error, bound, left, right, notes)
    return Analysis(outcome, model, shortfalls)


def _why_lower(order: int, reduction: Reduction, resolved: int) -> str:
    if reduction.order == resolved:
        why = f"the system has only {resolved} Hankel singular values above the rounding errors"
    else:
        why = "the next Hankel singular values are tied, or too close to their error, for a stable model"
    return f"the order is {reduction.order}, not the {order} that was asked for: {why}"
