"""Small equations, solved on rank 0 by Bartels-Stewart: the projection onto the whole space."""

from __future__ import annotations

from collections.abc import Callable
from operator import add

import numpy as np

from ..backends.base import Layout
from ..krylov.small_solvers import SINGULAR_ADVICE, dense_solver, generalized_solver, is_blown_up
from ..linalg.compress import LowRank
from ..linalg.running_sum import Correction
from ..linalg.symmetry import Truncation, sandwich
from ..linalg.tall import EPS, adjoint
from ..meter import phase
from ..records import Reason, Stop
from ..state import State

PANEL = 32


def dense(state: State) -> None:
    assert state.residual is not None
    layouts, mass = state.layouts, state.equation.mass
    state.budget.hold(dense, sum(layout.size for layout in layouts))
    matrices = [_collect(side.layout, _entries(side.layout, side.multiply)) for side in state.sides]
    E = _collect(mass.layout, _entries(mass.layout, mass.apply)) if mass else None
    factors = [_collect(layout, rows) for layout, rows in zip(layouts, state.residual.factors, strict=True)]
    core = state.residual.core

    def solve() -> Truncation:
        A, B, F = matrices[0], matrices[-1], sandwich(factors, core)
        solver = dense_solver(matrices) if E is None else generalized_solver(A, E)
        with np.errstate(all="ignore"):
            X = solver(F)
            if is_blown_up(X, state.account.weight, F) or not state.account.weight:
                raise Stop(Reason.SINGULAR, SINGULAR_ADVICE)
        X += solver(F + (A @ X + X @ adjoint(B) if E is None else A @ X @ adjoint(E) + E @ X @ adjoint(A)))
        return state.form.truncate(X, state.account.fixed or 0.0, noise=EPS / 8 * float(abs(X).max()))

    with phase("projected"):
        X = state.group.decide(solve)
    blocks = [layout.block(U[layout.start : layout.stop]) for layout, U in zip(layouts, X.vectors, strict=True)]
    if state.solution.rank:
        state.add([Correction(block.array, len(X.values), block) for block in blocks], np.diag(X.values), 0.0, 0.0)
    else:  # already orthonormal, and compressing it again would only add rounding errors
        state.solution.become(LowRank(blocks, np.diag(X.values)))
    state.account.charge_solution(X.error)
    state.drop_residual()
    state.stats.iterations += 1
    state.record_estimate(EPS * state.account.weight * state.form.size(state.solution.core))
    state.record_cycle()
    state.report_iteration()


def _entries(layout: Layout, multiply: Callable[[np.ndarray, np.ndarray], None]) -> np.ndarray:
    """This rank's rows of an operator, from its products with the identity."""
    rows = np.empty((layout.local_size, layout.size), layout.backend.dtype, order="F")
    for first in range(0, layout.size, PANEL):
        part = rows[:, first : first + PANEL]
        multiply(np.eye(len(part), part.shape[1], layout.start - first, rows.dtype, order="F"), part)
    return rows


def _collect(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Whole on rank 0."""
    return np.vstack(layout.group.fold([rows], add))
