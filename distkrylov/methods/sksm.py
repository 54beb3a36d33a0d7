"""The standard Krylov subspace method: block Arnoldi without restarts."""

from __future__ import annotations

from ..krylov.space import PolynomialSpace
from ..state import State
from .restart_loop import restart_loop


def sksm(state: State) -> None:
    columns = state.budget.columns(wanted=state.budget.share)
    restart_loop(state, lambda side: PolynomialSpace(state, side, columns), restart=False)
