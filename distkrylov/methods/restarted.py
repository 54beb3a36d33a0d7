"""Compress-and-restart block Arnoldi: Restarted_Sylv and Restarted_Lyap of the paper."""

from __future__ import annotations

from ..krylov.panels import PanelSpace
from ..krylov.space import PolynomialSpace
from ..pencils.side import Side
from ..state.run import Run
from .restart_loop import restart_loop

#: With fewer rows the basis stays in cache, and reading it at every step costs little.
PANEL_ROWS = 10_000


def restarted(run: Run) -> None:
    rows = max(layout.size for layout in run.problem.layouts)
    # Longer cycles cost more in orthogonalisation than they save, unless one can hold the whole space.
    columns = run.budget.columns(wanted=max(20 * run.iterate.width, 240 if rows > 600 else 2 * rows))

    def space(side: Side) -> PolynomialSpace:
        # Lanczos loses the finite termination of Arnoldi, which matters only on few rows.
        lanczos = side.of_A.hermitian and side.E is None and side.layout.size > 4 * columns
        if not lanczos and side.layout.size >= PANEL_ROWS:
            return PanelSpace(side, run.budget, columns)
        return PolynomialSpace(side, run.budget, columns, short_recurrence=lanczos)

    restart_loop(run, space)
