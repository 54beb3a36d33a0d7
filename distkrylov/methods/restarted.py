"""Compress-and-restart block Arnoldi: Restarted_Sylv and Restarted_Lyap of the paper."""

from __future__ import annotations

from ..krylov.short import ShortSpace
from ..krylov.space import PolynomialSpace
from ..pencils.side import Side
from ..state.run import Run
from .restart_loop import PART_WIDTH, restart_loop

#: With fewer rows the basis stays in cache, and reading it at every step costs little.
SKETCHED_ROWS = 10_000


def restarted(run: Run) -> None:
    rows = max(layout.size for layout in run.problem.layouts)
    # Longer cycles cost more in orthogonalisation than they save, unless one can hold the whole space.
    columns = run.budget.columns(wanted=max(20 * run.iterate.width, 240 if rows > 600 else 2 * rows))

    def space(side: Side) -> PolynomialSpace:
        # Lanczos loses the finite termination of Arnoldi, which matters only on few rows.
        lanczos = side.of_A.hermitian and side.E is None and side.layout.size > 4 * columns
        kind = ShortSpace if lanczos or side.layout.size >= SKETCHED_ROWS else PolynomialSpace
        return kind(side, run.budget, columns)

    # The paper's δ asks for the paper's algorithm.
    restart_loop(run, space, in_parts=run.budget.width > PART_WIDTH and run.options.compress_tol is None)
