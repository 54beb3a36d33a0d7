"""The standard Krylov subspace method: block Arnoldi without restarts."""

from __future__ import annotations

from ..krylov.space import PolynomialSpace
from ..state.run import Run
from .restart_loop import out_of_memory, restart_loop


def sksm(run: Run) -> None:
    columns = run.budget.columns(wanted=run.budget.share)
    restart_loop(run, lambda side: PolynomialSpace(side, run.budget, columns), at_end=out_of_memory)
