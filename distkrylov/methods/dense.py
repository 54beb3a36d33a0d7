"""Small equations, solved on rank 0 by Bartels-Stewart: the projection onto the whole space."""

from __future__ import annotations

import numpy as np

from ..linalg.compress import LowRank
from ..linalg.running_sum import Correction
from ..linalg.symmetry import Truncation, sandwich
from ..linalg.tall import EPS
from ..runtime.meter import phase
from ..state.run import Run


def dense(run: Run) -> None:
    problem, iterate, account = run.problem, run.iterate, run.iterate.account
    assert iterate.residual is not None
    layouts = problem.layouts
    run.budget.hold(dense, sum(layout.size for layout in layouts))
    run.linearize()
    equation = problem.equation.gathered(layouts[0].collect)
    matrices, masses = map(list, zip(*(side.whole() for side in problem.sides), strict=True))
    factors = [layout.collect(rows) for layout, rows in zip(layouts, iterate.residual.factors, strict=True)]
    core = iterate.residual.core

    def solve() -> tuple[Truncation, bool]:
        X, unique = equation.solve_dense(matrices, masses, sandwich(factors, core), problem.weight)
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
    iterate.drop_residual()
    run.journal.stats.iterations += 1
    run.record_estimate(EPS * problem.weight * problem.form.size(iterate.solution.core))
    run.record_cycle()
    run.report_iteration()
