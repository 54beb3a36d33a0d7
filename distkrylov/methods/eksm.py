"""The extended Krylov subspace method, plain and inside the restart loop."""

from __future__ import annotations

from ..krylov.extended import ExtendedSpace
from ..state import State
from .restart_loop import restart_loop

#: EKSM seldom wins once it needs more blocks than this.
USUAL_BLOCKS = 60


def eksm(state: State) -> None:
    limit = USUAL_BLOCKS * state.width if state.next_method else None
    columns = state.budget.columns(wanted=state.budget.share, at_most=limit)
    restart_loop(state, lambda side: ExtendedSpace(state, side, columns), restart=False)


def restarted_eksm(state: State) -> None:
    columns = state.budget.columns(wanted=max(300, USUAL_BLOCKS * state.width))
    restart_loop(state, lambda side: ExtendedSpace(state, side, columns))
