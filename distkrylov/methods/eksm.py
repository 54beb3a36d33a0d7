"""The extended Krylov subspace method, plain and inside the restart loop."""

from __future__ import annotations

from ..krylov.extended import ExtendedSpace
from ..state.run import Run
from .restart_loop import restart_loop

#: EKSM seldom wins once it needs more blocks than this.
USUAL_BLOCKS = 60


def eksm(run: Run) -> None:
    limit = USUAL_BLOCKS * run.iterate.width if run.next_method else None
    columns = run.budget.columns(wanted=run.budget.share, at_most=limit)
    restart_loop(run, lambda side: ExtendedSpace(side, run.budget, columns, run.options), restart=False)


def restarted_eksm(run: Run) -> None:
    columns = run.budget.columns(wanted=max(300, USUAL_BLOCKS * run.iterate.width))
    restart_loop(run, lambda side: ExtendedSpace(side, run.budget, columns, run.options))
