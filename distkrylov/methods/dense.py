"""Small equations, solved on rank 0 by Bartels-Stewart: the projection onto the whole space."""

from __future__ import annotations

import numpy as np

from ..linalg.compress import LowRank
from ..linalg.dense_regulator import Plant
from ..linalg.graded import graded_form
from ..linalg.running_sum import Correction
from ..linalg.symmetry import Truncation, sandwich
from ..linalg.tall import EPS
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..state.problem import Problem
from ..state.run import Run

#: Units within this factor cost an eigensolver three digits at most.
EVEN_UNITS = 32


def dense(run: Run) -> None:
    problem, iterate = run.problem, run.iterate
    run.budget.hold(dense, sum(layout.size for layout in problem.layouts))
    if problem.loop:
        _regulate(run)
    else:
        _correct(run)
    iterate.drop_residual()
    run.journal.stats.iterations += 1
    run.record_estimate(iterate.rounding_floor)
    run.record_cycle()
    run.report_iteration()


def _correct(run: Run) -> None:
    problem, iterate, account, layouts = run.problem, run.iterate, run.iterate.account, run.problem.layouts
    assert iterate.residual is not None
    matrices, masses = map(list, zip(*(side.whole() for side in problem.sides), strict=True))
    factors = [layout.collect(rows) for layout, rows in zip(layouts, iterate.residual.factors, strict=True)]
    core = iterate.residual.core

    def solve() -> tuple[Truncation, bool]:
        X, unique = problem.equation.solve_dense(matrices, masses, sandwich(factors, core), problem.weight)
        return problem.form.truncate(X, account.fixed or 0.0, noise=EPS / 8 * float(abs(X).max())), unique

    with phase("projected"):
        X, unique = problem.group.decide(solve)
    problem.is_singular = problem.is_singular or not unique
    blocks = [layout.block(U[layout.start : layout.stop]) for layout, U in zip(layouts, X.vectors, strict=True)]
    if iterate.solution.rank:
        iterate.add([Correction(block.array, len(X.values), block) for block in blocks], np.diag(X.values), 0.0, 0.0)
    else:  # already orthonormal, and compressing it again would only add rounding errors
        iterate.solution.become(LowRank(blocks, np.diag(X.values)))
    account.charge_solution(X.error)


def whole_plant(problem: Problem) -> Plant:
    """A regulator's open loop, whole on rank 0. Collective."""
    assert problem.loop
    collect = problem.layouts[0].collect
    tall = collect(problem.loop.G), collect(problem.equation.factors[0])
    return Plant(*problem.sides[0].whole(closed=False), *tall, problem.loop.cost)


def _regulate(run: Run) -> None:
    """It finds X anew, in units of its own, since a sum with the X so far would blur the small entries."""
    problem, (layout,) = run.problem, run.problem.layouts
    plant = whole_plant(problem)

    def solve() -> tuple[np.ndarray, np.ndarray, bool]:
        if not (found := plant.solution()):
            raise Stop(Reason.UNSTABLE, problem.equation.singular_advice)
        X, units = found
        is_graded = units.max() > EVEN_UNITS * units.min()
        X = X / units / units.T if is_graded else X
        kept = problem.form.truncate(X, 0.0, noise=EPS / 2 * float(abs(X).max()))
        return kept.vectors[0] * (units if is_graded else 1), kept.values, is_graded

    with phase("projected"):
        factor, values, is_graded = problem.group.decide(solve)
        rows = factor[layout.start : layout.stop].astype(problem.backend.dtype)
        X = (
            graded_form([layout], problem.form, [rows], values)
            if is_graded
            else LowRank([layout.block(rows)], np.diag(values))
        )
    run.iterate.solution.become(X)
    run.linearize()
